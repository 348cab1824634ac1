"""Signs that a guarantee is void: leaks, holdouts, patterns and models."""

from scmc_torch.checks.leaks import find_leak, remember

__all__ = ["find_leak", "remember"]
