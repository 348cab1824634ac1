"""What a layer keeps so that it can calibrate again without training."""

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch.calibration.known_cells import KnownEvidence
from scmc_torch.splits.pool import Pool

__all__ = ["Record", "SetAside"]


class SetAside(BufferModule):
    """The pool, and what was decided or learned from it at the fit.

    Attributes:
        rare: `[n_cols]` flags of the columns where groups of K use single entries, if any do.
        known: The groups that were known in advance, if any.
    """

    saved = ("pool", "rare", "known")

    def __init__(self, pool: Pool, rare: Tensor | None, known: KnownEvidence | None) -> None:
        super().__init__()
        self.pool = pool
        self.rare = (
            None if rare is None else expect(rare, "rare", len(pool.expected), dtype=torch.bool)
        )
        self.known = known


class Record:
    """Every rating, in the order of the layer's pattern. It stays on the CPU.

    Attributes:
        values: `[n]` ratings.
        withheld: `[n]` flags of those that the completer must never see.
    """

    def __init__(self, values: Tensor, withheld: Tensor) -> None:
        self.values = expect(values, "the ratings", None)
        self.withheld = expect(withheld, "withheld", len(values), dtype=torch.bool)
