"""Whether parsed ratings are likely to mean what they were taken to mean.

A table can parse without fault and still be misread. Every such check is here, for files and frames
alike: codes for "not rated", columns that are no ratings, and roles guessed by position. Their
thresholds are judgements, which `tests/core/reading/test_meaning.py` holds to cases on both sides.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import option
from scmc_torch.data.columns import ROLES, plain_name, role_of
from scmc_torch.data.missing import MissingCodes
from scmc_torch.data.scale import MAX_LEVELS

_ENOUGH = 20  # values, below which a gap among them is no surprise
# What surveys and statistics programs customarily write for "no answer".
_LARGE_CODES = [77, 88, 97, 98, 99, 255, 888, 997, 998, 999, 9999, 99999, -88, -99, -999, -9999]
_SMALL_CODES = [-1, -2, -7, -8, -9]
_STATISTIC = (
    "(?:grand|sub|club|group|overall)?(?:totals?|sum|summe|gesamt|average|avg|mean|median|stdev)"
)
_SUMMARY = re.compile(
    rf"(?:{_STATISTIC}|count|n|num|number|no)(?:of)?(?:ratings?|rated|scores?|votes?|stars|points)"
    rf"|{_STATISTIC}|(?:ratings?|votes?)(?:count|average|avg)|count|votes"
    r"|(?:imdb|tmdb|goodreads|letterboxd|rottentomatoes|metacritic|bgg)(?:rating|score)?|metascore"
)
_ATTRIBUTE = re.compile(
    r"(?:your|whatisyour)?age|howoldareyou|alter|edad|(?:release|birth)?year|jahr|ano|annee|born"
    r"|released|zip|zipcode|postcode|phone|runtime|length|duration|minutes|mins|pages|price|budget"
    r"|id|no|nr|number|rank|index|row|unnamed\d+"
)
_OCCASION = re.compile(
    "(?:week|month|meeting|session|round|season|night|evening|woche|monat)(?:no|nr|number)?"
)
_TALLY = re.compile(r"(?i)\b(?:seen|watched|rated|read|played|count|number|many|n)\b")


def _is_past_the_top(levels: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the highest level stands apart from a scale, as 9 does from 1 to 5."""
    scale = levels[:-1]
    n_on_scale = counts[:-1].sum()
    if not 2 <= len(scale) <= MAX_LEVELS or n_on_scale < _ENOUGH:
        return False
    # A scale ends abruptly. Counts thin out first, so a gap after a rare value says nothing.
    ends_abruptly = counts[-2] >= 0.03 * n_on_scale
    gap = levels[-1] - scale[-1]
    return bool(ends_abruptly and gap >= max(scale[-1] - scale[0], 4 * np.diff(scale).max()))


