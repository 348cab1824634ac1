"""What a layer keeps so that it can calibrate again without training."""

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch.calibration.known_cells import KnownEvidence
from scmc_torch.splits.pool import Pool
from scmc_torch.splits.tuning import TUNING, Tuning

__all__ = ["Record", "SetAside"]


class SetAside(BufferModule):
    """The pool, and what was decided or learned from it at the fit.

    Attributes:
        rare: `[n_cols]` flags of the columns where groups of K use single entries, if any do.
        known: The groups that were known in advance, if any.
        out_of_fold: `[p, 1 + d]` outputs for the pool's entries, if the served model has seen
            them. Each was made by a model that had not.
        tuning: The numbers by which anything further is decided.
    """

    saved = ("pool", "rare", "known", "out_of_fold", "tuning")

    def __init__(
        self,
        pool: Pool,
        rare: Tensor | None,
        known: KnownEvidence | None,
        out_of_fold: Tensor | None = None,
        tuning: Tuning = TUNING,
    ) -> None:
        super().__init__()
        self.tuning = tuning
        self.out_of_fold = (
            None if out_of_fold is None else expect(out_of_fold, "out_of_fold", len(pool), None)
        )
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
