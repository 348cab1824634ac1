"""JSON Lines, as Amazon and Yelp publish reviews, and JSON in each form that pandas writes."""

import io
import itertools
import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.json

from scmc_torch import limits
from scmc_torch._internal.checks import quote
from scmc_torch._internal.display import joined
from scmc_torch.data.columns import count_usual
from scmc_torch.errors import InputError, LimitError, ReadError, warn
from scmc_torch.reading.containers import Conversion, cell_text
from scmc_torch.reading.source import check_lines, quote_line, reason

RoleFinder = Callable[[list[str]], Mapping[str, int] | None]
"""From the keys of the records, the position of each role that is needed, or `None` for all."""
GroupTest = Callable[[list[str]], bool]
"""Whether the keys of an object of lists name groups, and not columns."""

_REMARK = rb"[ \t]*(?:```|//|#).*"
_START = re.compile(rb"(?:" + _REMARK + rb"\n|[ \t]*\n){0,50}" + rb'\s*(?:(\[\s*[\[{])|\{\s*")')
_SAMPLE_RECORDS = 200  # a judgement of how many show the keys and their types
_SHAPES = "expected an object on each line or a list of objects, each with the same keys"


def _lines(text: bytes) -> Iterator[tuple[int, bytes]]:
    """The lines that hold records, each with its number, and without a comma at the end."""
    for number, line in enumerate(io.BytesIO(text), 1):
        if line.startswith(b"{") or (line.strip() and not re.match(_REMARK, line)):
            yield number, line.rstrip().removesuffix(b",")


def _records(text: bytes, name: str) -> Iterator[dict[str, Any]]:
    for number, line in _lines(text):
        try:
            record = json.loads(line)
        except (ValueError, RecursionError) as error:
            problem = f"this is not JSON: {reason(error)}"
            raise ReadError(f"{name}, {quote_line(text, number)}: {problem}") from None
        if not isinstance(record, dict):
            raise ReadError(f"{name}, {quote_line(text, number)}: {_SHAPES}")
        yield record


def _keys(records: list[dict[str, Any]], name: str) -> list[str]:
    keys = list(dict.fromkeys(itertools.chain.from_iterable(records)))
    if not keys:
        raise ReadError(f"{name} is JSON without any records")
    if len(keys) > limits.MAX_FEATURE_COLUMNS:
        raise LimitError(f"{name}: records are limited to {limits.MAX_FEATURE_COLUMNS:,} keys")
    limits.check_dense((len(records), len(keys)), f"{name}: a table of records")
    return keys


def _text_columns(records: list[dict[str, Any]], keys: list[str]) -> dict[str, Any]:
    return {
        key: pa.array([cell_text(each.get(key)) for each in records], pa.string()) for key in keys
    }


def _needed_columns(
    text: bytes, name: str, keys: dict[str, str], sample: list[dict[str, Any]]
) -> dict[str, Any]:
    """Only the column of each role, since the text of reviews is most of such a file."""
    types = {}
    for role, key in keys.items():
        is_text = any(isinstance(record.get(key), str) for record in sample)
        types[key] = pa.string() if is_text else pa.float64() if role == "rating" else pa.int64()
    options = pyarrow.json.ParseOptions(pa.schema(types), unexpected_field_behavior="ignore")
    try:
        table = pyarrow.json.read_json(pa.BufferReader(text), parse_options=options)
        return {key: table[key] for key in types}
    except pa.ArrowException:  # a value of another type, or damage, whose line Python can name
        records = [{key: each.get(key) for key in types} for each in _records(text, name)]
        return _text_columns(records, list(types))


def _as_csv(keys: list[str], columns: dict[str, Any]) -> bytes:
    """A line for each record. The keys that are not among `columns` are left blank."""
    blank = pa.nulls(len(next(iter(columns.values()))), pa.int8())
    arrays = [columns.get(key, blank) for key in keys]
    arrays = [
        pc.replace_substring_regex(array, r"[\r\n]+", " ") if array.type == pa.string() else array
        for array in arrays
    ]
    names = [re.sub(r"[\r\n]+", " ", cell_text(key) or "") for key in keys]
    out = io.BytesIO()
    pyarrow.csv.write_csv(pa.table(arrays, names), out)
    return out.getvalue()


