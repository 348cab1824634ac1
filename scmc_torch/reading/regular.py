"""The fast way through a large, clean table of ratings, in which every line is one whole row.

Whatever it cannot vouch for is left to the general way in `grid`.
"""

import os
import re
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from scmc_torch.data.columns import ROLES
from scmc_torch.data.ids import PLAIN_INTEGER
from scmc_torch.data.worded import matches
from scmc_torch.errors import ReadError
from scmc_torch.reading.cells import Cells
from scmc_torch.reading.grid import SPACES
from scmc_torch.reading.source import line_offset
from scmc_torch.reading.table import Table

_BLOCK = 2**22  # bytes that a thread parses at a time; a memory budget
_MAX_WIDTH = 1000  # columns; a judgement that a wider table is no long one
_MAX_THREADS = 8  # a judgement, since each holds a block


def _plainly_quoted(block: bytes, sep: str) -> bool:
    """Whether every quote is as RFC 4180 has it, and closes on the line where it opens."""
    mark = f"\\x{ord(sep):02x}"
    cell = f'(?:"(?:[^"\\n]|"")*"|[^"\\n{mark}]*)'
    return bool(matches(pa.array([block], pa.large_binary()), f"{cell}(?:[\\n{mark}]{cell})*")[0])


def _may_lose_a_character(block: bytes) -> bool:
    """Whether a cell might be like `007`, `-0`, `+7` or `0x1F`, which Arrow reads as integers."""
    whole = np.frombuffer(block, np.uint8)
    digits = whole - ord("0")
    padded = (digits[1:-1] == 0) & (digits[2:] < 10) & (digits[:-2] > 9)
    if (whole[np.flatnonzero(padded)] != ord(".")).any():  # the zeros in `3.05` are harmless
        return True
    # Looking for one byte is many times faster than looking for a pattern, so it goes first.
    return bool(
        re.match(rb"0\d", block)
        or b"+" in block
        or (b"-" in block and re.search(rb"-0(?!\.\d)", block))
        or (b"x" in block and b"0x" in block)
        or (b"X" in block and b"0X" in block)
    )


def _parse(
    block: bytes, sep: str, width: int, types: dict[str, pa.DataType], decimal: str
) -> pa.Table:
    return pyarrow.csv.read_csv(
        pa.py_buffer(block),
        pyarrow.csv.ReadOptions(
            column_names=list(map(str, range(width))), use_threads=False, block_size=len(block) + 1
        ),
        pyarrow.csv.ParseOptions(
            delimiter=sep, quote_char='"' if b'"' in block else False, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            check_utf8=False,
            null_values=[],
            decimal_point=decimal,
        ),
    )


def _read_block(
    span: slice, table: Table, types: dict[str, pa.DataType], decimal: str
) -> list[pa.Array] | None:
    """The columns of some whole lines: in the types asked for if that is exact, or else as text.

    The first two of `types` are those of the ids.
    """
    block = table.text[span]
    sep = table.sep
    if len(sep.encode()) > 1:
        if b'"' in block or b"\x1f" in block:
            return None
        block = block.replace(sep.encode(), b"\x1f")
        sep = "\x1f"
    if sep == SPACES and b"\t" in block:
        return None
    if b'"' in block and not _plainly_quoted(block, sep):
        return None
    texts = dict.fromkeys(types, pa.string())
    integer_ids = [key for key in list(types)[:2] if pa.types.is_integer(types[key])]
    if integer_ids and _may_lose_a_character(block):
        types = types | dict.fromkeys(integer_ids, pa.string())
    for attempt in (types, texts):
        try:
            columns = _parse(block, sep, len(table.names), attempt, decimal).columns
        except pa.ArrowInvalid:
            continue
        return [column.chunk(0) for column in columns]
    return None


def _spans(text: bytes, start: int) -> list[slice]:
    tail = text[-1024:]
    end = len(text) - len(tail) + len(tail.rstrip(b"\n"))
    spans = []
    while start < end:
        stop = text.find(b"\n", start + _BLOCK, end) + 1 or end
        spans.append(slice(start, stop))
        start = stop
    return spans


def _id_type(sample: pa.Array) -> pa.DataType:
    if not matches(sample, PLAIN_INTEGER.pattern).all():
        return pa.string()
    return pa.int32() if matches(sample, r"-?\d{1,8}").all() else pa.int64()


def _time_type(sample: pa.Array) -> pa.DataType:
    day, clock = r"\d{4}-\d\d-\d\d", r"[ T]\d\d:\d\d(?::\d\d)?"
    patterns = {
        r"\d{1,9}|[12]\d{9}": pa.uint32(),  # Unix times, in half the memory
        r"\d{1,18}": pa.int64(),
        r"\d+(?:\.\d+)?": pa.float64(),
        f"{day}(?:{clock})?": pa.timestamp("s"),
        rf"{day}{clock}(?:Z|[-+]\d\d:?\d\d)": pa.timestamp("s", "UTC"),
    }
    fitting = (kind for pattern, kind in patterns.items() if matches(sample[:100], pattern).all())
    return next(fitting, pa.string())


def _joined(
    chunks: tuple[pa.Array, ...], role: str, pool: Executor, threads: int
) -> pa.ChunkedArray:
    """One column. If some blocks came as text, the others go back to being text."""
    if all(chunk.type != pa.string() for chunk in chunks):
        return pa.chunked_array(chunks)
    texts = [chunk.cast(pa.string()) for chunk in chunks]
    if role == "time":  # which seldom repeat, so that hashing them would gain nothing
        return pa.chunked_array(texts)
    # Hashing the texts takes longer than parsing them, so each thread takes a stretch.
    step = -(-len(chunks) // threads)
    stretches = (pa.chunked_array(texts[at : at + step]) for at in range(0, len(texts), step))
    encoded = [part.combine_chunks() for part in pool.map(pc.dictionary_encode, stretches)]
    return pa.chunked_array(encoded).unify_dictionaries()


def regular_columns(table: Table, found: dict[str, int]) -> dict[str, Cells] | None:
    """The cells of each role's column, or `None` if the text is not regular."""
    sample = table.sample
    decimal = table.decimal
    spans = _spans(table.text, line_offset(table.text, table.first_line))
    if not sample or sample.lines[-1] >= table.first_line + len(sample):
        return None
    if not spans or len(table.names) > _MAX_WIDTH:
        return None
    users, items, ratings = (sample.column(found[role]) for role in ROLES)
    # What `1.250` means depends on the other cells, so beside commas it must stay text.
    commas = decimal is None and matches(ratings, ".*,.*").any()
    kinds = {"user": _id_type(users), "item": _id_type(items)}
    kinds["rating"] = pa.string() if commas else pa.float64()
    if "time" in found:
        kinds["time"] = _time_type(sample.column(found["time"]))
    types = {str(found[role]): kind for role, kind in kinds.items()}
    read = partial(_read_block, table=table, types=types, decimal=decimal or ".")
    threads = min(len(spans), os.cpu_count() or 1, _MAX_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        blocks = []
        for block in pool.map(read, spans):
            if block is None:
                pool.shutdown(cancel_futures=True)
                return None
            blocks.append(block)
        by_role = zip(kinds, zip(*blocks, strict=True), strict=True)
        columns = {role: _joined(chunks, role, pool, threads) for role, chunks in by_role}

    def error(row: int, problem: str) -> ReadError:
        return table.error(table.first_line + row, problem)

    return {role: Cells(column, error) for role, column in columns.items()}
