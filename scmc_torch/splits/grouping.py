"""Cutting each column's entries into groups: the step that every split shares."""

import torch
from torch import Tensor

__all__ = ["cut_into_groups", "places_in_runs"]


def places_in_runs(ordered: Tensor) -> Tensor:
    """For `[n]` sorted labels: how many equal ones come before each."""
    return torch.arange(len(ordered), device=ordered.device) - torch.searchsorted(ordered, ordered)


def cut_into_groups(shuffled: Tensor, cols: Tensor, size: int) -> Tensor:
    """`[n, size]` positions of entries, column by column. A column's remainder is dropped.

    Args:
        shuffled: Positions of entries, in the order in which their columns are to be cut.
        cols: The column of the entry at each position.
        size: How many entries make a group.

    Examples:
        >>> cut_into_groups(torch.tensor([4, 0, 3, 2, 1]), torch.tensor([7, 7, 7, 9, 9]), 2)
        tensor([[0, 2],
                [4, 3]])
    """
    ordered, by_column = cols.index_select(0, shuffled).sort(stable=True)
    counts = ordered.bincount()
    ends = counts.cumsum(0) - counts % size
    is_grouped = torch.arange(len(ordered), device=ordered.device) < ends.index_select(0, ordered)
    return shuffled.index_select(0, by_column[is_grouped]).view(-1, size)
