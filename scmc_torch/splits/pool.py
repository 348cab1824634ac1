"""The ratings that are set aside before training, to be cut into groups afterwards."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch._internal.checks import check_count, check_range
from scmc_torch._internal.processes import Processes
from scmc_torch.errors import InputError

__all__ = ["Cut", "Pool"]


class Pool(BufferModule):
    """p ratings that no model or rule has seen, and the chances with which they were chosen.

    A rate λ gives an entry a chance in proportion to min(1, λ · w* · odds). Thinning the pool from
    its own rate to a lower one gives the same law as drawing it at the lower rate.

    Attributes:
        rows: `[p]` row indices.
        cols: `[p]` column indices, in increasing order.
        values: `[p]` ratings.
        seed: Keys every draw that is made from the pool.
        log_rate: `[n_cols]` log λ of the draw, or `None` if all ratings had the same chance.
        log_group_rate: `[n_cols]` the highest log λ that groups are cut at.
        expected: `[n_cols]` numbers of entries at that rate, as training counts predict them.
        log_keep: `[p]` log chances of a further thinning, which undoes a selection bias.
        kept_share: `[n_cols]` shares that it keeps, as training ratings predict them.
        n_groups: The most groups to draw for random queries, if the caller named a number.
        folds: `[p]` the fold of each, if they were forecast by folds.
    """

    saved = (
        "rows",
        "cols",
        "values",
        "seed",
        "log_rate",
        "log_group_rate",
        "expected",
        "log_keep",
        "kept_share",
        "n_groups",
        "folds",
    )

    def __init__(
        self,
        rows: Tensor,
        cols: Tensor,
        values: Tensor,
        seed: Tensor,
        log_rate: Tensor | None,
        log_group_rate: Tensor,
        expected: Tensor,
        log_keep: Tensor | None = None,
        kept_share: Tensor | None = None,
        n_groups: int | None = None,
        folds: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.rows = expect(rows, "rows", None, dtype=torch.long)
        self.cols = expect(cols, "cols", len(rows), dtype=torch.long)
        self.values = expect(values, "values", len(rows))
        self.seed = expect(seed, "seed", dtype=torch.long)
        self.expected = expect(expected, "expected", None)
        n_cols = len(expected)
        self.log_rate = None if log_rate is None else expect(log_rate, "log_rate", n_cols)
        self.log_group_rate = expect(log_group_rate, "log_group_rate", n_cols)
        self.log_keep = None if log_keep is None else expect(log_keep, "log_keep", len(rows))
        self.kept_share = None if kept_share is None else expect(kept_share, "kept_share", n_cols)
        self.n_groups = None if n_groups is None else check_count(n_groups, "n_groups")
        self.folds = None if folds is None else expect(folds, "folds", len(rows), dtype=torch.uint8)
        check_range(cols, n_cols, "the pool's columns")
        if (cols[1:] < cols[:-1]).any():
            raise InputError("the pool must be sorted by column")

    def replace(self, **changes: Any) -> "Pool":
        """A pool with other values for some of the fields."""
        fields: dict[str, Any] = {name: getattr(self, name) for name in self.saved}
        return Pool(**fields | changes)

    @contextmanager
    def shared_out(self, among: Processes) -> Iterator[None]:
        """Inside the block the pool is not to be used, and each process keeps only a part of it."""
        names = ("rows", "cols", "values") if among.size > 1 else ()
        for name in names:
            setattr(self, name, getattr(self, name).tensor_split(among.size)[among.rank].clone())
        yield
        for name in names:
            setattr(self, name, among.joined(getattr(self, name)))

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Pool({len(self):,} ratings)"


class Cut(BufferModule):
    """n groups of k pool entries, and what their weights need to know of the draw.

    Attributes:
        rows: `[n, k]` row indices.
        cols: `[n]` column indices.
        values: `[n, k]` ratings.
        eligible: `[n_cols]` numbers of entries that the groups were drawn from, or `None` for
            groups that were set aside whole.
        log_rate: `[n_cols]` log λ that the pool was thinned to, as in `Pool`.
    """

    saved = ("rows", "cols", "values", "eligible", "log_rate")

    def __init__(
        self,
        rows: Tensor,
        cols: Tensor,
        values: Tensor,
        eligible: Tensor | None,
        log_rate: Tensor | None,
    ) -> None:
        super().__init__()
        self.rows = expect(rows, "rows", None, None, dtype=torch.long)
        self.cols = expect(cols, "cols", len(rows), dtype=torch.long)
        self.values = expect(values, "values", *rows.shape)
        self.eligible = (
            None if eligible is None else expect(eligible, "eligible", None, dtype=torch.long)
        )
        self.log_rate = None if log_rate is None else expect(log_rate, "log_rate", None)

    def take(self, chosen: Tensor) -> "Cut":
        """Some of the groups. The others weigh nothing, but they were part of the draw."""
        return Cut(
            self.rows[chosen], self.cols[chosen], self.values[chosen], self.eligible, self.log_rate
        )

    def __len__(self) -> int:
        return len(self.cols)
