"""When ratings were given. Dates from any source become seconds since 1970."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import option
from scmc_torch.data.missing import MISSING
from scmc_torch.data.tables import as_column
from scmc_torch.data.worded import matches, numbers_with
from scmc_torch.errors import InputError, warn

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY_AND_MONTH = r"\d{1,2}(?:[-/. ] ?)\d{1,2}(?:[-/.]|[.,] )(?:\d{4}|\d\d)"
DATE = (
    rf"(?:\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}|{_DAY_AND_MONTH}|\d{{8}}T\d+Z?"
    r"|(?:19|20)\d\d-[01]\d"
    rf"|(?:[A-Za-z]+,? )?(?:\d{{1,2}}\w*[-. ]+{_MONTH}|{_MONTH} +\d{{1,2}}\w*)"
    r",?[- ](?:.* )?\d{2,4})(?:[ T,].*)?"
)
"""A date with its year, and perhaps a time of day. Without a year, a parser would invent one."""

_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_FORMATS_TRIED = 5  # a judgement of how many programs may have written one column
_ODD_DATES = 10_000  # a budget for time: these are read one by one, a hundred times slower

_CLOCK = r":\d\d(?:\.\d+)?(?: ?[AP]M)?"
_NAMED_ZONE = (
    rf"^(?P<start>.*{_CLOCK}) ?[(\[]?(?P<zone>[A-Z][A-Za-z/_ ]+[A-Za-z]|[CEMP]T)[)\]]?"
    r"(?P<year> \d{4})?$"
)
# Hours ahead of UTC. Names that several zones share, such as CST, IST and BST, are left out.
_ZONES: dict[str, float] = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9}
_ZONES |= {"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"BRT": -3, "EDT": -4, "EST": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "HST": -10}
_LIKELY = (315_532_800, 4_102_444_800)
"""1980 and 2100, in seconds. No number falls between them in two units."""


def _seconds(moments: Any) -> np.ndarray:
    """`[n]` seconds since 1970. A time without a zone is taken as UTC."""
    index = pd.DatetimeIndex(moments)
    naive = index if index.tz is None else index.tz_convert(None)
    return np.asarray((naive.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def _starts(texts: pa.Array, pattern: str) -> np.ndarray:
    return matches(texts, f"(?:{pattern})(?s:.*)")


def _parse(texts: pa.Array) -> np.ndarray:
    """`[n]` seconds, or NaN, for dates whose year comes first or whose month is a word."""
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            texts[:100].cast(kind)  # fail early, where failing is cheap
            return np.asarray(texts.cast(kind).cast(pa.int64())) / 1e6
    dates = pd.Index(texts.to_numpy(zero_copy_only=False), dtype=object)
    seconds = _seconds(pd.to_datetime(dates, format="ISO8601", errors="coerce", utc=True))
    for _ in range(_FORMATS_TRIED):
        unread = np.flatnonzero(np.isnan(seconds))
        if len(unread) <= _ODD_DATES:
            break
        form = pd.tseries.api.guess_datetime_format(dates[unread[len(unread) // 2]])
        if form is not None:
            parsed = pd.to_datetime(dates[unread], format=form, errors="coerce", utc=True)
            seconds[unread] = _seconds(parsed)
    unread = np.flatnonzero(np.isnan(seconds))[:_ODD_DATES]
    parsed = pd.to_datetime(dates[unread], format="mixed", errors="coerce", utc=True)
    seconds[unread] = _seconds(parsed)
    return seconds


def _year_first(texts: pa.Array, day_first: bool) -> pa.Array:
    """`3/1/24 9:15` as `2024-3-1 9:15`, so that no parser can swap day and month row by row."""
    start = r"^(\d{1,2})[-/. ] ?(\d{1,2})(?:[-/.]|[.,] )"
    month_and_day = r"\2-\1" if day_first else r"\1-\2"
    for year, century in ((r"(\d{4})", ""), (r"([0-6]\d)", "20"), (r"([7-9]\d)", "19")):
        iso = rf"{century}\3-{month_and_day}"
        texts = pc.replace_substring_regex(texts, rf"{start}{year}\b,?", iso)
    return texts


def _parse_in_either_order(texts: pa.Array, day_first: bool | None) -> np.ndarray:
    """Let a date like 25/03/2024 say how to read one like 01/02/2024."""
    unclear = _starts(texts, _DAY_AND_MONTH)
    if not unclear.any():
        return _parse(texts)
    above_twelve = r"(?:1[3-9]|[23]\d)"
    if day_first is None:
        day_leads = _starts(texts, rf"{above_twelve}[-/. ]\d|\d+\. ?\d+\.").sum()
        month_leads = _starts(texts, rf"\d\d?[-/. ]{above_twelve}\D").sum()
        day_first = bool(day_leads > month_leads) if day_leads or month_leads else None
    seconds = _parse(_year_first(texts, bool(day_first)))
    # Only the order of the ratings is ever used, so a guess that cannot change it is harmless.
    if day_first is None:
        swapped = _parse(_year_first(texts, True))
        if (np.diff(swapped[seconds.argsort()]) < 0).any():
            warn(
                f"dates such as {quote(texts[unclear.argmax()].as_py())} were read with the month "
                f"first: say which it is with {option('day_first', True)} or "
                f"{option('day_first', False)}"
            )
    return seconds


def _uniform_dates(texts: pa.Array, day_first: bool | None) -> np.ndarray | None:
    """The fast way: `[n]` seconds, if just one format like `3/25/2024 9:05` fits every text."""
    start = re.match(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)\b", texts[0].as_py() if len(texts) else "")
    if not start:
        return None
    year = "%Y" if len(start[2]) == 4 else "%y"
    orders = {False: ["%m", "%d", year], True: ["%d", "%m", year]}
    readings = []
    for is_day_first in orders if day_first is None else [day_first]:
        for clock in _CLOCKS:
            form = start[1].join(orders[is_day_first]) + clock
            with suppress(pa.ArrowInvalid):  # which is raised at the first text that does not fit
                readings.append(pc.strptime(texts, form, "s"))
    return np.asarray(readings[0].cast(pa.int64()), np.float64) if len(readings) == 1 else None


def _zone_offsets(local: np.ndarray, zone: str) -> np.ndarray | float:
    """The seconds by which `[n]` local times are ahead of UTC."""
    if "/" in zone:
        with suppress(KeyError, ValueError, OSError):
            moments = pd.to_datetime(local, unit="s")
            return local - _seconds(moments.tz_localize(zone, True, "shift_forward"))
    if zone not in _ZONES:
        warn(
            f"the time zone {quote(zone)} is ambiguous or unknown, and was taken for UTC: write an "
            "offset such as +01:00, or a place such as Europe/London, in its place"
        )
    return 3600 * _ZONES.get(zone, 0)


def _dates_as_seconds(dates: pa.Array, day_first: bool | None) -> np.ndarray:
    """`[n]` seconds, or NaN. Parsers drop or misread the names of zones, so those are read here."""
    if not _starts(dates, r".*:\d\d.*(?:[A-Za-z]{3}|[CEMP]T)").any():
        return _parse_in_either_order(dates, day_first)
    # GMT+1 is an hour ahead, which parsers take for an hour behind. An offset outranks a name.
    dates = pc.replace_substring_regex(dates, r" ?(?:GMT|UTC) ?([-+]\d)", r" \1")
    after_offset = rf"({_CLOCK}(?:Z| ?[-+]\d[\d:]*)) ?(?:[(\[].*|[A-Z]{{3,5}})"
    dates = pc.replace_substring_regex(dates, after_offset, r"\1")
    zones = pc.struct_field(pc.extract_regex(dates, _NAMED_ZONE), "zone").fill_null("")
    seconds = _parse_in_either_order(
        pc.replace_substring_regex(dates, _NAMED_ZONE, r"\1\3"), day_first
    )
    for zone in filter(None, zones.unique().to_pylist()):
        there = np.asarray(pc.equal(zones, zone))
        seconds[there] -= _zone_offsets(seconds[there], zone)
    return seconds


def numbers_or_texts(values: Any) -> np.ndarray | pa.Array:
    """Numbers if the type of the values says what they are, and otherwise their texts."""
    if isinstance(values, pa.Array | pa.ChunkedArray) and "string" in str(values.type):
        texts = values.cast(pa.large_utf8()).fill_null("")
        is_plain = matches(texts, r"\d{1,20}(?:\.\d+)?").all()
        return np.asarray(texts.cast(pa.float64())) if is_plain else texts
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    values = as_column(values)
    if not pd.api.types.is_list_like(values, allow_sets=False) or getattr(values, "ndim", 1) != 1:
        raise InputError(f"times must be one-dimensional, got {quote(values)}")
    column = pd.Series(values, copy=False)
    if column.dtype in ("category", object):
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        return _seconds(column)
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return column.to_numpy()
    if column.dtype.kind in "iuf" and not np.isinf(column).any():
        return column.to_numpy(np.float64, na_value=np.nan)
    return pa.array(column.astype(str).mask(column.isna(), ""), pa.large_utf8())


def read_times(
    values: Any,
    day_first: bool | None = None,
    tolerated: float = 0,
    error: Callable[[int, str], InputError] = lambda row, why: InputError(f"row {row + 1}: {why}"),
) -> np.ndarray | None:
    """`[n]` numbers, with dates as seconds and NaN for what is unknown, or `None` if all is.

    Args:
        values: A column of any library, of numbers, dates, periods or the texts of those.
        day_first: Whether 01/02/2024 is in February.
        tolerated: The share of values that may be unreadable, with a warning and no error.
        error: Makes an error about a row.
    """
    texts = numbers_or_texts(values)
    if isinstance(texts, np.ndarray):
        return None if texts.dtype.kind == "f" and np.isnan(texts).all() else texts
    if (uniform := _uniform_dates(texts, day_first)) is not None:
        return uniform
    distinct = texts.unique()
    codes = np.asarray(pc.index_in(texts, distinct))
    texts = pc.utf8_trim_whitespace(distinct)
    times = numbers_with(texts, ".")
    times = np.where(np.isnan(times), numbers_with(texts, ","), times)
    if (is_date := np.isnan(times) & matches(texts, DATE)).any():
        times[is_date] = _dates_as_seconds(texts.filter(is_date), day_first)
    unread = (np.isnan(times) & ~matches(texts, f"|{MISSING}|NaT"))[codes]
    if unread.any():
        row = int(unread.argmax())
        problem = f"{unread.sum():,} of the times, such as {quote(texts[codes[row]].as_py())}, are"
        if unread.mean() > tolerated:
            raise error(row, f"{problem} no finite number or date: check {option('time')}")
        if _starts(texts, r".*\d").any():  # or else a column called "time" holds "evening"
            warn(str(error(row, f"{problem} no number or date, and stay unknown")))
    return None if np.isnan(times).all() else times[codes]


def _from_digits(numbers: np.ndarray) -> np.ndarray:
    """Seconds for numbers like 20240301 or 20240301183000, and NaN for the others."""
    texts = pa.array(numbers).cast(pa.int64(), safe=False).cast(pa.string())
    padded = pc.if_else(matches(texts, r"\d{8}|\d{12}|\d{14}"), pc.utf8_rpad(texts, 14, "0"), "")
    return _seconds(pc.strptime(padded, "%Y%m%d%H%M%S", "s", error_is_null=True).to_pandas())


_UNITS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "seconds": lambda numbers: numbers,
    "milliseconds": lambda numbers: numbers / 1e3,
    "microseconds": lambda numbers: numbers / 1e6,
    "nanoseconds": lambda numbers: numbers / 1e9,
    "the digits of a date": _from_digits,
    "a spreadsheet's days": lambda days: ((days - 25_569.0) * 86_400).round(3),  # 25,569 is 1970
}


def _are_likely(seconds: np.ndarray) -> np.ndarray:
    return (seconds >= _LIKELY[0]) & (seconds < _LIKELY[1])


def in_seconds(times: np.ndarray) -> np.ndarray:
    """`[n]` times in seconds, if they are dates in other units. Other numbers stay as they are."""
    if times.dtype == np.uint32 and times.min() >= _LIKELY[0]:  # as large files give them
        return times
    dated = times if times.min() > 0 else times[times > 0]  # 0 and -1 stand for no date
    if not len(dated):
        return times
    sample = np.r_[dated[:: len(dated) // 1000 + 1], dated.min(), dated.max()]
    fits = {unit: _are_likely(convert(sample)) for unit, convert in _UNITS.items()}
    units = sorted((unit for unit in fits if fits[unit].any()), key=lambda unit: -fits[unit].sum())
    # A tenth, as a judgement, may come from clocks that were not set.
    if np.any(list(fits.values()), 0).mean() < 0.9:
        return times
    seconds = _UNITS[units[0]](times)
    for unit in units[1:]:
        other = _UNITS[unit](times)
        seconds = np.where(_are_likely(other), other, seconds)
    if len(units) > 1:
        examples = ", and ".join(f"{sample[fits[unit]][0]:.0f} as {unit}" for unit in units)
        warn(f"the times mix units, and were read by their size: {examples}; use one unit")
    return seconds
