"""Coverage and width as torchmetrics metrics.

Each keeps a sum and a count, so its value is the mean over every region of every process, however
unevenly they were shared out.
"""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from scmc_torch import Region

__all__ = ["Coverage", "UnboundedShare", "Width"]


class _MeanOverRegions(Metric):
    is_differentiable = False
    full_state_update = False
    count: Tensor
    # A `MetricCollection` merges metrics whose states share names and, by chance, first values.
    total_name: str
    total_dtype = torch.long

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.add_state(self.total_name, torch.zeros((), dtype=self.total_dtype), "sum")
        self.add_state("count", torch.tensor(0), "sum")

    def add(self, outcomes: Tensor) -> None:
        total = getattr(self, self.total_name)
        setattr(self, self.total_name, total + outcomes.sum().to(total))
        self.count = self.count + len(outcomes)

    def compute(self) -> Tensor:
        return getattr(self, self.total_name) / self.count


class Coverage(_MeanOverRegions):
    """The share of regions that hold all of their group's ratings. An unbounded one does.

    Examples:
        >>> from scmc_torch import calibrate, simulate, structured_split
        >>> simulation = simulate(n_users=100, n_items=50, n_ratings=2000, seed=0)
        >>> split = structured_split(simulation.ratings, group_size=2, seed=0)
        >>> model = lambda rows, cols: torch.full(rows.shape, 3.0)
        >>> layer = calibrate(model, split, sampling_weights="estimate")
        >>> groups = layer.draw_groups(1000, seed=0)
        >>> coverage = Coverage()
        >>> coverage.update(layer(groups, alpha=0.1), simulation.values(groups))
        >>> bool(coverage.compute() > 0.85)
        True
    """

    total_name = "covered"

    def update(self, region: Region, values: Any) -> None:
        """Add m regions, with their groups' `[m, K]` true ratings."""
        self.add(region.contains(values))


class Width(_MeanOverRegions):
    """The mean width of a member's interval. With no scale, an unbounded one is infinite."""

    higher_is_better = False
    total_name = "total_width"
    total_dtype = torch.float32

    def update(self, region: Region, values: Any = None) -> None:
        """Add m regions. `values` is ignored, so that one `MetricCollection` can hold all three."""
        self.add(region.width)


class UnboundedShare(_MeanOverRegions):
    """The share of regions about which calibration says nothing."""

    higher_is_better = False
    total_name = "unbounded"

    def update(self, region: Region, values: Any = None) -> None:
        """Add m regions. `values` is ignored."""
        self.add(region.unbounded)
