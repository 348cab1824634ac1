"""Which columns of a table hold the users, the items and the ratings."""

import itertools
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import option
from scmc_torch.errors import InputError

ColumnName = str | int | None
"""A column's name, its position counted from 0, or `None` to look for the usual names."""

ROLES = ("user", "item", "rating")

WITHOUT_RATINGS = (
    "use a column that varies, such as stars or the logarithm of a count; or add a 0 for each "
    "item that was shown and not chosen; or use a recommender for implicit feedback"
)
"""What to do with clicks or purchases."""

_PEOPLE = """member customer cust person reviewer rater reader viewer listener player client
    student respondent participant account profile visitor guest critic judge benutzer nutzer
    kunde utilisateur usuario utente gebruiker"""
_THINGS = """movie film book product song track artist album game anime joke business restaurant
    recipe show video app beer wine hotel place course article content artikel produkt producto
    pelicula produit"""


def _ranks(*tiers: str) -> dict[str, int]:
    return {name: rank for rank, tier in enumerate(tiers) for name in tier.split()}


def _suffixed(words: str, *suffixes: str) -> str:
    return " ".join(word + suffix for word in words.split() for suffix in suffixes)


# Where several names are present the earliest tier wins, so that `movieId` beats `title`.
_RANKS = {
    "user": _ranks(
        "user",
        _suffixed("user", "id", "idx", "index", "no", "key") + " uid iduser",
        _suffixed(_PEOPLE, "id"),
        _suffixed(_PEOPLE, "", "name") + " username users who",
        "name",
        "yourname fullname whatisyourname whatsyourname",
    ),
    "item": _ranks(
        "item",
        _suffixed("item", "id", "idx", "index", "no", "key") + " iid iditem",
        _suffixed(_THINGS, "id") + " asin isbn sku",
        "parentasin",
        _suffixed(_THINGS, "", "name", "title") + " itemname itemtitle items",
        "title titel titre titulo",
    ),
    "rating": _ranks(
        "rating ratings",
        _suffixed(_THINGS + " user my your personal star overall review", "rating"),
        _suffixed("user my your", "score"),
        "score stars star rate grade overall bewertung valoracion calificacion voto",
        "vote",  # Amazon's reviews have it beside `overall`
        "value weight mark points preference note nota",
        "like liked isliked thumb thumbs thumbsup",
    ),
}
_EVENT = "(?:rating|rated|review|reviewed|vote|event|interaction)"
_RECORD = "(?:created?|updated?|modified|added|submitted|submission|completion|watched|read|logged)"
_WHEN = "(?:timestamp|datetime|date|time|ts|at|on)"
# The preferred first. Other dates, such as a release date, say nothing about a rating.
_TIME_NAMES = (
    "(?:unix|utc)?(?:timestamp|tstamp|datetime)(?:utc|ms|s)?|unix(?:review)?time|epoch|ts"
    "|zeitstempel|horodateur|marcatemporal",
    f"{_EVENT}{_WHEN}|{_WHEN}(?:of)?{_EVENT}|rated",
    "date|datum|fecha",
    "time|when|zeit",
    f"(?:last)?{_RECORD}(?:{_WHEN}|utc)|{_WHEN}{_RECORD}|created|updated|starttime",
)
_ROW_LABEL = re.compile(r"index|idx|row|rowid|unnamed\d*|level\d|indexlevel\d")


@lru_cache(maxsize=4096)
def _plain_text(name: str) -> str:
    text = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(r"(?<=.)[(\[].*|:(?:token|float)(?:_seq)?$|[\W_]", "", text)


def plain_name(name: Any) -> str:
    """A name without case, accents, punctuation, a unit in brackets or a RecBole type."""
    return _plain_text(str(name)[:200])


def role_of(name: Any) -> str | None:
    """The role, if any, that a column of this name usually has."""
    plain = plain_name(name)
    return next((role for role in ROLES if plain in _RANKS[role]), None)


def is_time_name(name: Any) -> bool:
    """Whether a column of this name usually says when a rating was given."""
    return re.fullmatch("|".join(_TIME_NAMES), plain_name(name)) is not None


def is_bookkeeping(name: Any) -> bool:
    """Whether the name is blank, or that of a saved index or of a time."""
    is_row_label = not str(name).strip() or _ROW_LABEL.fullmatch(plain_name(name))
    return bool(is_row_label) or is_time_name(name)