def _are_lone_negatives(levels: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the levels below 0 are codes. A true scale goes about as far below as above."""
    negative = levels < 0
    if not negative.any() or not np.isin(levels[negative], _SMALL_CODES).all():
        return False
    is_lopsided = levels[-1] >= 3 or len(levels) > MAX_LEVELS
    is_no_accident = levels[0] == -1 or counts[0] > 1 or counts.sum() >= _ENOUGH
    return bool(is_lopsided and is_no_accident)


def _far_off(levels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`[n_levels]`: which of the sorted distinct values lie far off the scale of the others."""
    far = np.isin(levels, _LARGE_CODES)
    if far.all():
        return ~far
    # 99 is a code beside ratings up to 20, and 999 beside percentages, but 99 among them is not.
    far &= np.abs(levels) > 3.5 * np.abs(levels[~far]).max()
    if _is_past_the_top(levels[~far], counts[~far]):
        far[np.flatnonzero(~far)[-1]] = True
    if _are_lone_negatives(levels[~far], counts[~far]):
        far |= levels < 0
    return far


def _zero_is_too_common(levels: np.ndarray, counts: np.ndarray) -> bool:
    """A true 0 is about as common as the ratings next to it."""
    n_zeros = counts[levels == 0].sum()
    share = n_zeros / counts.sum()
    if n_zeros < 3:
        return False
    if levels[0] < 0:  # a middle answer may be the favourite, but not on a slider
        return bool(share >= 0.2 and len(levels) > MAX_LEVELS)
    top = levels[-1]
    if top < 3 and len(levels) <= 3:  # no and yes, perhaps with a maybe
        return False
    others = levels[1:]
    other_counts = counts[1:]
    if np.average(others, weights=other_counts) < 0.4 * top:  # counts, which pile up at 0
        return False
    step = np.diff(others).min() if len(others) > 1 else 1
    n_beside = other_counts[others <= max(top / 5, step)].sum()
    # People do favour the ends of a scale, by two or three times.
    dominates = share >= 0.25 and n_zeros >= 3 * n_beside
    stands_out = share >= 0.04 and n_zeros >= max(30, 4.5 * n_beside)
    return bool(dominates or stands_out)


def _likely_codes(values: np.ndarray, missing: MissingCodes) -> list[float]:
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < 2:
        return []
    far = _far_off(levels, counts)
    # Whoever has named a number as the code has said that 0 is not it.
    if not missing.numbers and _zero_is_too_common(levels[~far], counts[~far]):
        far |= levels == 0
    return list(levels[far].tolist())


def doubt_codes(values: np.ndarray, missing: MissingCodes) -> str | None:
    """A warning if some of the `[n]` values look like codes for "not rated". None is dropped."""
    if missing.none_at_all or not len(values):
        return None
    extremes = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    # A small sample clears a clean table quickly. A large one has to confirm a suspicion.
    for size in (2**13, 2**21):
        sample = values[:: len(values) // size | 1]
        codes = _likely_codes(np.append(sample, extremes[~np.isin(extremes, sample)]), missing)
        if not codes:
            return None
    named = " or ".join(f"{code:g}" for code in codes)
    return (
        f"{np.isin(values, codes).sum():,} of {np.isfinite(values).sum():,} ratings are {named}, "
        f'which looks like a code for "not rated": if it is, set {missing.advice(codes)}; if they '
        f"are true ratings, set {option('missing', [])}"
    )


def is_summary(name: Any) -> bool:
    """Whether a column's name says that it sums up ratings. Its values cannot show that."""
    return _SUMMARY.fullmatch(plain_name(name)) is not None


def is_attribute(name: Any) -> bool:
    """Whether a column's name is that of a fact about the row, such as an age or a year."""
    plain = plain_name(name)
    is_id = plain.endswith("id") or plain in ("user", "item")
    return name == "#" or bool(_ATTRIBUTE.fullmatch(plain) or (is_id and role_of(name)))


def is_occasion(name: Any) -> bool:
    """Whether a column's name is that of a club's meetings, such as Week."""
    return _OCCASION.fullmatch(plain_name(name)) is not None


def _counts_the_others(
    rows: np.ndarray, values: np.ndarray, own: np.ndarray, ignored: np.ndarray, least: int
) -> bool:
    """Whether the `own` cells give each row's number of ratings, as Jester's first column does."""
    stated = values[own]
    are_counts = len(stated) >= least and stated.min() >= 0 and not (stated % 1).any()
    if not are_counts or stated.min() == stated.max():
        return False
    is_code = ignored | np.isin(values, _LARGE_CODES)
    for unrated in (is_code, is_code | (values <= 0)):
        counted = np.bincount(rows[~own & ~unrated], minlength=rows.max() + 1)
        if (counted[rows[own]] == stated).mean() >= 0.95:
            return True
    return False


def _off_the_scale(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, named: np.ndarray
) -> np.ndarray:
    """`[n_cols]`: which columns are on another scale. `named` marks names such as Age."""
    sizes = np.abs(values)
    if not named.any() and sizes.max() <= 20:
        return named
    sizes[np.isin(values, _LARGE_CODES)] = 0

    def count(flags: np.ndarray) -> np.ndarray:
        return np.bincount(cols[flags], minlength=len(named))

    filled = np.bincount(cols, minlength=len(named))
    unnamed = (filled > 0) & ~named
    # A fact is known for most rows, which keeps one huge count of plays from passing for one.
    mostly_filled = filled > max(1, np.count_nonzero(np.bincount(rows)) / 2)
    for top in (10, 100):
        within = unnamed & (count(sizes > top) == 0)
        far = unnamed & mostly_filled & (count(sizes > 2 * top) > filled / 2)
        if within.any() and within.sum() >= max(far.sum(), 0.9 * (unnamed & ~far).sum()):
            # A film may be called Age. On a small scale its ratings show that it is one.
            highest = max(5, sizes[within[cols]].max()) if top == 10 else 0
            return np.asarray(far | (named & (count(sizes > highest) > 0)))
    return named


def find_odd_columns(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, names: Sequence[Any]
) -> dict[int, str]:
    """The columns of a wide table that hold numbers but no ratings, each with the reason.

    Args:
        rows: `[n]` row positions of the filled cells.
        cols: `[n]` positions among `names`.
        values: `[n]` numbers, none of them NaN.
        names: The name of each column, blank where there is no header.
    """
    if not len(values):
        return {}
    named = np.array([is_attribute(name) for name in names])
    named &= np.bincount(cols, minlength=len(names)) > 0
    odd = _off_the_scale(rows, cols, values, named)
    reasons = {}
    for position in np.flatnonzero(odd).tolist():
        own = values[cols == position]
        reasons[position] = f"holds {own.min():g} to {own.max():g}, unlike ratings in the others"
    for position in np.flatnonzero(named & ~odd).tolist():
        own = values[cols == position]
        if len(own) == rows.max() + 1 > 1 and own[0] <= 1 and (np.diff(own) == 1).all():
            reasons[position] = "numbers the rows"
    tallies = [position for position, name in enumerate(names) if _TALLY.search(name)][:10]
    for position in {int(cols.min()), int(cols.max()), *tallies}:
        # A few ratings can equal the counts by chance, so a film's column needs more rows.
        least = 6 if names[position] and position not in tallies else 3
        ignored = np.isin(cols, list(reasons))
        if _counts_the_others(rows, values, cols == position, ignored, least):
            reasons[position] = "is the count of each row's ratings"
    return dict(sorted(reasons.items()))


def _looks_like_ratings(column: pd.Series) -> bool:
    """Small numbers with several levels. Two levels are more often a flag."""
    numbers = pd.to_numeric(column, errors="coerce")
    return bool((numbers.abs() <= 10).mean() > 0.95 and numbers.nunique() > 2)


def _describes(column: pd.Series, ids: pd.Series) -> bool:
    """Whether a column never changes between the rows of one id, as a category would not."""
    n_repeats = len(ids) - ids.nunique()
    return n_repeats >= 2 and column.nunique() > 1 and column.groupby(ids).nunique().max() == 1


def _choose(positions: Sequence[int]) -> str:
    return ", ".join(map(option, ROLES, positions))


def doubt_roles(sample: pd.DataFrame, found: Mapping[str, int], users_repeat: bool) -> str | None:
    """A warning if the roles that columns were given by their position look wrong.

    Args:
        sample: The first rows, with the position of each column as its label.
        found: The position of the user, the item and the rating.
        users_repeat: Whether any user occurs twice in the whole table.
    """
    user, item, rating = found["user"], found["item"], found["rating"]
    taken = sample[rating]
    sizes = pd.to_numeric(taken, errors="coerce").abs()
    typical = sizes.median()
    spare = [position for position in sample if position not in (user, item, rating)]
    rivals = [position for position in spare if _looks_like_ratings(sample[position])]
    if rivals and not users_repeat and sample[item].duplicated().any():
        return (
            f'no "user" in column {user} occurs twice, so it may be a key of the rows: for columns '
            f"{item}, {rating} and {rivals[0]}, set {_choose([item, rating, rivals[0]])}"
        )
    varying = [rival for rival in rivals if not _describes(sample[rival], sample[item])]
    could_be_a_fact = len(taken) >= _ENOUGH or not _looks_like_ratings(taken)
    is_a_fact = could_be_a_fact and _describes(taken, sample[item])
    if varying and (is_a_fact or (sizes > 10).mean() > 0.05):
        return (
            f"column {rating} was read as the rating, but column {varying[0]} looks more like one: "
            f"choose with {option('rating', varying[0])} or {option('rating', rating)}"
        )
    if typical >= 1e8:
        return f"the ratings look like timestamps; if so, set {option('rating')}"
    # Rows come sorted by their first column, so a few small numbers there prove nothing.
    if typical > _ENOUGH and len(sample) >= _ENOUGH and _looks_like_ratings(sample[item]):
        repeats = sample.duplicated([user, item]).mean()
        if repeats > 0.1 or typical > 100:
            return (
                f"column {item} looks like ratings and column {rating}, with values such as "
                f"{quote(taken.iloc[0])}, like ids: if so, set {_choose([user, rating, item])}"
            )
    return None
