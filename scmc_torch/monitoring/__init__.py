"""How a fitted predictor is doing: its weights, new ratings, and a bias that it assumes."""

from scmc_torch.monitoring.diagnostics import Diagnostics
from scmc_torch.monitoring.error_bars import independent_groups
from scmc_torch.monitoring.report import CoverageReport
from scmc_torch.monitoring.shown_bounds import ShownBounds

__all__ = ["CoverageReport", "Diagnostics", "ShownBounds", "independent_groups"]
