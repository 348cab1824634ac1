"""The processes that share a job. One alone is a share of one, and sends nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["Processes", "processes"]


class Processes(NamedTuple):
    """This process's `rank` among `size`, which must all make the same calls in the same order.

    Attributes:
        device: Where they can add up tensors, if not wherever a tensor is.
    """

    rank: int = 0
    size: int = 1
    device: torch.device | None = None

    def total(self, part: Tensor) -> Tensor:
        """The sum of every process's tensor. It may overwrite `part`."""
        if self.size == 1:
            return part
        total = part.to(self.device or part.device).contiguous()
        torch.distributed.all_reduce(total)
        return total.to(part.device)

    def joined(self, part: Tensor) -> Tensor:
        """Every process's `[n]` tensor, end to end. The lengths may differ."""
        if self.size == 1:
            return part
        lengths = part.new_zeros(self.size, dtype=torch.long)
        lengths[self.rank] = len(part)
        lengths = self.total(lengths)
        whole = part.new_zeros(int(lengths.sum()))
        whole.split(lengths.tolist())[self.rank].copy_(part)
        return self.total(whole)

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """Inside the block, these are the `processes()` of this thread."""
        token = _SHARING.set(self)
        try:
            yield
        finally:
            _SHARING.reset(token)


_SHARING: ContextVar[Processes] = ContextVar("processes")


def processes() -> Processes:
    """Those that share the passes over the ratings: this one alone, unless some are `sharing`."""
    return _SHARING.get(Processes())
