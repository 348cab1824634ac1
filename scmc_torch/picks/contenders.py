"""The pool's groups whose own item survives their first cut, and the items that may be picked.

Which items those are, and how deep the first cut goes, follow from the model and the training
counts. No rating in the pool has a say.
"""

import math

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect, gather
from scmc_torch._internal.checks import check_count
from scmc_torch._internal.precision import ROUNDING
from scmc_torch.calibration.audiences import Audience
from scmc_torch.calibration.held_out import Pooled
from scmc_torch.picks.catalogue import Catalogue, Shelf
from scmc_torch.picks.shortlists import Order, Shortlister, depth_for
from scmc_torch.splits.pool import Cut

__all__ = ["Contenders", "find_contenders", "first_cut_depth"]

_BARE = 5
"""Costs jump more than this from a dense head to its tail, and less on MovieLens (`picks`)."""
_LARGE_SHELF = 1000
"""Up to so many items, scoring them all costs a query no more than its other steps."""
_SCREEN = 192
"""So many much-liked items rule out most groups of a large pool. It saves time and nothing else."""


class Contenders(BufferModule):
    """What every calibration for one audience, strategy and length of list starts from.

    Attributes:
        columns: `[S]` the items that may be picked.
        cut: The groups whose own item is in their first cut.
        places: `[n]` where it is on their shortlist under the plain `Order`, from 0.
        depth: M, the length of a first cut.
        longest: The longest shortlist that a first cut should fill.
        cost: A shortlist of N items gives about N / cost effective calibration groups.
    """

    saved = ("columns", "cut", "places", "depth", "longest", "cost")

    def __init__(
        self, columns: Tensor, cut: Cut, places: Tensor, depth: int, longest: int, cost: Tensor
    ) -> None:
        super().__init__()
        self.columns = expect(columns, "columns", None, dtype=torch.long)
        self.cut = cut
        self.places = expect(places, "places", len(cut), dtype=torch.long)
        self.depth = check_count(depth, "depth")
        self.longest = check_count(longest, "longest")
        self.cost = expect(cost, "cost")


def _supported(costs: Tensor, length: int, heaviest: float) -> Tensor:
    """The columns that the pool can speak for; on small data, the best that it has."""
    ordered = costs[costs < math.inf].sort().values
    if not len(ordered):
        return costs.new_empty(0, dtype=torch.long)
    # A ranking needs three items to choose from for each slot. Ten are better, unless the last of
    # those lie in a bare tail. The margin takes in items that cost about the same.
    fewest = min(len(ordered), 3 * length)
    enough = max(fewest, min(10 * length, len(ordered) // 2))
    needed, wanted = ordered[[fewest - 1, enough - 1]].tolist()
    limit = max(heaviest * length, 1.25 * (wanted if wanted <= _BARE * needed else needed))
    return (costs <= limit).nonzero()[:, 0]


def _appeal(shelf: Shelf, members: Tensor, strategy: str, length: int) -> tuple[Tensor, Tensor]:
    """`[S]`: how often each column is among these groups' best `length`, and best thrice that."""
    near, far = torch.zeros(2, len(shelf.cols), dtype=torch.float64, device=members.device)
    for part in members.split(shelf.batch(len(members)), 1):
        scores = shelf.scores(part, strategy, by_test_weights=False)
        best, places = scores.topk(min(3 * length, len(shelf.cols)))
        real = (best > -math.inf).double()
        near.index_add_(0, places[:, :length].flatten(), real[:, :length].flatten())
        far.index_add_(0, places.flatten(), real.flatten())
    return near, far


def _worth_screening(n_columns: int, depth: int) -> bool:
    return n_columns > 2 * _SCREEN > 4 * depth


def _screened(screen: Shelf, cut: Cut, strategy: str, depth: int) -> Cut:
    """Without the groups for which `depth` of a few much-liked items already beat their own."""
    keep = []
    step = screen.batch(cut.rows.shape[1])
    for rows, cols in zip(cut.rows.split(step), cut.cols.split(step), strict=True):
        members = rows.T.contiguous()
        own = screen.catalogue.own_scores(members, cols, strategy)
        margin = ROUNDING[own.dtype] * own.abs().max()
        clearly_better = screen.scores(members, strategy) > (own + margin)[:, None]
        keep.append(clearly_better.sum(1) <= depth)
    return cut.take(torch.cat(keep))


def first_cut_depth(held_out: Pooled, size: int, columns: Tensor, longest: int) -> int:
    """M. A first cut also holds items that a member rated in the pool, to be struck off later."""
    pooled = held_out.pool.expected[columns].sum()
    unpooled = float(1 - pooled / (pooled + held_out.cutter.open_count()[columns].sum()))
    unpooled = 1.0 if held_out.was_trained_on else unpooled
    return min(math.ceil(depth_for(longest) / max(unpooled**size, 0.05)), len(columns))


def find_contenders(
    shortlister: Shortlister,
    catalogue: Catalogue,
    audience: Audience,
    strategy: str,
    length: int,
    candidates: Tensor | None,
) -> Contenders | None:
    """The contenders for shortlists of about `length`, or `None` if no item can be picked.

    Args:
        candidates: `[n_cols]` flags of the items to choose from; all by default.
    """
    held_out, tuning = shortlister.held_out, shortlister.held_out.tuning
    most_groups = max(tuning.most_pick_groups / (1 if catalogue.is_cheap else 3) / length, 10)
    costs = audience.log_cost(most_groups).exp()
    costs = costs if candidates is None else costs.masked_fill(~candidates, math.inf)
    # A bias thins the best-liked items most. That calls for a longer list, not for other items.
    kept_share = audience.cutter.pool.kept_share
    columns = _supported(
        costs if kept_share is None else costs * kept_share, length, tuning.heaviest_pick
    )
    if not len(columns):
        return None

    large = len(columns) > _LARGE_SHELF
    typical = audience.sample(2000 if large and catalogue.is_cheap else 300)
    near, far = _appeal(Shelf(catalogue, columns, tabled=True), typical, strategy, length)
    cost = (near + 1e-9) @ costs[columns] / (near + 1e-9).sum()
    by_appeal = far.argsort(descending=True, stable=True)
    # Of a large catalogue, what no typical group comes near to picking is not worth scoring.
    columns = columns[by_appeal[: max(_LARGE_SHELF, int(far.count_nonzero()))]]

    longest = min(max(length, math.ceil(10 * tuning.wanted_beyond * float(cost))), len(columns))
    depth = first_cut_depth(held_out, audience.size, columns, longest)

    flags = torch.zeros_like(costs, dtype=torch.bool).index_fill_(0, columns, True)
    cut = audience.cut(flags, most_groups)
    if len(cut) and not held_out.was_trained_on and _worth_screening(len(columns), depth):
        cut = _screened(Shelf(catalogue, columns[:_SCREEN], tabled=True), cut, strategy, depth)
    shelf = Shelf(catalogue, columns, tabled=True)
    places = shortlister.own_places(shelf, depth, Order(strategy), cut)
    inside = (places < depth).nonzero()[:, 0]
    return Contenders(columns, cut.take(inside), gather(places, inside), depth, longest, cost)