def _convert_lines(text: bytes, name: str, find_roles: RoleFinder | None) -> Conversion:
    check_lines(text, name)
    sample = list(itertools.islice(_records(text, name), _SAMPLE_RECORDS))
    keys = _keys(sample, name)
    if found := find_roles and find_roles(keys):
        needed = {role: keys[position] for role, position in found.items()}
        columns = _needed_columns(text, name, needed, sample)
    else:
        records = list(_records(text, name))
        keys = _keys(records, name)
        columns = _text_columns(records, keys)

    def place(line: int) -> str:
        number, _ = next(itertools.islice(_lines(text), max(line - 2, 0), None), (1, b""))
        return quote_line(text, number)

    return Conversion("JSON Lines", _as_csv(keys, columns), place)


def _as_rows(
    document: dict[str, Any], name: str, find_roles: RoleFinder | None, are_groups: GroupTest | None
) -> Any:
    """The records in an object: under a key, apart from their names, or by column or by row."""
    parts = list(document.values())
    cells = document.get("data", document.get("rows"))
    if isinstance(cells, list) and "columns" in document:
        rows = [dict(zip(document["columns"], row, strict=True)) for row in cells]
        labels = [{"": label} for label in document.get("index", [])] or [{}] * len(rows)
        return [label | row for label, row in zip(labels, rows, strict=True)]
    lists = [part for part in parts if isinstance(part, list)]
    if len(lists) == 1 and all(isinstance(row, dict | list) for row in lists[0]):
        return lists[0]  # as in {"ratings": [...]}
    if len(lists) == len(parts):
        if are_groups and are_groups(list(document)):
            return [{"group": group, "members": part} for group, part in document.items()]
        return [dict(zip(document, row, strict=True)) for row in zip(*parts, strict=True)]
    if not all(isinstance(part, dict) for part in parts):  # as in {"1": "Up"}
        return None if find_roles else [{"id": key, "text": document[key]} for key in document]
    if len(parts) == 1 and all(isinstance(part, dict | list) for part in parts[0].values()):
        return _as_rows(parts[0], name, find_roles, are_groups)
    if count_usual(document) > count_usual(parts[0]) or (find_roles and find_roles(list(document))):
        keys = dict.fromkeys(itertools.chain.from_iterable(parts))
        limits.check_dense((len(keys), len(parts)), f"{name}: a table of records")
        document = {row: {key: document[key].get(row) for key in document} for row in keys}
    elif not count_usual(parts[0]):
        warn(
            f"{name}: the outer keys, such as {quote(next(iter(document)))}, were taken for rows; "
            "if they are columns, as pandas writes by default, save it with orient='split'"
        )
    return [{"": label} | row for label, row in document.items()]


def _convert_rows(rows: Any, name: str) -> Conversion:
    if isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        lines = (joined(cell_text(value) or "" for value in row) for row in rows)
        return Conversion("JSON", "\n".join(lines).encode(), None)
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ReadError(f"{name} is JSON of another shape: {_SHAPES}; or save the table as CSV")
    keys = _keys(rows, name)
    text = _as_csv(keys, _text_columns(rows, keys))
    return Conversion("JSON", text, lambda line: f"record {max(line - 1, 1)}")


def _is_one_record(line: bytes, is_alone: bool) -> bool:
    """Whether a first line is a record, and not a whole table that has no line breaks."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return line.rstrip().endswith(b"}")  # a damaged one
    if all(isinstance(value, list | dict) for value in record.values()):
        return False
    has_rows = any(isinstance(value, list) for value in record.values()) and count_usual(record) < 2
    return not (is_alone and (has_rows or all(map(str.isdigit, record))))


def convert_json(
    text: bytes,
    name: str,
    find_roles: RoleFinder | None = None,
    are_groups: GroupTest | None = None,
) -> Conversion | None:
    """The records as a table, or `None` if the text is not JSON."""
    start = _START.match(text)
    if not start:
        return None
    lines = list(itertools.islice(_lines(text), 2))
    if not start[1] and _is_one_record(lines[0][1], is_alone=len(lines) == 1):
        return _convert_lines(text, name, find_roles)
    try:
        document = json.loads(re.sub(rb"(?m)^" + _REMARK, b"", text))
    except (ValueError, RecursionError) as error:
        raise ReadError(f"{name} is damaged JSON: {reason(error)}") from None
    try:
        if isinstance(document, dict):
            document = _as_rows(document, name, find_roles, are_groups)
    except InputError:
        raise
    except (TypeError, ValueError, RecursionError):
        raise ReadError(f"{name} is JSON whose lists are not all of one length") from None
    return _convert_rows(document, name)
