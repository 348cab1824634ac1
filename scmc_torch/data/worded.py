"""Numbers as people write them: with marks for thousands, or with words or stars around them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_THOUSANDS_GAP = "[ '’\xa0\u202f]"
NUMBER = rf"[-+−]?(?:\d+(?:[.,]\d*)?|[.,]\d+){_EXPONENT}"
GROUPED_DIGITS = rf"[1-9]\d{{0,2}}(?:(?:[,.]|{_THOUSANDS_GAP})\d{{3}})+"
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?"
_GAP = r"[ \x{a0}]*"
_STAR = r"[★⭐🌟]\x{fe0f}?"
_UNIT = rf"(?:(?i:stars?|sterne?|étoiles?|estrellas?|stell[ae]|points?|pts?)|{_STAR}|\*)"
_OUT_OF = rf"{_GAP}{_UNIT}?{_GAP}(?:/|(?i:out of|of|von|sur|de)){_GAP}"
_WITH_UNIT = rf"({_NUMBER}){_GAP}{_UNIT}"  # 4 stars
_FRACTION = rf"(?P<rating>{_NUMBER}){_OUT_OF}(?P<top>\d+)(?:{_GAP}{_UNIT})?"  # 4 out of 5
_WITH_LABEL = rf"({_NUMBER}){_GAP}{_UNIT}?{_GAP}(?:[-–=:]{_GAP}\pL\D*|\(\pL\D*\))"  # 4 - Good
_AND_A_HALF = r"(\d+)(?: ?½| 1/2)"  # 3½
_DRAWN = rf"(?:(?:{_STAR} ?)+½?|½)[☆ ]*|\*{{1,10}}"  # ★★★½☆

WORDED_RATING = "|".join([_WITH_UNIT, _FRACTION, _WITH_LABEL, _AND_A_HALF, _DRAWN])
"""A pattern for Arrow, whose syntax differs from that of `re`."""

_TONE = r"[\x{1f3fb}-\x{1f3ff}\x{fe0f}]*"
_LIKE = rf"(?i:true|t|yes|y|liked?|(?:thumbs?[ _-]?)?up|👍{_TONE})"
_DISLIKE = rf"(?i:false|f|no|n|disliked?|(?:thumbs?[ _-]?)?down|👎{_TONE})"
LIKE_OR_DISLIKE = f"{_LIKE}|{_DISLIKE}"


def mask(flags: pa.Array) -> np.ndarray:
    return np.asarray(flags.fill_null(False) if flags.null_count else flags, dtype=bool)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """`[n]`: which cells match a pattern in full."""
    return mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def numbers_with(texts: pa.Array, decimal: str) -> np.ndarray:
    """The values under one decimal mark, and NaN for the texts that it cannot explain."""
    point, thousands = (
        (r"\.", f",|{_THOUSANDS_GAP}") if decimal == "." else (",", rf"\.|{_THOUSANDS_GAP}")
    )
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{thousands})\d{{3}})+)"
    valid = matches(texts, rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+){_EXPONENT}")
    plain = pc.replace_substring_regex(texts.filter(valid), rf"{thousands}|^\+", "")
    values = np.full(len(texts), np.nan)
    values[valid] = pc.replace_substring(plain, ",", ".").cast(pa.float64())
    return np.where(np.isfinite(values), values, np.nan)


def _numerators(texts: pa.Array) -> pa.Array:
    """4/5 as 4, if all fractions are out of one number: beside 8/10 it would be wrong."""
    parts = pc.extract_regex(texts, f"^{_FRACTION}$").drop_null()
    if len(parts.field("top").unique()) != 1:
        return texts
    return pc.replace_substring_regex(texts, f"^{_FRACTION}$", r"\1")


def likes_as_numbers(texts: pa.Array) -> pa.Array:
    """`True`, `yes`, `like` and 👍 as 1, and their opposites as 0, unless other numbers occur.

    Among stars, a "no" is more likely to mean "not seen".
    """
    if (matches(texts, _NUMBER) & ~matches(texts, r"[01](?:[.,]0+)?")).any():
        return texts
    texts = pc.replace_substring_regex(texts, f"^{_LIKE}$", "1")
    return pc.replace_substring_regex(texts, f"^{_DISLIKE}$", "0")


def mostly_likes(cells: pa.Array) -> bool:
    """Whether likes and dislikes outnumber the numbers, and so are the ratings of a table."""
    return bool(matches(cells, LIKE_OR_DISLIKE).sum() > matches(cells, _NUMBER).sum())


def bare_numbers(texts: pa.Array) -> pa.Array:
    """`4 stars`, `4/5`, `4 - Good`, `★★★★☆` and `3½` as numbers. Other texts stay as they are."""
    if not matches(texts, WORDED_RATING).any():
        return texts
    for pattern in (_WITH_UNIT, _WITH_LABEL):
        texts = pc.replace_substring_regex(texts, f"^{pattern}$", r"\1")
    # 3½ becomes 35e-1, which reads the same under either decimal mark.
    texts = pc.replace_substring_regex(texts, f"^{_AND_A_HALF}$", r"\15e-1")
    whole_stars = np.asarray(pc.count_substring_regex(texts, "[★⭐🌟*]"))
    stars = pa.array(whole_stars + np.asarray(pc.count_substring(texts, "½")) / 2)
    # One asterisk alone is as likely to mark a gap or a footnote.
    drawn = matches(texts, _DRAWN) & (~matches(texts, r"\*") | matches(texts, r"\*\*+").any())
    return pc.if_else(drawn, stars.cast(texts.type), _numerators(texts))
