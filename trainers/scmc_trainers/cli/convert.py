"""The `convert` command."""

from typing import Annotated

from typer import Argument, BadParameter, Option

from scmc_trainers.cli.file_flags import Reading
from scmc_trainers.cli.output import note


def convert(
    parts: Annotated[str, Argument(help="A folder of Parquet or CSV parts, or one file.")],
    output: Annotated[str, Option("--output", "-o", metavar="FOLDER", help="The folder to make.")],
    reading: Reading,
) -> None:
    """Convert ratings to a folder that other commands use without loading it.

    For example: scmc convert export/ -o ratings/
    """
    from scmc_torch.reading import convert_ratings

    if reading.user_features or reading.item_features:
        raise BadParameter("features are not stored: give them to fit, with the converted folder")
    note(f"Converted {convert_ratings(parts, output, **reading.keywords())} to {output}")
