"""The commands that only describe: `inspect`, `diagnose` and `models`."""

import json

from scmc_trainers.cli.file_flags import Reading
from scmc_trainers.cli.model_file import Opening
from scmc_trainers.cli.options import Alpha, Format, ModelFile, RatingsFile
from scmc_trainers.cli.output import emit, show
from scmc_trainers.cli.results import Reporting


def inspect(ratings: RatingsFile, reading: Reading, format: Format = "table") -> None:
    """Show how a file is read, and which group sizes its ratings can support."""
    from scmc_torch import inspect_ratings

    report = inspect_ratings(ratings, **reading.keywords())
    if format == "json":
        emit(json.dumps(report.to_dict(), indent=2, allow_nan=False) + "\n")
    else:
        show(report.to_frame(), format)


def diagnose(model: ModelFile, opening: Opening, reporting: Reporting, alpha: Alpha = 0.1) -> None:
    """Show how tight a saved model's calibration is, and the outcome of every check."""
    reporting.show_diagnostics(opening.open(model), alpha)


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
