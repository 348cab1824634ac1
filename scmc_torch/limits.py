"""Stated limits. Input past one of them is refused before any long work starts."""

from scmc_torch.errors import LimitError

MAX_GROUP_SIZE = 100
MAX_IDS = 200_000_000
"""Users, or items."""
MAX_DENSE_ENTRIES = 250_000_000
"""Cells of any users × items array: a dense input, a wide table, dense weights."""
MAX_SCANNED_ENTRIES = 20_000_000_000
"""Cells of a matrix whose weights can only be summed by visiting each one."""
MAX_LINE_BYTES = 16 * 2**20
MAX_UNPACKED_BYTES = 8 * 2**30


def check_dense(shape: tuple[int, int], what: str, limit: int = MAX_DENSE_ENTRIES) -> None:
    """Refuse a job that would visit or hold more than `limit` cells."""
    if shape[0] * shape[1] > limit:
        raise LimitError(
            f"{what} is limited to {limit:,} cells, but {shape[0]:,} × {shape[1]:,} "
            f"is {shape[0] * shape[1]:,}"
        )
