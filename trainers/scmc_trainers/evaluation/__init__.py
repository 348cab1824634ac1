"""Measured coverage and width: `evaluate`, its steps, and a monitor for training."""

from scmc_trainers.evaluation.entry_points import evaluate
from scmc_trainers.evaluation.tables import (
    BREAKDOWN,
    picks_table,
    reliability_table,
    selection_table,
)

__all__ = ["BREAKDOWN", "evaluate", "picks_table", "reliability_table", "selection_table"]
