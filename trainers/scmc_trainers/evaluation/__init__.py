"""Measured coverage and width: `evaluate`, its steps, and a monitor for training."""

from scmc_trainers.evaluation.entry_points import (
    BREAKDOWN,
    evaluate,
    picks_table,
    reliability_table,
    selection_table,
)

__all__ = ["BREAKDOWN", "evaluate", "picks_table", "reliability_table", "selection_table"]
