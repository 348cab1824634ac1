"""Results as CSV, JSON, a terminal table or HTML, in which users' text stays text."""

import csv
import html
import io
import json
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from rich.table import Table

__all__ = [
    "float_formats",
    "guard_formula",
    "joined",
    "plot_text",
    "span_text",
    "terminal_text",
    "to_csv",
    "to_html",
    "to_json",
    "to_table",
    "unguard_formula",
]

# Controls, line separators, overrides of the writing direction, and lone surrogates.
_INVISIBLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
# Apostrophes in front count too, so that taking one off always restores the text.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[-=+@－＝＋＠])")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(?:\.[0-9]+)?")
_EXACT_IN_A_DOUBLE = 2**53


def terminal_text(value: Any) -> str:
    r"""The text of a value with its control characters made visible, such as `\x1b`."""
    return _INVISIBLE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(value))


def span_text(low: float, high: float) -> str:
    """A range of ratings, with six digits beyond those that its ends have in common.

    Examples:
        >>> print(span_text(0.5, 5.0), "and", span_text(1e9 + 1, 1e9 + 5))
        0.5 to 5 and 1000000001 to 1000000005
    """
    ratio = abs(low) / (high - low) if low < high else 0
    digits = 6 + (int(math.log10(ratio)) if 1 < ratio < math.inf else 0)
    return f"{low:.{digits}g} to {high:.{digits}g}"


def plot_text(value: Any) -> str:
    """A label that matplotlib draws as it is written, and not as mathematics."""
    text = terminal_text(value).replace("$", r"\$")
    # A legend leaves out every label that starts with an underscore.
    return "\u200b" + text if text.startswith("_") else text


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def joined(values: Any) -> str:
    """Several ids in one cell, as `split_ids` reads them."""
    return _csv_line(map(str, values))


def _csv_line(cells: Any) -> str:
    line = io.StringIO()
    # The writer quotes only the line ends that its terminator holds, so give it both.
    csv.writer(line, lineterminator="\r\n").writerow(cells)
    return line.getvalue()[:-2]


def guard_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    Examples:
        >>> print(guard_formula("=1+1"), guard_formula("-2.5"))
        '=1+1 -2.5
    """
    return "'" + text if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def unguard_formula(text: str) -> str:
    """Undo `guard_formula`."""
    return text[1:] if text[:1] == "'" and guard_formula(text[1:]) == text else text


def _csv_cell(value: Any) -> Any:
    if _is_list(value):
        value = joined(value)
    if isinstance(value, str):
        return guard_formula(value.encode(errors="backslashreplace").decode())
    return "" if pd.isna(value) else value


def _columns(frame: pd.DataFrame) -> list[list[Any]]:
    """Python values, taken column by column so that no integer passes through a float."""
    return [column.tolist() for _, column in frame.items()]


def to_csv(frame: pd.DataFrame) -> str:
    """CSV with a header and no index. Text such as `=1+1` is written as `'=1+1`."""
    rows = [frame.columns, *zip(*_columns(frame), strict=True)]
    return "".join(_csv_line(map(_csv_cell, row)) + "\n" for row in rows)


def _json_value(value: Any) -> Any:
    if _is_list(value):
        return [_json_value(part) for part in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int | str):
        return value
    return None if pd.isna(value) else str(value)


def _json_column(values: list[Any]) -> list[Any]:
    values = [_json_value(value) for value in values]
    flat = (part for value in values for part in (value if isinstance(value, list) else [value]))
    if any(isinstance(part, int) and abs(part) > _EXACT_IN_A_DOUBLE for part in flat):
        return [_integers_as_text(value) for value in values]
    return values


def _integers_as_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_integers_as_text(part) for part in value]
    return str(value) if type(value) is int else value


def to_json(frame: pd.DataFrame) -> str:
    """A list of records, one to a line. Infinities and gaps are `null`.

    A column with an integer beyond 2⁵³ is written as text, since JavaScript and jq would round it.
    """
    names = [str(name) for name in frame.columns]
    rows = zip(*map(_json_column, _columns(frame)), strict=True)
    records = [json.dumps(dict(zip(names, row, strict=True)), allow_nan=False) for row in rows]
    return "[\n  " + ",\n  ".join(records) + "\n]\n" if records else "[]\n"


def _float_format(column: pd.Series) -> Callable[[Any], str]:
    """Three decimals; or significant digits, for a column that those would show as zeros."""
    magnitudes = column.abs() if column.dtype.kind == "f" else pd.Series([], dtype=float)
    tiny = magnitudes.between(0, 0.01, "neither")
    ordinary = magnitudes.between(0.01, math.inf, "left")
    return ("{:z.3g}" if tiny.any() and not ordinary.any() else "{:z.3f}").format


def float_formats(frame: pd.DataFrame) -> dict[Any, Callable[[Any], str]]:
    """The `formatters` with which pandas prints a frame's numbers, in whatever unit they are."""
    return {name: _float_format(column) for name, column in frame.select_dtypes(float).items()}


def _cell_text(value: Any, float_format: Callable[[Any], str]) -> str:
    if _is_list(value):
        return terminal_text(joined(value))
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating):
        return float_format(value)
    return terminal_text(value)


def _readable_columns(frame: pd.DataFrame) -> list[tuple[str, bool, list[str]]]:
    """The name of each column, whether it holds numbers, and its cells for people to read."""
    columns = []
    for name, column in frame.items():
        float_format = _float_format(column)
        cells = [_cell_text(value, float_format) for value in column.tolist()]
        columns.append((terminal_text(name), column.dtype.kind in "fiu", cells))
    return columns


def to_table(frame: pd.DataFrame) -> "Table":
    """A rich table. A cell that does not fit is folded, never cut short."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    columns = _readable_columns(frame)
    for name, numeric, _ in columns:
        table.add_column(Text(name), justify="right" if numeric else "left", overflow="fold")
    for row in zip(*(cells for _, _, cells in columns), strict=True):
        table.add_row(*map(Text, row))
    return table


def _html_text(text: str) -> str:
    # MathJax looks for its delimiters in unbroken text, so each gets an element of its own.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def to_html(frame: pd.DataFrame) -> str:
    """An HTML table in which neither markup nor `$x$` takes effect."""
    columns = _readable_columns(frame)
    head = "".join(f"<th>{_html_text(name)}</th>" for name, _, _ in columns)
    body = "".join(
        "<tr>" + "".join(f"<td>{_html_text(cell)}</td>" for cell in row) + "</tr>\n"
        for row in zip(*(cells for _, _, cells in columns), strict=True)
    )
    return (
        '<table class="dataframe tex2jax_ignore mathjax_ignore">\n'
        f"<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody>\n</table>"
    )