def count_usual(names: Iterable[Any]) -> int:
    """How many of the first names are usual for columns, which shows a header for what it is."""
    plain = set(map(plain_name, itertools.islice(names, 30)))
    return sum(name in ("id", "group", "members") or bool(role_of(name)) for name in plain)


def listed(names: Sequence[Any]) -> str:
    more = f" and {len(names) - 8:,} more" if len(names) > 8 else ""
    return ", ".join(map(quote, names[:8])) + more


def locate_column(names: Sequence[Any], wanted: Any, role: str) -> int:
    """The position of a column that the caller gave by name or by position."""
    if isinstance(wanted, bool) or not isinstance(wanted, str | numbers.Integral):
        raise InputError(f"the {role} column must be a name or a position, got {quote(wanted)}")
    found = [position for position, name in enumerate(names) if name == wanted]
    if not found and isinstance(wanted, str) and (plain := plain_name(wanted)):
        found = [position for position, name in enumerate(names) if plain_name(name) == plain]
    if len(found) > 1:
        raise InputError(f"columns {listed(found)} are all called {quote(wanted)}: give a position")
    if found:
        return found[0]
    if re.fullmatch(r"-?[0-9]{1,9}", str(wanted)):
        if -len(names) <= int(wanted) < len(names):
            return int(wanted) % len(names)
        raise InputError(
            f"there is no {role} column {wanted}: positions run from 0 to {len(names) - 1}"
        )
    raise InputError(f"there is no {role} column {quote(wanted)} among {listed(names)}")


def usual_columns(names: Sequence[Any], role: str, taken: Sequence[int] = ()) -> list[int]:
    """The positions of the columns that have the most usual name for a role."""
    free = {place: plain_name(name) for place, name in enumerate(names) if place not in taken}
    ranks = {place: _RANKS[role][name] for place, name in free.items() if name in _RANKS[role]}
    least = min(ranks.values(), default=None)
    return [place for place, rank in ranks.items() if rank == least]


def find_column(names: Sequence[Any], role: str, taken: Sequence[int] = ()) -> int | None:
    """The position of the column with the most usual name for a role. A tie is an error."""
    best = usual_columns(names, role, taken)
    if len(best) > 1:
        raise InputError(
            f"the {role} column could be any of {listed([names[position] for position in best])} "
            f"(positions {listed(best)}): choose with {option(role)}"
        )
    return best[0] if best else None


def first_named(
    names: Sequence[Any], patterns: Sequence[str], taken: Sequence[int] = ()
) -> int | None:
    """The position of the first column whose plain name fits the earliest of some patterns."""
    free = {place: plain_name(name) for place, name in enumerate(names) if place not in taken}
    fitting = (place for each in patterns for place in free if re.fullmatch(each, free[place]))
    return next(fitting, None)


def find_time_column(names: Sequence[Any], wanted: ColumnName, taken: Sequence[int]) -> int | None:
    """The position of the times: as given, by a usual name, or nowhere if `wanted` is `False`."""
    if wanted is False:
        return None
    if wanted is not None:
        position = locate_column(names, wanted, "time")
        if position in taken:
            raise InputError(f"the times need a column of their own, got {quote(wanted)}")
        return position
    return first_named(names, _TIME_NAMES, taken)


def resolve_columns(
    names: Sequence[Any], given: Mapping[str, ColumnName], sought: Sequence[str] = ROLES
) -> dict[str, int]:
    """The positions of the roles that are given, and of the `sought` ones with a usual name."""
    stated = [role for role in ROLES if given.get(role) is not None]
    found = {role: locate_column(names, given[role], role) for role in stated}
    if len(set(found.values())) < len(found):
        raise InputError(f"user, item and rating need a column each, got positions {found}")
    for role in sought:
        position = None if role in found else find_column(names, role, list(found.values()))
        if position is not None:
            found[role] = position
    return found


def lacking_columns(names: Sequence[Any], found: Mapping[str, int]) -> str:
    """The message for roles that `resolve_columns` left open."""
    lacking = [role for role in ROLES if role not in found]
    others = [name for position, name in enumerate(names) if position not in found.values()]
    if lacking == ["rating"] and all(map(is_bookkeeping, others)):
        return (
            f"found no rating column among {listed(names)}, and clicks or purchases alone give "
            f"nothing to predict: {WITHOUT_RATINGS}"
        )
    return (
        f"found no {' or '.join(lacking)} column among {listed(names)}: "
        f"choose with {', '.join(map(option, lacking))}"
    )
