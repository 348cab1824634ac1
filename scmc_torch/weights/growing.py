"""Weights for a matrix that has grown: each new row or column takes those of a stand-in."""

import copy

import torch
from torch import Tensor

from scmc_torch._internal.buffers import gather
from scmc_torch.data.pattern import entry_keys, key_entries
from scmc_torch.weights.base import Weights
from scmc_torch.weights.forms import DenseWeights, LogisticWeights, ProductWeights, SparseWeights
from scmc_torch.weights.worst_slab import SlabWeights

__all__ = ["borrowed", "nearest_counts", "side_weights"]

_PROBES = 64
"""A budget of calls for each row or column of weights that are not a table."""


class BorrowedWeights(Weights):
    """w(r, c) = source(rows[r], cols[c]), for weights that are code and not tables."""

    def __init__(self, source: Weights, rows: Tensor, cols: Tensor) -> None:
        super().__init__()
        self.source = source
        self.rows = rows
        self.cols = cols
        self.shape = len(rows), len(cols)

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.source(gather(self.rows, rows), gather(self.cols, cols))


def borrowed(weights: Weights, rows: Tensor, cols: Tensor) -> Weights:
    """New CPU weights of the same form, whose entry (r, c) is the old (`rows[r]`, `cols[c]`).

    Examples:
        >>> old = ProductWeights(torch.tensor([1.0, 2.0]).double(), torch.ones(1).double())
        >>> borrowed(old, torch.tensor([0, 1, 1]), torch.tensor([0])).row.tolist()
        [1.0, 2.0, 2.0]
    """
    result: Weights
    if type(weights) is ProductWeights or type(weights) is SlabWeights:
        result = type(weights)(weights.row.cpu()[rows], weights.col.cpu()[cols])
    elif type(weights) is LogisticWeights:
        result = LogisticWeights(weights.left.cpu()[rows], weights.right.cpu()[cols])
    elif type(weights) is DenseWeights:
        result = DenseWeights(weights.matrix.cpu()[rows[:, None], cols])
    elif type(weights) is SparseWeights:
        result = _borrowed_sparse(weights, rows, cols)
    elif type(weights) is BorrowedWeights:
        result = borrowed(weights.source, weights.rows.cpu()[rows], weights.cols.cpu()[cols])
    else:
        result = BorrowedWeights(copy.deepcopy(weights).cpu(), rows, cols)
    return result.as_estimate() if weights.estimated else result


def _borrowed_sparse(weights: SparseWeights, rows: Tensor, cols: Tensor) -> SparseWeights:
    import scipy.sparse  # slow to import, and serving has no other use for it

    entries = [index.numpy() for index in key_entries(weights.keys.cpu(), weights.n_rows)]
    matrix = scipy.sparse.csr_array((weights.values.cpu().numpy(), entries), weights.shape)
    grown = matrix[rows.numpy()][:, cols.numpy()].tocoo()
    new_rows, new_cols = (torch.from_numpy(index).long() for index in (grown.row, grown.col))
    keys, order = entry_keys(new_rows, new_cols, len(rows)).sort()
    return SparseWeights(keys, torch.from_numpy(grown.data)[order], len(rows), len(cols))


def side_weights(weights: Weights, side: int) -> Tensor:
    """How heavy each row (side 0) or column (side 1) is, on the CPU and up to a common factor.

    Tables are summed. Other forms are probed at a few evenly spaced places.
    """
    if isinstance(weights, ProductWeights):
        return (weights.row, weights.col)[side].cpu()
    if isinstance(weights, DenseWeights):
        return weights.matrix.sum(1 - side).cpu()
    if isinstance(weights, SparseWeights):
        index = key_entries(weights.keys.cpu(), weights.n_rows)[side]
        return index.bincount(weights.values.cpu(), weights.shape[side])
    weights = copy.deepcopy(weights).cpu()
    probes = torch.linspace(0, weights.shape[1 - side] - 1, _PROBES).long()
    grid = torch.broadcast_tensors(torch.arange(weights.shape[side])[:, None], probes)
    return weights(grid[side], grid[1 - side]).sum(1)


def nearest_counts(counts: Tensor, wanted: Tensor) -> Tensor:
    """For each of the `wanted` counts, the position of the nearest among `counts`.

    Examples:
        >>> nearest_counts(torch.tensor([50, 3, 10]), torch.tensor([0, 9, 40])).tolist()
        [1, 2, 0]
    """
    ordered, order = counts.sort(stable=True)
    midpoints = (ordered[1:] + ordered[:-1]) / 2
    return order[torch.searchsorted(midpoints, wanted.to(midpoints.dtype))]
