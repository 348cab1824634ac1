"""The tuned numbers that shape a fit's answers after training.

A model file keeps them, so that changing one here leaves every saved model's answers alone.
"""

from typing import NamedTuple

from scmc_torch._internal.checks import quote
from scmc_torch.errors import InputError

__all__ = ["TUNING", "Tuning"]


class Tuning(NamedTuple):
    """They trade width against unbounded answers, or time.

    Attributes:
        union_penalty: A region from the union bound, being wider, counts as this much of an
            unbounded one when columns are divided into rich and rare.
        enough_groups: Random queries gain nothing from more groups than this.
        heaviest_pick: An item may be picked if a query about it would hold at most this share of
            all the weight.
        wanted_beyond: A shortlist is made long enough that so many calibration groups should lie
            past the bound.
        fewest_beyond: With fewer expected there, picks get no guarantee.
        most_pick_groups: The number of groups for picks beyond which more are not worth their time.
        rare_averages: 1 if averages on rare items use the errors that members share, and 0 if
            they use the union bound, as files of format 2 do.
    """

    union_penalty: float
    enough_groups: int
    heaviest_pick: float
    wanted_beyond: float
    fewest_beyond: float
    most_pick_groups: int
    rare_averages: int

    def checked(self) -> "Tuning":
        """Refuse what no release could have written."""
        if not all(type(value) in (int, float) and 0 <= value < 1e9 for value in self):
            raise InputError(f"the tuning must be numbers of at least 0, got {quote(self)}")
        return self


TUNING = Tuning(
    union_penalty=0.12,  # judged by the widths and unbounded shares of the `coverage` benchmark
    enough_groups=8000,  # a fit's coverage then has a deviation of 0.003 at α = 0.1
    heaviest_pick=0.06,  # under the default α, so that few picks are unbounded
    wanted_beyond=5,  # judged by the `picks` benchmark
    fewest_beyond=3,  # likewise
    most_pick_groups=750,  # a deviation of 0.011
    rare_averages=1,
)
