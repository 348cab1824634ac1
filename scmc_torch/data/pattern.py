"""Who rated what, as a set that can be searched on any device."""

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect, gather
from scmc_torch._internal.caching import INDEXING
from scmc_torch.errors import InputError


def entry_keys(rows: Tensor, cols: Tensor, n_rows: int) -> Tensor:
    """One integer for each entry, which orders entries by column and then by row."""
    return torch.add(rows, cols, alpha=n_rows)


def key_entries(keys: Tensor, n_rows: int) -> tuple[Tensor, Tensor]:
    """The rows and columns that `entry_keys` made these keys from."""
    cols = keys // n_rows
    return keys.sub(cols, alpha=n_rows), cols


def check_keys(keys: Tensor, n_rows: int, n_cols: int) -> Tensor:
    expect(keys, "keys", None, dtype=torch.long)
    inside = len(keys) and keys[0] >= 0 and keys[-1] < n_rows * n_cols
    if not inside or (keys[1:] <= keys[:-1]).any():
        raise InputError("keys must increase and lie inside the matrix")
    return keys


def find_keys(keys: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Where each wanted key is among sorted `keys`, and whether it is there at all."""
    at = torch.searchsorted(keys, wanted.contiguous()).clamp_(max=len(keys) - 1)
    return at, gather(keys, at) == wanted


class Pattern(BufferModule):
    """The observed entries, as sorted `entry_keys`."""

    saved = ("keys", "n_rows", "n_cols")

    def __init__(self, keys: Tensor, n_rows: int, n_cols: int) -> None:
        super().__init__()
        self.keys = check_keys(keys, n_rows, n_cols)
        self.n_rows, self.n_cols = n_rows, n_cols
        self._bits: dict[torch.device, Tensor] = {}

    def _make_bitmap(self) -> Tensor | None:
        """One bit a cell, which is ten times faster to search. The first search makes it.

        There is none unless it is about as small as the keys, so that memory follows the ratings
        and not the shape.
        """
        keys = self.keys
        words = self.n_rows * self.n_cols // 64 + 1
        if words > 2 * keys.shape[0]:
            return None
        with INDEXING:
            if keys.device not in self._bits:
                bits = keys.new_zeros(words)
                for block in keys.split(1 << 20):  # whole, the terms would be thrice the keys
                    bits.scatter_add_(0, block >> 6, 1 << (block & 63))
                self._bits = {keys.device: bits}
            return self._bits[keys.device]

    def contains(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Whether each entry is observed. `rows` and `cols` broadcast."""
        keys = entry_keys(rows, cols, self.n_rows)
        bits = self._bits.get(keys.device)
        if bits is None and (bits := self._make_bitmap()) is None:
            return find_keys(self.keys, keys)[1]
        word = gather(bits, keys >> 6)
        return word.bitwise_right_shift_(keys.bitwise_and_(63)).bitwise_and_(1).bool()
