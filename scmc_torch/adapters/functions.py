"""Adapters for models outside torch, which know users and items by their raw ids."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.adapters.base import check_callable
from scmc_torch.adapters.hooks import PassesHooks, rebound
from scmc_torch.completer import as_column
from scmc_torch.data.ratings import Ratings, check_ratings
from scmc_torch.errors import InputError, ModelError, warn
from scmc_torch.registry import one_line

__all__ = ["FromFrame", "FromIds"]

_MANY_USERS = 30
"""Equal predictions for so many users and items are no accident. The number is a judgement."""


class ByIds(PassesHooks):
    """Turns indices into the ids of some `Ratings`, of which it keeps no rating."""

    def __init__(self, ratings: Ratings) -> None:
        check_ratings(ratings)
        self.transposed = ratings.transposed
        sides = (ratings.user_ids, ratings.user_features), (ratings.item_ids, ratings.item_features)
        self.ids = {ids.role: ids for ids, _ in sides}
        self.features = {ids.role: features for ids, features in sides}
        self._was_checked = False

    def is_numbered_like(self, ratings: Ratings) -> bool:
        """Whether each index of `ratings` stands for the same id here."""
        return self.transposed == ratings.transposed and all(
            self.ids[ids.role].index[: len(ids)].astype(str).equals(ids.index.astype(str))
            for ids in (ratings.user_ids, ratings.item_ids)
        )

    def _indices(self, rows: Tensor, cols: Tensor) -> dict[str, Tensor]:
        users, items = (cols, rows) if self.transposed else (rows, cols)
        return {"user": users.cpu(), "item": items.cpu()}

    def _function(self) -> Callable[..., Any]:
        raise NotImplementedError

    def _holder(self) -> Any:
        return getattr(self._function(), "__self__", self._function())

    def _grown(self, ratings: Ratings) -> Self:
        """A copy that knows the ids of `ratings`. A newcomer's features are missing."""
        result = copy.copy(self)
        result.ids = {ids.role: ids for ids in (ratings.user_ids, ratings.item_ids)}
        result.features = {
            role: table.reset_index(drop=True).reindex(range(len(result.ids[role])))
            for role, table in self.features.items()
            if table is not None
        }
        return result

    def __call__(self, rows: Tensor, cols: Tensor) -> Tensor:
        predictions = as_column(self._ask(self._function(), rows, cols), len(rows))
        if not self._was_checked and min(len(rows.unique()), len(cols.unique())) >= _MANY_USERS:
            self._was_checked = True
            # Surprise, for one, answers an id that it does not know with the overall mean.
            if (predictions == predictions[0]).all():
                warn(
                    f"the model predicts {float(predictions[0]):g} for every entry; does it know "
                    f"its users by ids like {quote(self.ids['user'][0])}, of the same type?"
                )
        return predictions.to(rows.device)


class FromIds(ByIds):
    """A function of raw user and item ids, such as a model of Surprise.

    Args:
        function: From two `[n]` arrays of ids, users and then items, to `[n]` ratings.
        ratings: Where the ids come from: the training ratings, numbered as in calibration.
        one_at_a_time: Call `function(user, item)` for each entry, for one rating.

    Examples:
        >>> import torch
        >>> ratings = Ratings.from_dense([[4], [5]], user_ids=["al", "bea"], item_ids=[7])
        >>> model = FromIds(lambda user, item: len(user) + item, ratings, one_at_a_time=True)
        >>> model(torch.tensor([1, 0]), torch.tensor([0, 0]))
        tensor([10,  9])
    """

    def __init__(
        self, function: Callable[..., Any], ratings: Ratings, *, one_at_a_time: bool = False
    ) -> None:
        super().__init__(ratings)
        check_callable(function)
        self.function = function
        self.one_at_a_time = one_at_a_time

    def _function(self) -> Callable[..., Any]:
        return self.function

    def _around(self, holder: Any, ratings: Ratings) -> Self:
        result = self._grown(ratings)
        result.function = rebound(self.function, self._holder(), holder)
        return result

    def _ask(self, function: Callable[..., Any], rows: Tensor, cols: Tensor) -> Any:
        users, items = (self.ids[role].take(at) for role, at in self._indices(rows, cols).items())
        if self.one_at_a_time:
            return np.array(list(map(function, users.tolist(), items.tolist())))
        try:
            return function(users, items)
        except TypeError as error:
            raise ModelError(
                f"FromIds gives its function two NumPy arrays of ids, and it gave "
                f"{one_line(error)}; if it takes one user and one item, pass one_at_a_time=True"
            ) from error


