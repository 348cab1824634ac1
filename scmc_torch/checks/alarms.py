"""A finding that lowers the guarantee, with its warning."""

from scmc_torch.checks.findings import Finding
from scmc_torch.errors import warn

__all__ = ["alarm"]


def alarm(check: str, clause: str, advice: str, *, is_void: bool = False) -> Finding:
    """Warn of what a check found and of what to do, and return it as a doubt or as a flaw."""
    result = "regions have no guarantee" if is_void else "coverage may be off"
    warn(f"{clause}, so {result}; {advice}")
    return Finding(check, "flaw" if is_void else "doubt", clause)
