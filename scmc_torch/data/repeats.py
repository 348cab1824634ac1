"""One rating where a user has rated an item several times."""

import numpy as np

from scmc_torch.data.advice import option
from scmc_torch.errors import warn

REPEAT_RULES = ("latest", "earliest", "last", "first", "highest", "lowest", "mean")

_IN_ORDER_GIVEN = {"latest": "last", "earliest": "first"}


def describe_rule(rule: str, has_times: bool) -> str:
    """Such as `the latest of each is kept`."""
    return f"the {rule if has_times else _IN_ORDER_GIVEN.get(rule, rule)} of each is kept"


def _merit(rule: str, order_given: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A score for each repeated rating. A rating of unknown time loses to one with a time."""
    scores = {"latest": times, "earliest": -times, "mean": times, "highest": values}
    scores |= {"lowest": -values, "last": order_given, "first": -order_given}
    return np.nan_to_num(scores[rule], nan=-np.inf)


def settle_repeats(columns: list[np.ndarray], rule: str) -> int:
    """Leave one rating for each entry, and return how many were dropped.

    Args:
        columns: `[n]` rows, cols, values and perhaps times, stably sorted by entry. They are
            replaced one at a time, so that only one is ever held twice.
        rule: One of `REPEAT_RULES`.
    """
    same_row = np.flatnonzero(columns[0][1:] == columns[0][:-1]) + 1
    later = same_row[columns[1][same_row] == columns[1][same_row - 1]]
    if not len(later):
        return 0
    has_times = len(columns) > 3
    involved = np.union1d(later - 1, later)
    entry = np.cumsum(~np.isin(involved, later)) - 1  # which repeated entry each belongs to
    values = columns[2][involved]
    times = columns[3][involved] if has_times else involved
    ties = -involved if rule == "earliest" else involved
    ranked = np.lexsort((ties, _merit(rule, involved, values, times), entry))
    sizes = np.bincount(entry)
    winners = involved[ranked[sizes.cumsum() - 1]]
    if rule == "mean":
        columns[2][winners] = np.bincount(entry, values / sizes[entry])
    kept = np.ones(len(columns[0]), bool)
    kept[involved] = False
    kept[winners] = True
    for position in range(len(columns)):
        columns[position] = columns[position][kept]
    warn(
        f"{len(later):,} repeated rating(s) dropped: {describe_rule(rule, has_times)}; "
        f"{option('repeats')} chooses another rule"
    )
    return len(later)
