"""Households, teams or tables that are known before the fit."""

import itertools
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch._internal.checks import check_range, quote
from scmc_torch._internal.randomness import scramble
from scmc_torch.data.groups import repeats
from scmc_torch.data.pattern import entry_keys, find_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.reading.group_frames import as_groups

__all__ = ["KnownGroups"]


def _fingerprints(members: Tensor) -> Tensor:
    """`[m]` hashes of `[k, m]` members, blind to their order and to places that hold −1."""
    return scramble(members).masked_fill_(members < 0, 0).sum(0)


class KnownGroups(BufferModule):
    """G groups of people who choose together.

    Attributes:
        members: `[G, K]` row indices, with −1 past the end of a smaller group.
        n_rows: The number of people.
        names: What the caller calls each group, if anything.
        anchors: `[n_rows]` the row whose draw decides whether a person's rating joins the pool.
            Members share it, so that an item that all of them rated is set aside whole.
    """

    saved = ("members", "n_rows")

    def __init__(self, members: Tensor, n_rows: int) -> None:
        super().__init__()
        self.members = expect(members, "members", None, None, dtype=torch.long)
        self.n_rows = n_rows
        self.names: list[str] | None = None
        present = members >= 0
        check_range(members[present], n_rows, "the members of known groups")
        self.sizes = present.sum(1)
        self.fingerprints, self.by_fingerprint = _fingerprints(members.T).sort(stable=True)

        # Someone who is in several groups goes with the first of them.
        group = present.nonzero()[:, 0]
        first_group = members.new_full((n_rows,), len(members))
        first_group.scatter_reduce_(0, members[present], group, "amin")
        rows = torch.arange(n_rows, device=members.device)
        leaders = members.new_full((len(members) + 1,), n_rows)
        leaders.scatter_reduce_(0, first_group, rows, "amin")
        self.anchors = leaders[first_group].where(first_group < len(members), rows)

    @classmethod
    def from_ids(cls, groups: Any, ratings: Ratings, group_size: int) -> "KnownGroups":
        """From lists of user ids, a dict of such lists by name, or a frame of groups."""
        if ratings.transposed:
            raise InputError("groups are of people, so they cannot be combined with bundles")
        lists, labels = as_groups(groups, ratings.user_ids)
        names = None if labels is None else list(map(str, labels))
        lists = list(lists) if np.iterable(lists) and not isinstance(lists, str) else []
        if not lists or any(isinstance(one, str | bytes) or not np.iterable(one) for one in lists):
            raise InputError(f"groups must be lists of user ids, got {quote(groups)}")
        lists = [list(one) for one in lists]
        sizes = torch.tensor([len(one) for one in lists])

        def called(group: Tensor) -> str:
            return f"group {quote(int(group) if names is None else names[group])}"

        if names is not None and len(set(names)) < len(names):
            raise InputError(f"two groups are called {quote(Counter(names).most_common(1)[0][0])}")
        if not sizes.all():
            raise InputError(f"{called(sizes.argmin())} has no members")
        if (largest := int(sizes.max())) > group_size:
            raise InputError(
                f"{called(sizes.argmax())} has {largest} members, but group_size is {group_size}; "
                f"fit with group_size={largest} (--group-size {largest})"
            )
        present = torch.arange(largest) < sizes[:, None]
        rows = ratings.user_ids.locate(list(itertools.chain.from_iterable(lists)))
        members = torch.full(present.shape, -1).masked_scatter_(present, rows)
        if (repeated := repeats(members.T).T & present).any():
            group, place = repeated.nonzero()[0]
            member = ratings.user_ids.name(members[group, place])
            raise InputError(f"{member} is repeated in {called(group)}")
        known = cls(members, ratings.shape[0])
        known.names = names
        return known

    def find(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """For `[k, m]` members: which known group each is, and whether it is one at all."""
        at, found = find_keys(self.fingerprints, _fingerprints(members))
        return self.by_fingerprint[at], found

    def of_size(self, size: int) -> Tensor:
        """The positions of the distinct groups with so many members."""
        distinct = self.find(self.members.T)[0].unique()
        return distinct[self.sizes[distinct] == size]

    def pairs(self) -> Tensor:
        """`[n, 2]` distinct pairs of people who are in a group together."""
        places = torch.triu_indices(self.members.shape[1], self.members.shape[1], 1)
        pairs = self.members[:, places.T.to(self.members.device)].flatten(0, 1).sort(1).values
        return pairs[pairs[:, 0] >= 0].unique(dim=0)


def rated_by(members: Tensor, rows: Tensor, cols: Tensor, shape: tuple[int, int]) -> Any:
    """A sparse `[G, n_cols]` count of how many of `[G, k]` members have each of some entries."""
    import scipy.sparse  # only fitting needs it, and it is slow to import

    count, size = members.shape
    starts = np.arange(0, count * size + 1, size)
    ones = np.ones(count * size, np.int32)
    membership = scipy.sparse.csr_array(
        (ones, members.flatten().numpy(), starts), (count, shape[0])
    )
    entries = np.ones(len(rows), np.int32), (rows.numpy(), cols.numpy())
    return (membership @ scipy.sparse.csr_array(entries, shape)).tocoo()


def whole_cells(
    members: Tensor, rows: Tensor, cols: Tensor, shape: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """The cells in which all of a group's members have one of some sorted entries.

    Returns:
        `[n]` positions of the groups, and `[n, k]` positions of their entries.
    """
    counts = rated_by(members, rows, cols, shape)
    whole = counts.data == members.shape[1]
    group, col = (torch.from_numpy(index[whole]).long() for index in (counts.row, counts.col))
    order = entry_keys(group, col, len(members)).argsort()
    wanted = entry_keys(members[group[order]], col[order, None], shape[0])
    return group[order], torch.searchsorted(entry_keys(rows, cols, shape[0]), wanted)
