"""Groups of entries that share a column."""

from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.checks import as_indices
from scmc_torch.errors import InputError

_FEW_PAIRS = 4096
"""Up to about so many, comparing all pairs at once is quicker than a step for each member."""


def repeats(members: Tensor) -> Tensor:
    """For `[K, m]` members, which ones appear earlier in their group too."""
    if members.shape[0] * members.numel() <= _FEW_PAIRS:
        return (members.T[:, :, None] == members.T[:, None]).tril_(-1).any(2).T
    found = torch.zeros_like(members, dtype=torch.bool)
    for gap in range(1, len(members)):
        found[gap:] |= members[gap:] == members[:-gap]
    return found


def has_repeats(members: Tensor) -> bool:
    """Whether any group among `[K, m]` members holds someone twice."""
    if members.shape[1] == 1:
        return len(set(members.flatten().tolist())) < members.shape[0]
    return bool(repeats(members).any())


def check_size(size: int, largest: int) -> None:
    if size > largest:
        raise InputError(
            f"a group has {size} members, but this model answers for at most {largest}; "
            f"fit with group_size={size} (--group-size {size})"
        )


class Groups:
    """m groups, each of K rows in one column.

    Args:
        rows: `[m, K]` row indices.
        cols: `[m]` column indices.
        sizes: `[m]` numbers of members, for a batch of mixed sizes. Group i is then
            `rows[i, :sizes[i]]`, and the rest of its row is ignored.
    """

    def __init__(self, rows: Any, cols: Any, sizes: Any = None) -> None:
        self.rows = as_indices(rows, "rows")
        self.cols = as_indices(cols, "cols").to(self.rows.device)
        self.sizes = None if sizes is None else as_indices(sizes, "sizes").to(self.rows.device)
        if self.rows.ndim != 2 or self.size == 0 or self.cols.shape != self.rows.shape[:1]:
            raise InputError(
                f"groups need rows of shape [m, K] and cols of shape [m], "
                f"got {list(self.rows.shape)} and {list(self.cols.shape)}"
            )
        if self.sizes is not None and (
            self.sizes.shape != self.cols.shape
            or ((self.sizes < 1) | (self.sizes > self.size)).any()
        ):
            raise InputError(f"sizes must be {len(self)} numbers between 1 and {self.size}")

    @property
    def size(self) -> int:
        """K, the size of the largest group."""
        return self.rows.shape[1]

    @property
    def present(self) -> Tensor:
        """`[m, K]`: which places hold a member."""
        if self.sizes is None:
            return torch.ones_like(self.rows, dtype=torch.bool)
        return torch.arange(self.size, device=self.rows.device) < self.sizes[:, None]

    def entries(self) -> tuple[Tensor, Tensor]:
        """Rows and columns of all m·K places, group by group."""
        return self.rows.reshape(-1), self.cols[:, None].expand_as(self.rows).reshape(-1)

    def to(self, device: torch.device | str) -> "Groups":
        return Groups(self.rows.to(device), self.cols, self.sizes)

    def __getitem__(self, index: Any) -> "Groups":
        index = [index] if isinstance(index, int) else index
        sizes = None if self.sizes is None else self.sizes[index]
        return Groups(self.rows[index], self.cols[index], sizes)

    def __len__(self) -> int:
        return self.cols.shape[0]

    def __repr__(self) -> str:
        return f"Groups({len(self):,} of {'' if self.sizes is None else 'up to '}{self.size})"
