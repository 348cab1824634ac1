"""Signs that a guarantee is void: leaks, holdouts, patterns and models."""

from scmc_torch.checks.all_checks import run_checks
from scmc_torch.checks.findings import Finding
from scmc_torch.checks.leaks import find_leak, remember

__all__ = ["Finding", "find_leak", "remember", "run_checks"]
