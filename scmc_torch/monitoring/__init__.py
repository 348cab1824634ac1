"""How a fitted predictor is doing: its weights, new ratings, and a bias that it assumes."""

from scmc_torch.monitoring.coverage_check import CoverageReport
from scmc_torch.monitoring.diagnostics import Diagnostics
from scmc_torch.monitoring.error_bars import independent_groups

__all__ = ["CoverageReport", "Diagnostics", "independent_groups"]
