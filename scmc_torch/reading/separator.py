"""Which separator a text uses."""

import re

import numpy as np

from scmc_torch.checks import quote
from scmc_torch.columns import plain_name, role_of
from scmc_torch.errors import InputError, LimitError
from scmc_torch.reading.cells import NUMBER
from scmc_torch.reading.grid import SPACES, Grid, cut, matches

__all__ = ["check_separator", "describe_separator", "guess_separator"]

_CANDIDATES = ("\t", "::", ";", ",", "|")  # the rarer in ordinary text, the earlier
_WORDS = {"tab": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "spaces": SPACES}
_SPELLINGS = _WORDS | {r"\t": "\t", r"\s+": SPACES, "space": SPACES, "whitespace": SPACES}


def check_separator(sep: object) -> str:
    if not isinstance(sep, str) or not re.fullmatch(r'[^"\r\n\0\ud800-\udfff]{1,10}', sep):
        raise InputError(f"sep must be a separator such as ',', ';' or 'tab', got {quote(sep)}")
    return _SPELLINGS.get(sep.lower(), sep)


def describe_separator(sep: str) -> str:
    return next((word for word, mark in _WORDS.items() if mark == sep), quote(sep))


def _usual_names(grid: Grid) -> int:
    """The most column names that we know on any one of the first rows."""
    best = 0
    for at in np.flatnonzero(grid.filled[:30] > 1):
        cells = grid.cells[grid.edges[at] : grid.edges[at + 1]][:30].to_pylist()
        names = {plain_name(cell) for cell in cells}
        best = max(best, sum(n in ("id", "group", "members") or bool(role_of(n)) for n in names))
    return best


def _merit(sample: bytes, sep: str, least: int) -> tuple[bool, int, float, float, float]:
    """Whether the cut makes a table at all, and then how good a table, in order of weight."""
    try:
        grid = cut(sample, sep, "") if sep.encode() in sample else None
    except LimitError:
        return True, 0, 1, 1, 1  # refused with its line once it is cut in earnest
    if not grid:
        return False, 0, 0, 0, 0
    wide, names = grid.widths[grid.widths >= least], _usual_names(grid)
    reach = len(wide) / len(grid)
    even = np.unique(wide, return_counts=True)[1].max(initial=0) / len(grid)
    numbers = matches(grid.cells, NUMBER).mean()
    return reach >= 0.5 or names > 1, names, reach, even, numbers


def guess_separator(sample: bytes, least: int) -> str:
    """The separator that best cuts the first lines into at least `least` columns."""
    merits = {sep: _merit(sample, sep, least) for sep in _CANDIDATES}
    best = max(_CANDIDATES, key=merits.__getitem__)
    if merits[best][0]:
        return best
    # Titles and names are full of spaces, so spaces count only when nothing else will do.
    if _merit(sample, SPACES, least)[:3] > merits[best][:3]:
        return SPACES
    present = [sep for sep in _CANDIDATES if sep.encode() in sample]
    return best if best in present else next(iter(present), ",")
