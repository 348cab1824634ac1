"""Which separator a text uses."""

import re
from typing import NamedTuple

import numpy as np

from scmc_torch._internal.checks import quote
from scmc_torch.data.columns import count_usual
from scmc_torch.data.worded import NUMBER, matches
from scmc_torch.errors import InputError, LimitError
from scmc_torch.reading.grid import SPACES, cut, has_stray_quotes

_CANDIDATES = ("\t", "::", ";", ",", "|")  # the rarer in ordinary text, the earlier
_WORDS = {"tab": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "spaces": SPACES}
_SPELLINGS = _WORDS | {r"\t": "\t", r"\s+": SPACES, "space": SPACES, "whitespace": SPACES}


def check_separator(sep: object) -> str:
    if not isinstance(sep, str) or not re.fullmatch(r'[^"\r\n\0\ud800-\udfff]{1,10}', sep):
        raise InputError(f"sep must be a separator such as ',', ';' or 'tab', got {quote(sep)}")
    return _SPELLINGS.get(sep.lower(), sep)


def describe_separator(sep: str) -> str:
    return next((word for word, mark in _WORDS.items() if mark == sep), quote(sep))


class _Merit(NamedTuple):
    """How good a table a separator makes, with the weightiest sign first."""

    usable: bool = False
    names: int = 0
    reach: float = 0  # the share of rows that are wide enough
    even: float = 0  # the share of rows that have the commonest such width
    numbers: float = 0
    whole_quotes: bool = True


def _merit(sample: bytes, sep: str, least: int) -> _Merit:
    try:
        grid = cut(sample, sep, "") if sep.encode() in sample else None
    except LimitError:
        return _Merit(True, 0, 1, 1, 1)  # refused with its line once it is cut in earnest
    if not grid:
        return _Merit()
    wide = grid.widths[grid.widths >= least]
    tops = [grid.cells_of(row) for row in range(min(len(grid), 30))]
    names = max((count_usual(top[:30].to_pylist()) for top in tops if len(top) > 1), default=0)
    reach = len(wide) / len(grid)
    even = np.unique(wide, return_counts=True)[1].max(initial=0) / len(grid)
    numbers = matches(grid.cells, NUMBER).mean()
    broken = has_stray_quotes(sample, sep)
    return _Merit(reach >= 0.5 or names > 1, names, reach, even, numbers, not broken)


def guess_separator(sample: bytes, least: int) -> str:
    """The separator that best cuts the first lines into at least `least` columns."""
    merits = {sep: _merit(sample, sep, least) for sep in _CANDIDATES}
    sep = max(_CANDIDATES, key=merits.__getitem__)
    best = merits[sep]
    if best.names > 1:
        return sep
    # Titles and names are full of spaces, so spaces need more than a good shape to win.
    spaces = _merit(sample, SPACES, least)
    signs = spaces.names > 2 or (spaces.whole_quotes and not best.whole_quotes)
    if best.usable:
        return SPACES if signs and spaces.even >= best.even else sep
    if spaces[:3] > best[:3]:
        return SPACES
    present = [each for each in _CANDIDATES if each.encode() in sample]
    return sep if sep in present else next(iter(present), ",")
