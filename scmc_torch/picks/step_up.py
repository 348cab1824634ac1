"""From p-values to a list: Benjamini and Hochberg's step, kept within what the chances support."""

import math

import torch
from torch import Tensor

__all__ = ["Tally"]

_PILOT_ERROR = 0.02
"""How much too low a pilot may put the rate of a list. A judgement."""
_BINS = 4096
_LEAST_P = 1e-6
"""All p-values are counted in so many bins, evenly in logs from this one up. That makes a bin 0.3%
wide, and no calibration has the million groups that a smaller p-value would take."""
_NUMBERS = ("center", "chance", "p_value")
RATES = [percent / 100 for percent in range(50, 100)]
"""The hit rates of a `curve`: each whole percent at which hits are no fewer than misses."""


def _rates(p_values: Tensor, counts: Tensor, chance_sums: Tensor, n_queries: int) -> Tensor:
    """For rising p-values: the hit rate that can be promised of the list that ends at each.

    The step assumes that the queries are a random draw. If they were chosen for looking good, it
    would promise too much, which their chances then show.
    """
    lengths = counts.cumsum(0)
    by_step = 1 - p_values * n_queries / lengths
    by_chance = chance_sums.cumsum(0) / lengths
    return torch.minimum(by_step, by_chance).nan_to_num(-math.inf)


class Tally:
    """Takes queries a batch at a time, and keeps only those that might be selected.

    Attributes:
        n_weighed: How many queries have been given a p-value.
    """

    def __init__(self, hit_rate: float) -> None:
        self.hit_rate = hit_rate
        self.n_weighed = 0
        self.n_in_pilot: int | None = None
        none = torch.empty(0, dtype=torch.float64, device="cpu")
        self.kept = [dict.fromkeys(("query", "col"), none.long()) | dict.fromkeys(_NUMBERS, none)]
        self.counts, self.chance_sums = torch.zeros(2, _BINS + 1, dtype=torch.float64, device="cpu")
        self.edges = torch.logspace(math.log10(_LEAST_P), 0, _BINS + 1, out=self.counts.clone())

    def add(self, columns: dict[str, Tensor]) -> None:
        """`columns` hold some queries' `query`, `col`, `center`, `chance` and `p_value`."""
        columns = {name: values.cpu() for name, values in columns.items()}
        p_values = columns["p_value"]
        self.n_weighed += len(p_values)
        if self.n_in_pilot is None:
            bins = (
                (1 - p_values.log() / math.log(_LEAST_P)).mul_(_BINS).ceil_().clamp_(min=0).long()
            )
            self.counts += bins.bincount(minlength=_BINS + 1)
            self.chance_sums += bins.bincount(columns["chance"], _BINS + 1)
        possible = (p_values <= 1 - self.hit_rate).nonzero()[:, 0]
        self.kept.append(
            {name: values.index_select(0, possible) for name, values in columns.items()}
        )

    def end_pilot(self) -> float:
        """Let the queries so far stand for all in the `curve`, and return the highest p-value that
        the list might take."""
        self.n_in_pilot = self.n_weighed
        rates = _rates(self.edges, self.counts, self.chance_sums, self.n_weighed)
        return float((self.edges * (rates >= self.hit_rate - _PILOT_ERROR)).max())

    def selected(self) -> dict[str, Tensor]:
        """The columns of the longest list that keeps the hit rate, likeliest first."""
        columns = {name: torch.cat([part[name] for part in self.kept]) for name in self.kept[0]}
        p_values, order = columns["p_value"].sort(stable=True)
        chances = columns["chance"][order]
        rates = _rates(p_values, torch.ones_like(p_values), chances, self.n_weighed)
        ends = (rates >= self.hit_rate - 1e-12).nonzero()
        length = int(ends[-1]) + 1 if len(ends) else 0
        order = order[chances[:length].argsort(descending=True, stable=True)]
        return {name: values[order] for name, values in columns.items()}

    def curve(self) -> tuple[dict[str, list], float | None]:
        """How many each of the `RATES` would select, and the highest rate that selects any."""
        n_counted = self.n_in_pilot or self.n_weighed
        rates = _rates(self.edges, self.counts, self.chance_sums, n_counted)
        lengths = self.counts.cumsum(0) * (self.n_weighed / max(n_counted, 1))
        selected = (lengths * (rates >= rates.new_tensor(RATES)[:, None])).amax(1)
        best = math.floor(100 * max(float(rates.max()), 0)) / 100
        return {"hit_rate": list(RATES), "selected": selected.round().long().tolist()}, best or None
