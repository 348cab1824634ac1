"""Which names a mistyped one may have meant."""

import difflib
import re
import unicodedata

import numpy as np
import pandas as pd

_MOST_ALIKE = 5  # a judgement of what a message can hold
_LONGEST_COMPARED = 200  # characters; a judgement, since comparing is quadratic
_ACCENT = re.compile("[\u0300-\u036f]")


def folded(text: str) -> str:
    """A name without differences of case, width or spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def unaccented(text: str) -> str:
    """A folded name without its accents, which many keyboards lack."""
    return _ACCENT.sub("", unicodedata.normalize("NFKD", folded(text)))


def near_names(text: str, names: np.ndarray) -> np.ndarray:
    """The positions of names that hold the text, shortest first, or else of those spelt alike."""
    if not text or len(text) > _LONGEST_COMPARED:
        return np.empty(0, int)
    series = pd.Series(names, dtype=object)
    holding = series[series.str.contains(text, regex=False)]
    if len(holding):
        return np.asarray(holding.str.len().sort_values(kind="stable").index)
    alike = difflib.get_close_matches(text, series.unique(), _MOST_ALIKE)
    return np.array([(names == name).argmax() for name in alike], int)