class FromFrame(ByIds):
    """A model of a frame with a row for each entry, as in scikit-learn and LightGBM.

    The frame has the user's id, the item's id, and then the features that `ratings` has for each.
    Train the model on `frame(train.rows, train.cols)` and `train.values`, so that columns and
    categories are the same in training and in use.

    Args:
        model: An estimator with `predict`, or a function, from a frame to `[n]` ratings. It may
            be trained later.
        ratings: Where the ids and features come from.
        user: The name of the column of user ids.
        item: The name of the column of item ids.
        columns: The columns to keep, in order. By default, an estimator's `feature_names_in_` if
            the frame has them all, or else every column.
        categorical: Give ids and text as pandas categories, which LightGBM and XGBoost need.

    Examples:
        >>> import torch
        >>> years = pd.DataFrame({"year": [90, 99]})
        >>> ratings = Ratings.from_dense([[1, 2], [3, 4]], item_features=years)
        >>> model = FromFrame(lambda frame: frame["year"] / 20, ratings)
        >>> model.frame(torch.tensor([0, 1]), torch.tensor([1, 0]))
           user  item  year
        0     0     1    99
        1     1     0    90
    """

    n_inputs = 1

    def __init__(
        self,
        model: Any,
        ratings: Ratings,
        *,
        user: str = "user",
        item: str = "item",
        columns: Sequence[str] | None = None,
        categorical: bool = False,
    ) -> None:
        super().__init__(ratings)
        check_callable(getattr(model, "predict", model))
        self.model = model
        self.columns = None if columns is None else list(columns)
        self.id_columns = {"user": user, "item": item}
        self.categorical = categorical
        self.tables = self._tables()
        names = pd.Index([name for table in self.tables.values() for name in table])
        if not names.is_unique:
            raise InputError(f"two columns are called {quote(names[names.duplicated()][0])}")
        if unknown := [name for name in self.columns or () if name not in names]:
            raise InputError(
                f"unknown column {quote(unknown[0])}; choose from {quote(list(names))}"
            )

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {role: self._table(role) for role in self.id_columns}

    def _table(self, role: str) -> pd.DataFrame:
        """A row for each user or item, in the order of the indices."""
        ids = pd.Series(self.ids[role].index, name=self.id_columns[role])
        parts = [ids.astype("category") if self.categorical else ids]
        if (features := self.features.get(role)) is not None:
            text = features.select_dtypes(["object", "string"]).columns if self.categorical else []
            parts.append(features.reset_index(drop=True).astype(dict.fromkeys(text, "category")))
        return pd.concat(parts, axis=1)

    def frame(self, rows: Tensor, cols: Tensor) -> pd.DataFrame:
        """What the model is given for these `[n]` indices."""
        parts = [
            self.tables[role].take(indices.numpy()).reset_index(drop=True)
            for role, indices in self._indices(rows, cols).items()
        ]
        frame = pd.concat(parts, axis=1)
        trained_on = list(getattr(self.model, "feature_names_in_", ()))
        if self.columns is None and trained_on and set(trained_on) <= set(frame):
            return frame[trained_on]
        return frame if self.columns is None else frame[self.columns]

    def _function(self) -> Callable[..., Any]:
        function: Callable[..., Any] = getattr(self.model, "predict", self.model)
        return function

    def _ask(self, function: Callable[..., Any], rows: Tensor, cols: Tensor) -> Any:
        return function(self.frame(rows, cols))

    def _around(self, holder: Any, ratings: Ratings) -> Self:
        result = self._grown(ratings)
        result.model = rebound(self.model, self._holder(), holder)
        result.tables = result._tables()
        return result
