"""Stated limits. Input past one of them is refused before any long work starts.

Each is a judgement: well above what real data needs, and below where a mistaken or hostile input
would exhaust a machine's memory or time.
"""

from scmc_torch.errors import LimitError

__all__ = [
    "MAX_COLUMNS",
    "MAX_DENSE_ENTRIES",
    "MAX_DRAWS",
    "MAX_FEATURE_COLUMNS",
    "MAX_GROUP_SIZE",
    "MAX_IDS",
    "MAX_LINE_BYTES",
    "MAX_PACKING_RATIO",
    "MAX_REPEATS",
    "MAX_SCANNED_ENTRIES",
    "MAX_SHEET_CELLS",
    "MAX_UNPACKED_BYTES",
    "SMALL_FILE_BYTES",
    "check_dense",
    "check_unpacked",
]

MAX_GROUP_SIZE = 100
MAX_IDS = 200_000_000
"""Users, or items."""
MAX_DENSE_ENTRIES = 250_000_000
"""Cells of any users × items array: a dense input, a wide table, dense weights."""
MAX_SCANNED_ENTRIES = 20_000_000_000
"""Cells of a matrix whose weights can only be summed by visiting each one."""
MAX_DRAWS = 1_000_000_000
"""Random groups, or simulated ratings, in one call."""
MAX_REPEATS = 100_000
"""Rounds of an evaluation."""
MAX_LINE_BYTES = 16 * 2**20
MAX_COLUMNS = 1_000_000
MAX_FEATURE_COLUMNS = 10_000
MAX_SHEET_CELLS = 50_000_000
MAX_UNPACKED_BYTES = 8 * 2**30
MAX_PACKING_RATIO = 200
"""How many times its own size a compressed file may unpack to, once past `SMALL_FILE_BYTES`."""
SMALL_FILE_BYTES = 32 * 2**20


def check_dense(shape: tuple[int, int], what: str, limit: int = MAX_DENSE_ENTRIES) -> None:
    """Refuse a job that would visit or hold more than `limit` cells."""
    if shape[0] * shape[1] > limit:
        raise LimitError(
            f"{what} is limited to {limit:,} cells, but {shape[0]:,} × {shape[1]:,} "
            f"is {shape[0] * shape[1]:,}"
        )


def check_unpacked(size: int, packed: int, name: str) -> None:
    """Refuse a file of `packed` bytes that is known to hold at least `size`."""
    if size > MAX_UNPACKED_BYTES:
        raise LimitError(f"{name} holds more than the limit of {MAX_UNPACKED_BYTES:,} bytes")
    if size > max(SMALL_FILE_BYTES, MAX_PACKING_RATIO * packed):
        raise LimitError(
            f"{name} unpacks to more than the limit of {MAX_PACKING_RATIO} times its size: "
            "if you trust it, unpack it first"
        )
