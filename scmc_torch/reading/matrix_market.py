"""Matrix Market files, which SciPy parses. Rows are users, and ids count from 1 as in the file."""

import io
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from scmc_torch import limits
from scmc_torch.data.advice import option
from scmc_torch.data.worded import matches
from scmc_torch.errors import LimitError, ReadError
from scmc_torch.reading.choices import Choices, Entries
from scmc_torch.reading.source import quote_line, reason

_HEAD = re.compile(rb"(?:[ \t]*(?:%[^\n]*)?\n)*[^\n]*\n?")  # comments, and the line of sizes
_VALUES = {
    "real": r"(?:-?(?:\d+\.?\d*|\.\d+)(?:[eE]-?\d+)?|(?i:nan))",
    "integer": r"-?\d+",
    "pattern": "",
}
_VALUES |= {"double": _VALUES["real"], "unsigned-integer": r"\d+"}


def _check_rows(text: bytes, name: str, layout: str, kind: str) -> None:
    """SciPy stops at the first character that it does not expect, and would read `4,5` as 4."""
    if kind not in _VALUES:
        raise ReadError(f"{name} holds {kind} values, which are no ratings")
    cells = [r"\d+", r"\d+"] * (layout == "coordinate") + [_VALUES[kind]] * (kind != "pattern")
    row = r"[ \t]*(?:" + r"[ \t]+".join(cells) + r"[ \t]*)?"
    head = _HEAD.match(text)
    start = head.end() if head else 0
    lines = pc.split_pattern(pa.array([text[start:]], pa.large_binary()), b"\n").values
    if not (valid := matches(lines, row)).all():
        line = quote_line(text, text.count(b"\n", 0, start) + 1 + int(valid.argmin()))
        raise ReadError(f"{name}, {line}: this is no row of a {kind} {layout} matrix")


def matrix_market_entries(text: bytes, name: str, choices: Choices) -> Entries:
    """Every stored entry. Repeats are not summed."""
    import scipy.io

    for role, column in (choices.columns | {"time": choices.time}).items():
        if column is not None and column is not False:
            raise ReadError(f"{name} is a Matrix Market file, so {option(role)} does not apply")
    # Not every version of SciPy takes a plus sign.
    text = re.sub(rb"\+(?<=[\seE]\+)(?=[\d.])", b"", text.removesuffix(b"\n") + b"\n")
    try:
        n_rows, n_cols, n_entries, layout, kind, _ = scipy.io.mminfo(io.BytesIO(text))
        if max(n_rows, n_cols) > limits.MAX_IDS:
            raise LimitError(f"{name}: users and items are limited to {limits.MAX_IDS:,} each")
        n_entries = n_entries if layout == "coordinate" else n_rows * n_cols
        if not 0 < n_entries <= 2 * len(text):  # SciPy would allocate them before looking
            raise ReadError(f"{name} states {n_entries:,} entries, which it cannot hold")
        _check_rows(text, name, layout, kind)
        matrix = scipy.io.mmread(io.BytesIO(text))
    except (ReadError, LimitError):
        raise
    except (ValueError, OverflowError, IndexError) as error:
        raise ReadError(f"{name} is a damaged Matrix Market file: {reason(error)}") from None
    if isinstance(matrix, np.ndarray):
        rows, cols = np.indices(matrix.shape).reshape(2, -1)
        values = matrix.ravel()
    else:
        rows, cols, values = matrix.row, matrix.col, matrix.data
    users = pd.RangeIndex(1, n_rows + 1), rows
    items = pd.RangeIndex(1, n_cols + 1), cols
    return Entries(users, items, choices.missing.blank_out(values.astype(np.float64, copy=False)))
