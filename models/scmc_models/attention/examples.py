"""Training examples for `attention`, each read from a factorization that never saw its rating."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_models.attention.neighbours import CHUNK, Neighbourhood, Reading
from scmc_models.factorization.inner import Factorizer
from scmc_models.shared.activity import has_structure
from scmc_models.shared.distribution import LevelDistribution
from scmc_torch._internal import generator
from scmc_torch.data import Ratings

__all__ = ["Examples", "cross_fit"]

MAX_EXAMPLES = 300_000
"""A memory budget, of about 300 MiB. More ratings only make the factorization better."""
PATTERN_RANK = 48
"""Directions that say who rated what. On slices of MovieLens' training parts, 16 neighbours that
are found by these predict better than 32 found by `mf`'s usual 16 directions. A random
pattern, such as Davis', gets none: they would be noise, and most of a prediction's cost."""


class Examples(NamedTuple):
    """`[n]` entries in the order of their keys, their standardised ratings, and their readings."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    reading: Reading

    def to(self, device: torch.device) -> "Examples":
        reading = Reading(*(part.to(device) for part in self.reading))
        return Examples(self.rows.to(device), self.cols.to(device), self.values.to(device), reading)

    def take(self, index: Tensor) -> "Examples":
        reading = Reading(*(part.index_select(0, index) for part in self.reading))
        return Examples(self.rows[index], self.cols[index], self.values[index], reading)


@torch.no_grad()
def cross_fit(
    factorizer: Factorizer,
    ratings: Ratings,
    levels: LevelDistribution,
    n_folds: int,
    n_neighbours: int,
) -> Examples:
    """Hold out each fold in turn and read its entries from the rest, on the CPU.

    The first fold also fits `levels`, and settles the factorizer's sweeps and `pattern_rank`.
    """
    order = torch.randperm(len(ratings), generator=generator(0, "folds"))[:MAX_EXAMPLES]
    chosen = order.sort().values
    readings: list[Tensor] = []
    for number, fold in enumerate(order.split(math.ceil(len(ratings) / n_folds))):
        is_held = torch.zeros(len(ratings), dtype=torch.bool).index_fill_(0, fold, True)
        held = ratings.subset(is_held)
        rest = ratings.subset(~is_held) if len(ratings) > 1 else ratings
        if number == 0:
            structured = has_structure(rest, held)
            factorizer.options["pattern_rank"] = PATTERN_RANK if structured else 0
        factorization, matrix, error = factorizer.fit(rest, None if number else held)
        if number == 0:
            levels.fit(ratings, factorization, error)
        found = Neighbourhood(factorization, n_neighbours)
        found.fill(matrix, levels)
        places = torch.searchsorted(chosen, fold.sort().values)
        unit = levels.typical_error.to("cpu", torch.float32)
        for chunk in torch.arange(len(held)).split(CHUNK):
            reading = found(held.rows[chunk], held.cols[chunk], unit)
            reading = reading._replace(tokens=reading.tokens.half())
            readings = readings or [x.new_empty(len(chosen), *x.shape[1:]) for x in reading]
            for whole, part in zip(readings, reading, strict=True):
                whole[places[chunk]] = part
    values = factorization.standardise(ratings.values[chosen]).float()
    return Examples(ratings.rows[chosen], ratings.cols[chosen], values, Reading(*readings))
