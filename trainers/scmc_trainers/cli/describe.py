"""The commands that only describe: `inspect` and `models`."""

import json

from scmc_trainers.cli.file_flags import Reading
from scmc_trainers.cli.options import Format, RatingsFile
from scmc_trainers.cli.output import emit, show


def inspect(ratings: RatingsFile, reading: Reading, format: Format = "table") -> None:
    """Show how a file is read, and which group sizes its ratings can support."""
    from scmc_torch import inspect_ratings

    report = inspect_ratings(ratings, **reading.keywords())
    if format == "json":
        emit(json.dumps(report.to_dict(), indent=2, allow_nan=False) + "\n")
    else:
        show(report.to_frame(), format)


def models(format: Format = "table") -> None:
    """List the completers that are installed, plug-ins included."""
    import pandas as pd

    from scmc_torch.registry import describe_completers

    rows = [
        {
            "name": row["name"],
            "package": row["package"],
            "summary": f"broken: {row['error']}" if row["error"] else row["summary"],
            "hyperparameters": " ".join(
                f"{name}={default}" for name, default in row["hyperparameters"].items()
            ),
        }
        for row in describe_completers()
    ]
    show(pd.DataFrame(rows), format)
