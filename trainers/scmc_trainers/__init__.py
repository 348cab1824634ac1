"""Whatever runs a job: training, fitting, evaluation, plots and the command line."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from scmc_trainers import _old_paths

if TYPE_CHECKING:
    from scmc_trainers.evaluation import evaluate, picks_table, reliability_table, selection_table
    from scmc_trainers.evaluation.region_monitor import RegionMonitor
    from scmc_trainers.fitting import fit
    from scmc_trainers.plumbing.data_module import RatingsDataModule
    from scmc_trainers.protocols import held_out
    from scmc_trainers.training import train

__all__ = [
    "RatingsDataModule",
    "RegionMonitor",
    "evaluate",
    "fit",
    "held_out",
    "picks_table",
    "reliability_table",
    "selection_table",
    "train",
]

_HOMES = {
    "RatingsDataModule": "plumbing.data_module",
    "RegionMonitor": "evaluation.region_monitor",
    "evaluate": "evaluation",
    "fit": "fitting",
    "held_out": "protocols",
    "picks_table": "evaluation",
    "reliability_table": "evaluation",
    "selection_table": "evaluation",
    "train": "training",
}

sys.meta_path.insert(0, _old_paths.Finder())


def __getattr__(name: str) -> Any:
    if name in _old_paths.MOVED:
        return import_module(f"{__name__}.{name}")
    # Imported on first use, so that `scmc --help` does not wait for torch.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
