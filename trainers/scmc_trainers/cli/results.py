"""A command's result on standard output, and its guarantee on standard error."""

import json
import shutil
import sys
import textwrap
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

from scmc_trainers.cli.options import Format
from scmc_trainers.cli.output import emit, note, show

if TYPE_CHECKING:
    import pandas as pd

    from scmc_torch import GroupPredictor

_WIDEST_NOTE = 100
"""A judgement: longer lines of prose are hard to read."""


def emit_object(**parts: Any) -> None:
    """One JSON object. A frame becomes a list of records, as `--format json` prints it alone."""
    import pandas as pd

    from scmc_torch._internal import to_json

    def as_json(part: Any) -> str:
        if isinstance(part, pd.DataFrame):
            return to_json(part).rstrip()
        # Read and written again, so that an infinity becomes null at any depth.
        return json.dumps(json.loads(json.dumps(part), parse_constant=lambda _: None))

    members = (f"{json.dumps(name)}: {as_json(part)}" for name, part in parts.items())
    emit("{\n" + ",\n".join(members) + "\n}\n", utf8=True)


def explain(words: str) -> None:
    """The note under a result. A terminal gets its first sentence apart, and the rest wrapped."""
    if not sys.stderr.isatty():  # a script is given one line
        note(words)
        return
    width = min(shutil.get_terminal_size().columns, _WIDEST_NOTE)
    gist, stop, rest = words.partition(". ")
    wrap = partial(textwrap.wrap, width=width - 2, break_on_hyphens=False)  # flags stay whole
    for line in ["", *wrap(gist + stop), *(f"  {line}" for line in wrap(rest))]:
        note(line)


@dataclass(frozen=True)
class Reporting:
    """How to print a result that has a guarantee."""

    format: Format = "table"
    with_guarantee: Annotated[
        bool,
        Option("--with-guarantee", help="With --format json: {results, guarantee, note}."),
    ] = False

    def __post_init__(self) -> None:
        if self.with_guarantee and self.format != "json":
            raise BadParameter("it needs --format json", param_hint="--with-guarantee")

    def show(self, frame: "pd.DataFrame", guarantee: Any, words: str, **more: Any) -> None:
        """Print a result, with its guarantee as data and in words. JSON may hold `more`."""
        if self.with_guarantee:
            emit_object(results=frame, guarantee=guarantee, note=words, **more)
        else:
            show(frame, self.format)
        if len(frame):
            explain(words)

    def show_saved(self, frame: "pd.DataFrame", predictor: "GroupPredictor", alpha: float) -> None:
        """Print a result, with the guarantee of a model: for its known groups if it has any."""
        terms = predictor.layer.registry.usual_promise(alpha)
        self.show(frame, terms.to_dict(), str(terms))

    def show_diagnostics(self, predictor: "GroupPredictor", alpha: float) -> None:
        self.show_saved(predictor.diagnose(alpha).to_frame(), predictor, alpha)
