"""The sampling process on a tiny matrix, step by step, with no formula from the library."""

import itertools
import math
from collections import defaultdict
from functools import cache

import numpy as np


class Process:
    """The chance of each step, summed over every way that it can happen. Cells are (row, col)."""

    def __init__(self, w, w_star, q, size):
        self.w_star, self.q, self.size = w_star, q, size
        self.cells = frozenset(np.ndindex(w.shape))
        self.w = {cell: float(w[cell]) for cell in self.cells}  # which is quicker to read
        self.observed = cache(self._observed)

    def _observed(self, cells):
        total = 0 if cells else 1
        never_drawn = sum(self.w[cell] for cell in self.cells - cells)
        for last in cells:
            total += self.observed(cells - {last}) * self.w[last] / (never_drawn + self.w[last])
        return total

    def asked(self, group, observed):
        missing = [cell for cell in self.cells - observed if self.w_star[cell] > 0]
        urn = [a for a in missing if sum(a[1] == b[1] for b in missing) >= self.size]
        chance = 1
        for cell in group:
            if cell not in urn:
                return 0
            chance *= self.w_star[cell] / sum(self.w_star[other] for other in urn)
            urn = [other for other in urn if other[1] == cell[1] and other != cell]
        return chance

    def split(self, groups, eligible):
        """The paper's algorithm: prune each column at random, then draw groups one by one."""
        columns = defaultdict(list)
        for cell in eligible:
            columns[cell[1]].append(cell)
        prunings = [itertools.combinations(c, len(c) % self.size) for c in columns.values()]
        chances = []
        for pruned in itertools.product(*prunings):
            left, chance = set(eligible).difference(*pruned), 1
            for group in groups:
                urn = left
                for cell in group:
                    chance *= (cell in urn) / max(len(urn), 1)
                    left = left - {cell}
                    urn = {other for other in left if other[1] == cell[1]}
            chances.append(chance)
        return sum(chances) / len(chances)

    def joint(self, groups, query, train, marked):
        """The chance of it all, where `marked` are the eligible training entries."""
        calibration = frozenset(itertools.chain(*groups))
        observed, eligible = train | calibration, marked | calibration
        marks = math.prod(self.q[c] if c in eligible else 1 - self.q[c] for c in observed)
        steps = self.observed(observed), self.split(groups, eligible), self.asked(query, observed)
        return marks * math.prod(steps)
