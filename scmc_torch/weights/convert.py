"""Whatever a caller gives as weights, as `Weights`."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scmc_torch._internal.checks import as_tensor, check_choice
from scmc_torch._internal.devices import on_cpu
from scmc_torch.data.ids import Ids
from scmc_torch.data.pattern import entry_keys
from scmc_torch.data.ratings import Ratings, is_sparse, sparse_triples
from scmc_torch.errors import InputError
from scmc_torch.limits import check_dense
from scmc_torch.weights.base import WeightEstimator, Weights, check_weights
from scmc_torch.weights.camps import DefaultEstimate
from scmc_torch.weights.forms import CallableWeights, DenseWeights, ProductWeights, SparseWeights
from scmc_torch.weights.low_rank import LowRankLogistic
from scmc_torch.weights.nuclear_norm import NuclearNorm
from scmc_torch.weights.row_column import RowByColumn

__all__ = ["ESTIMATORS", "as_weights"]

ESTIMATORS: dict[str, Callable[[], WeightEstimator]] = {
    "estimate": DefaultEstimate,
    "row_column": RowByColumn,
    "low_rank": LowRankLogistic,
    "nuclear_norm": NuclearNorm,
}


@on_cpu()
def as_weights(weights: Any, ratings: Ratings, name: str = "weights") -> Weights:
    """Weights for the matrix of `ratings`, on the CPU and apart from the caller's own objects.

    Args:
        weights: `None` or `"uniform"`; the name of an estimator (`"row_column"`, `"low_rank"`,
            `"nuclear_norm"`, or `"estimate"` for the second if users fall into camps and
            otherwise the first); a `WeightEstimator`; `Weights`;
            an array that broadcasts to the matrix; a pandas series indexed by item id, or a frame
            labelled with ids; a sparse matrix; or a callable `(rows, cols)`.
        ratings: The whole observed pattern.
        name: What errors call the weights.

    Examples:
        A vector weighs the items.

        >>> ratings = Ratings([0, 1], [0, 2], [4.0, 5.0], (2, 3))
        >>> weights = as_weights([1, 2, 4], ratings)
        >>> weights(torch.tensor([0, 1]), torch.tensor([1, 2])).tolist()
        [2.0, 4.0]
    """
    if isinstance(weights, str):
        check_choice(weights, ["uniform", *ESTIMATORS], name)
        weights = None if weights == "uniform" else ESTIMATORS[weights]()
    if weights is None:
        return ProductWeights.uniform(ratings.shape)
    if isinstance(weights, WeightEstimator):
        weights = weights.fit(ratings).as_estimate()
    if isinstance(weights, Weights):
        _check_shape(weights.shape == ratings.shape, weights.shape, ratings, name)
        return copy.deepcopy(weights).cpu()
    if is_sparse(weights):
        return _from_sparse(weights, ratings, name)
    if callable(weights):
        return _as_product_if_possible(CallableWeights(weights, ratings.shape, name))
    if isinstance(weights, pd.Series | pd.DataFrame):
        weights = _by_label(weights, ratings)
    return _from_array(weights, ratings, name)


def _check_shape(fits: bool, shape: Any, ratings: Ratings, name: str) -> None:
    if not fits:
        raise InputError(
            f"{name} of shape {tuple(shape)} do not broadcast to the matrix's shape {ratings.shape}"
        )


def _label_positions(ids: Ids, labels: Any) -> np.ndarray:
    """Where each id stands among the labels."""
    positions = Ids(labels, ids.role).find(ids).numpy()
    if (positions < 0).any():
        absent = ids.name(int(positions.argmin()))
        raise InputError(f"the labelled weights have none for {absent}")
    return positions


def _by_label(table: Any, ratings: Ratings) -> Any:
    """Labels are ids, so taking the values by position would pair them with the wrong cells."""
    if isinstance(table, pd.DataFrame):
        rows = _label_positions(ratings.user_ids, table.index)
        cols = _label_positions(ratings.item_ids, table.columns)
        return table.to_numpy()[np.ix_(rows, cols)]
    if ratings.transposed:
        return table.to_numpy()[_label_positions(ratings.user_ids, table.index), None]
    return table.to_numpy()[_label_positions(ratings.item_ids, table.index)]


def _from_sparse(matrix: Any, ratings: Ratings, name: str) -> Weights:
    _check_shape(tuple(matrix.shape) == ratings.shape, matrix.shape, ratings, name)
    rows, cols, values = sparse_triples(matrix)
    if not check_weights(values.double(), name).any():
        raise InputError(f"{name} are zero everywhere")
    keys, inverse = entry_keys(rows, cols, ratings.shape[0]).unique(return_inverse=True)
    return SparseWeights(keys, inverse.bincount(values.double()), *ratings.shape)


def _from_array(data: Any, ratings: Ratings, name: str) -> Weights:
    if not isinstance(data, np.ndarray | Tensor):
        data = as_tensor(data, name)
    sides = zip(data.shape[::-1], ratings.shape[::-1], strict=False)
    fits = data.ndim <= 2 and all(size in (1, wanted) for size, wanted in sides)
    _check_shape(fits, data.shape, ratings, name)
    # A broadcast view is small however large its shape, and should stay so.
    strides = data.stride() if isinstance(data, Tensor) else data.strides
    data = data[tuple(slice(None) if stride else slice(1) for stride in strides)]
    if data.ndim == 2:
        check_dense(data.shape, f"an array of {name}")
    array = torch.atleast_2d(as_tensor(data, name).cpu().to(torch.float64, copy=True))
    check_weights(array, name)
    if min(array.shape) > 1:
        return _as_product_if_possible(DenseWeights(array))
    row, col = (array.new_ones(size) for size in ratings.shape)
    if len(array) > 1:
        return ProductWeights(array[:, 0], col)
    return ProductWeights(row, col * array[0])


def _as_product_if_possible(weights: Weights) -> Weights:
    """The same weights as a product if they are one, since that is smaller and faster."""
    row = None
    col = torch.zeros(weights.shape[1], dtype=torch.float64)
    for cols, block in weights.blocks():
        if row is None and block.any():
            row = block[block.amax(1).argmax()] / block.max()
        if row is not None:
            col[cols] = block[:, row.argmax()]
            if not torch.allclose(col[cols, None] * row, block, rtol=1e-14, atol=0):
                return weights
    return weights if row is None else ProductWeights(row, col)
