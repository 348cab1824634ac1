"""The forms in which weights are held."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from scmc_torch._internal.buffers import expect, gather
from scmc_torch.completer import Model, model_device, predict_entries
from scmc_torch.data.pattern import check_keys, entry_keys, find_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import LimitError
from scmc_torch.weights.base import MissingMass, Weights, check_weights
from scmc_torch.weights.shares import column_sums

__all__ = [
    "CallableWeights",
    "DenseWeights",
    "LogisticWeights",
    "ProductWeights",
    "SparseWeights",
]


MAX_FACTORS = 64
"""A judgement: the most that a query should have to gather for each entry's weight."""


class ProductWeights(Weights):
    """w(r, c) = row[r] · col[c]."""

    saved = ("row", "col")

    def __init__(self, row: Tensor, col: Tensor) -> None:
        super().__init__()
        self.row = check_weights(expect(row, "row", None))
        self.col = check_weights(expect(col, "col", None))
        self.shape = len(row), len(col)
        self.all_positive = bool(row.min() * col.min() > 0)
        self.same_rows = bool((row == row[0]).all())

    @classmethod
    def uniform(cls, shape: tuple[int, int]) -> "ProductWeights":
        return cls(*(torch.ones(size, dtype=torch.float64) for size in shape))

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        if self.same_rows:
            return torch.broadcast_tensors(gather(self.col, cols) * self.row[0], rows)[0]
        return gather(self.row, rows) * gather(self.col, cols)

    def columns(self, cols: Tensor) -> Tensor:
        return self.col[cols, None] * self.row

    def missing_mass(self, ratings: Ratings) -> MissingMass:
        positive, top = self.row > 0, self.row.max()
        least = self.row.where(positive, top).min()
        seen = ratings.item_counts
        if not positive.all():
            seen = column_sums(ratings, lambda part: gather(positive, ratings.rows[part])).long()
        count = (positive.sum() - seen) * (self.col > 0)
        if least == top:
            return MissingMass(count * top * self.col, count, top * self.col)
        taken = column_sums(ratings, lambda part: gather(self.row, ratings.rows[part]))
        # The difference can cancel to nothing, so hold it to what the count allows.
        left = (self.row.sum() - taken).clamp(count * least, count * top)
        return MissingMass(left * self.col, count, None)


class DenseWeights(Weights):
    """A users × items array."""

    saved = ("matrix",)

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.matrix = check_weights(expect(matrix, "matrix", None, None))
        self.shape = matrix.shape[0], matrix.shape[1]

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.matrix[rows, cols]


class SparseWeights(Weights):
    """Values at sorted keys `col * n_rows + row`, and zero elsewhere."""

    saved = ("keys", "values", "n_rows", "n_cols")

    def __init__(self, keys: Tensor, values: Tensor, n_rows: int, n_cols: int) -> None:
        super().__init__()
        self.keys = check_keys(keys, n_rows, n_cols)
        self.values = check_weights(expect(values, "values", len(keys)))
        self.n_rows, self.n_cols = self.shape = n_rows, n_cols

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        at, found = find_keys(self.keys, entry_keys(rows, cols, self.n_rows))
        return gather(self.values, at) * found

    def missing_mass(self, ratings: Ratings) -> MissingMass:
        cols, positive = self.keys // self.n_rows, self.values > 0
        level = self.values.new_zeros(self.n_cols).scatter_reduce_(0, cols, self.values, "amax")
        flat = ((self.values == level[cols]) | ~positive).all()
        missing = positive & ~find_keys(ratings.keys, self.keys)[1]
        total = cols.bincount(self.values * missing, self.n_cols)
        count = cols[missing].bincount(minlength=self.n_cols)
        return MissingMass(total, count, level if flat else None)


class LogisticWeights(Weights):
    """w = −log(1 − π), for a chance of being observed π = sigmoid(left[r] · right[c])."""

    saved = ("left", "right")

    def __init__(self, left: Tensor, right: Tensor) -> None:
        super().__init__()
        self.left = expect(left, "left", None, None)
        self.right = expect(right, "right", None, left.shape[1])
        self.shape = len(left), len(right)
        if left.shape[1] > MAX_FACTORS:
            raise LimitError(f"logistic weights are limited to {MAX_FACTORS} factors")

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        return softplus((gather(self.left, rows) * gather(self.right, cols)).sum(-1))

    def columns(self, cols: Tensor) -> Tensor:
        return softplus(self.right[cols] @ self.left.T)


class CallableWeights(Weights):
    """A function of two 1-D index tensors. It is called on the CPU unless it is a module."""

    def __init__(self, function: Model, shape: tuple[int, int], name: str) -> None:
        super().__init__()
        self.function: Any = function
        self.shape, self.name = shape, name

    def __deepcopy__(self, memo: dict[int, Any]) -> "CallableWeights":
        # The function is the caller's, and may hold something huge or impossible to copy.
        return CallableWeights(self.function, self.shape, self.name)

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        rows, cols = torch.broadcast_tensors(rows, cols)
        device = rows.device if model_device(self.function) else "cpu"
        flat = rows.reshape(-1).to(device), cols.reshape(-1).to(device)
        values = predict_entries(self.function, *flat, what=f"the callable for {self.name}")
        return check_weights(values, self.name).to(rows.device).view(rows.shape)
