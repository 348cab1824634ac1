"""Drawing members by `w*` from the missing entries of a column."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_torch._internal.buffers import BufferModule, gather
from scmc_torch._internal.randomness import generator, keyed_uniform, scramble
from scmc_torch.data.groups import Groups, repeats
from scmc_torch.data.pattern import Pattern, entry_keys
from scmc_torch.weights.base import BLOCK
from scmc_torch.weights.forms import ProductWeights
from scmc_torch.weights.sampling_model import SamplingModel

__all__ = ["MemberSampler"]


class MemberSampler(BufferModule):
    """Extends groups by weighted sampling without replacement, as a function of a key.

    When `w*` is a product, the missing entries are laid along a line of integers, each as long
    as its row's weight, and a member costs a few binary searches. Otherwise it costs one pass
    over the column.
    """

    def __init__(self, pattern: Pattern, design: SamplingModel) -> None:
        super().__init__()
        self.pattern, self.design = pattern, design
        self.on_line = False
        test, resolution = design.test, min(2**40, 2**62 // (pattern.n_rows * pattern.n_cols))
        if isinstance(test, ProductWeights) and (design.level is not None or resolution > 2**24):
            self.on_line = True
            self.lengths = (test.row / test.row.max() * resolution).ceil().long()
            self.edges = pad(self.lengths.cumsum(0), (1, 0))
            self.skipped = pattern.keys.new_zeros(len(pattern.keys) + 1)
            self.gaps = torch.empty_like(pattern.keys)
            for start in range(0, len(pattern.keys), BLOCK // 4):
                self._lay_out(start, pattern.keys[start : start + BLOCK // 4])
            every = torch.arange(pattern.n_cols + 1, device=self.edges.device)
            self.firsts = self._place(torch.zeros_like(every), every)
            self.allowed = self.lengths.nonzero()[:, 0]

    def _lay_out(self, start: int, keys: Tensor) -> None:
        """For observed entries: the length cut out before each, and where it leaves a gap."""
        cols = keys // self.pattern.n_rows
        rows = keys.sub(cols, alpha=self.pattern.n_rows)
        skipped = self.skipped[start : start + len(keys) + 1]
        skipped[1:] = gather(self.lengths, rows).cumsum(0) + skipped[0]
        place = cols.mul_(self.edges[-1]).add_(gather(self.edges, rows))
        self.gaps[start : start + len(keys)] = place.sub_(skipped[:-1])

    def forward(self, members: Tensor, cols: Tensor, keys: Tensor, size: int) -> Tensor:
        """`[size, m]` members that begin with the `[k, m]` given ones.

        A column with too few missing entries gets arbitrary rows, which the caller must ignore.
        """
        if self.on_line:
            draw = self._from_line if self.design.level is None else self._by_trial
            return draw(members, cols, keys, size)
        width = max(1, BLOCK // self.pattern.n_rows)
        parts = zip(members.split(width, 1), cols.split(width), keys.split(width), strict=True)
        return torch.cat([self._from_race(*part, size) for part in parts], 1)

    def _by_trial(self, members: Tensor, cols: Tensor, keys: Tensor, size: int) -> Tensor:
        """For equally likely rows: a blind guess, and the line where that hits a taken entry.

        A guess that hits nothing is uniform over the valid draws, so the law is the same.
        """
        turns = torch.arange(len(members), size, device=cols.device)[:, None]
        guess = gather(
            self.allowed, (keyed_uniform(keys + size + turns) * len(self.allowed)).long()
        )
        filled = torch.cat([members, guess])
        taken = self.pattern.contains(guess, cols).any(0) | repeats(filled).any(0)
        if cols.device.type != "cpu":  # picking out the failures would wait for the device
            return self._from_line(members, cols, keys, size).where(taken, filled)
        at = taken.nonzero()[:, 0]
        if len(at):
            filled[:, at] = self._from_line(members[:, at], cols[at], keys[at], size)
        return filled

    def _place(self, rows: Tensor, cols: Tensor) -> Tensor:
        keys = entry_keys(rows, cols, self.pattern.n_rows).contiguous()
        before = torch.searchsorted(self.pattern.keys, keys)
        return cols * self.edges[-1] + gather(self.edges, rows) - gather(self.skipped, before)

    def _from_line(self, members: Tensor, cols: Tensor, keys: Tensor, size: int) -> Tensor:
        first, end = gather(self.firsts, cols), gather(self.firsts[1:], cols)
        places = self._place(members, cols)
        for turn in range(len(members), size):
            ordered, order = places.sort(0)
            lengths = gather(self.lengths, members).gather(0, order)
            room = end - first - lengths.sum(0)
            point = first + torch.minimum((keyed_uniform(keys + turn) * room).long(), room - 1)
            point += (lengths * (ordered - lengths.cumsum(0) + lengths <= point)).sum(0)
            skipped = gather(self.skipped, torch.searchsorted(self.gaps, point, right=True))
            offset = cols * self.edges[-1] - skipped
            row = torch.searchsorted(self.edges, point - offset, right=True) - 1
            row = row.clamp_(0, self.pattern.n_rows - 1)
            members = torch.cat([members, row[None]])
            places = torch.cat([places, (offset + gather(self.edges, row))[None]])
        return members

    def _from_race(self, members: Tensor, cols: Tensor, keys: Tensor, size: int) -> Tensor:
        rows = torch.arange(self.pattern.n_rows, device=cols.device)
        weights = self.design.test.columns(cols) * ~self.pattern.contains(rows, cols[:, None])
        speed = weights.scatter_(1, members.T, 0) / -keyed_uniform(keys[:, None] + rows).log_()
        return torch.cat([members, speed.topk(size - len(members)).indices.T])

    def complete(self, members: Tensor, cols: Tensor, seed: Tensor, size: int) -> Tensor:
        """Fill groups up to `size`, by a draw keyed on the seed, the column and the members."""
        if len(members) == size:
            return members
        keys = scramble(scramble(members + seed).sum(0) + scramble(cols - seed))
        return self(members, cols, keys, size)

    def draw(self, count: int, size: int, seed: int | None) -> Groups:
        """Independent test groups from the paper's model: a column by its mass, then members."""
        random, design = generator(seed, "test groups"), self.design
        design.check_askable(size)
        edges = (design.mass * (design.count >= size)).cumsum(0)
        keys = torch.randint(2**62, (count,), generator=random, device="cpu").to(edges.device)
        cols = torch.searchsorted(edges, keyed_uniform(keys - 1) * edges[-1])
        return Groups(self(cols.new_empty(0, count), cols, keys, size).T.contiguous(), cols)
