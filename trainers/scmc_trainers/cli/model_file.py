"""Opening a saved model quickly, as a command that asks questions wants it."""

import gc
import sys
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Annotated

from typer import Option

from scmc_trainers.cli.file_flags import OtherFiles
from scmc_trainers.cli.options import Device

if TYPE_CHECKING:
    import pandas as pd

    from scmc_torch import GroupPredictor

Titles = Annotated[
    str | None,
    Option("--titles", "--item-features", metavar="FILE", help="Items' titles, by their ids."),
]


def import_core() -> None:
    """Import torch and the core, and hide their objects from the garbage collector.

    They live until the end, so searching them for cycles, while they are made and again on exit,
    would take a fifth of a query's time and free nothing.
    """
    if "torch" in sys.modules or not gc.isenabled():
        return  # the process is somebody else's, and so is its collector
    gc.disable()
    try:
        import_module("scmc_torch")
        gc.freeze()
    finally:
        gc.enable()


def open_model(path: str, device: str) -> "GroupPredictor":
    """A predictor to ask questions of. For a factorization, Lightning is not imported."""
    import_core()
    from scmc_torch import load
    from scmc_torch.storage import ANSWERS_ONLY

    return load(path, ANSWERS_ONLY, device)


def with_titles(predictor: "GroupPredictor", titles: "pd.Series | None") -> "GroupPredictor":
    """The predictor with these titles in place of its own, if any are given."""
    if titles is None:
        return predictor
    return type(predictor)(predictor.layer, predictor.split, titles=titles)


def can_include_rated(predictor: "GroupPredictor") -> bool:
    """Whether the model holds the ratings that `--include-rated` needs."""
    return predictor.layer.set_aside is not None and predictor.layer.record is not None


@dataclass(frozen=True)
class Opening(OtherFiles):
    """What to change about a saved model, for one command. The file stays as it is."""

    titles: Titles = None
    group_size: Annotated[
        int | None,
        Option("--group-size", "-k", help="Answer for larger groups than the fit did."),
    ] = None
    device: Device = "cpu"

    def open(self, path: str, selection_bias: float | None = None) -> "GroupPredictor":
        predictor = open_model(path, self.device)
        predictor = with_titles(predictor, self.read_titles(self.titles, predictor.item_ids))
        if self.group_size is None and selection_bias is None:
            return predictor
        return predictor.recalibrate(group_size=self.group_size, selection_bias=selection_bias)
