"""Adapters for models that take something other than `(rows, cols)`."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from scmc_torch._internal.checks import as_tensor, check_count, quote
from scmc_torch.adapters.base import Adapter, first_output
from scmc_torch.data.ratings import Ratings, check_ratings
from scmc_torch.errors import InputError, ModelError

__all__ = ["FromFeatures", "FromFields", "FromRows"]


def _table(data: Any, name: str) -> Tensor:
    """A row for each user or item. Real numbers become torch's usual float, as modules expect."""
    table = as_tensor(data, name)
    if table.ndim == 0:
        raise InputError(f"{name} must have a row for each index, got {quote(data)}")
    is_foreign_float = table.is_floating_point() and not isinstance(data, Tensor)
    return table.to(torch.get_default_dtype()) if is_foreign_float else table


class _FromInputs(Adapter):
    """A model of one argument. Its buffers named for a role have a row for each user or item."""

    n_inputs = 1

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self._ask(self._model[0], rows, cols)

    def _around(self, holder: Any, ratings: Ratings) -> Self:
        for role, size in zip(("user", "item"), ratings.shape, strict=True):
            for name, table in self.named_buffers(recurse=False):
                if name.startswith(role) and len(table) < size:
                    raise ModelError(
                        f"{type(self).__name__} knows the features of {len(table):,} {role}s, but "
                        f"there are now {size:,}; build it with rows for the {role}s to come"
                    )
        return super()._around(holder, ratings)


class FromFields(_FromInputs):
    """A model of one `[n, fields]` tensor, as in torchfm.

    The fields are the user's index, the item's index, the user's fields and the item's fields.

    Args:
        model: From `[n, fields]` to `[n]` or `[n, 1]`.
        user_fields: `[n_users]` or `[n_users, a]` further fields, in the order of the indices.
        item_fields: `[n_items]` or `[n_items, b]`, likewise.

    Examples:
        >>> model = FromFields(lambda fields: fields.sum(1), item_fields=[100, 200])
        >>> model(torch.tensor([5, 7]), torch.tensor([0, 1]))
        tensor([105, 208])
    """

    user_fields: Tensor | None
    item_fields: Tensor | None

    def __init__(
        self, model: Callable[..., Any], user_fields: Any = None, item_fields: Any = None
    ) -> None:
        super().__init__(model)
        for name, fields in (("user_fields", user_fields), ("item_fields", item_fields)):
            if fields is None:
                self.register_buffer(name, None)
            else:
                self.keep(name, _table(fields, name))

    def _ask(self, function: Callable[..., Any], rows: Tensor, cols: Tensor) -> Tensor:
        fields = [rows, cols]
        if self.user_fields is not None:
            fields.append(self.user_fields[rows])
        if self.item_fields is not None:
            fields.append(self.item_fields[cols])
        return first_output(function(torch.column_stack(fields)))


class FromFeatures(_FromInputs):
    """A model of a dict of features, as in torch-rechub.

    Args:
        model: From a dict of tensors with n rows each to `[n]` or `[n, 1]`.
        user: The key of the user's index.
        item: The key of the item's index.
        user_features: A dict or a frame of numbers. Each has a row for every user, in the order of
            the indices.
        item_features: The same for items.

    Examples:
        >>> years = {"year": [90, 99]}
        >>> model = FromFeatures(lambda row: row["user_id"] + row["year"], item_features=years)
        >>> model(torch.tensor([1, 2]), torch.tensor([1, 0]))
        tensor([100,  92])
    """

    def __init__(
        self,
        model: Callable[..., Any],
        user: str = "user_id",
        item: str = "item_id",
        *,
        user_features: Mapping[str, Any] | None = None,
        item_features: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(model)
        self.index_keys = {"user": user, "item": item}
        self.feature_keys: dict[str, list[str]] = {"user": [], "item": []}
        for role, features in (("user", user_features), ("item", item_features)):
            if features is not None and not hasattr(features, "items"):
                raise InputError(
                    f"{role}_features must be a dict or a frame, got {quote(features)}"
                )
            for number, (key, table) in enumerate(() if features is None else features.items()):
                # By number, since a key may hold what a buffer's name may not, such as a dot.
                self.keep(f"{role}_feature_{number}", _table(table, f"the feature {quote(key)}"))
                self.feature_keys[role].append(key)
        keys = [user, item, *self.feature_keys["user"], *self.feature_keys["item"]]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise InputError(f"two features are called {quote(repeated[0])}")

    def _ask(self, function: Callable[..., Any], rows: Tensor, cols: Tensor) -> Tensor:
        features = {}
        for role, indices in (("user", rows), ("item", cols)):
            features[self.index_keys[role]] = indices
            for number, key in enumerate(self.feature_keys[role]):
                features[key] = getattr(self, f"{role}_feature_{number}")[indices]
        return first_output(function(features))


class FromRows(_FromInputs):
    """A model that scores every item for a user. A call asks about each distinct user once.

    Args:
        model: From `[m]` user indices to `[m, n_items]` ratings.
        train: If given, the model takes those users' `[m, n_items]` training ratings instead, as
            an autoencoder does, with 0 where there is none. `fit` replaces them with its own
            training part.
        users_at_once: The largest m, which bounds the memory.

    Examples:
        >>> scores = torch.tensor([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
        >>> FromRows(lambda users: scores[users])(torch.tensor([1, 0, 1]), torch.tensor([0, 2, 2]))
        tensor([4., 3., 6.])
    """

    row_starts: Tensor
    rated_cols: Tensor
    rated_values: Tensor

    def __init__(
        self, model: Callable[..., Any], train: Ratings | None = None, *, users_at_once: int = 256
    ) -> None:
        super().__init__(model)
        self.users_at_once = check_count(users_at_once, "users_at_once")
        self.n_items: int | None = None
        if train is not None:
            self._keep_ratings(train)

    def _keep_ratings(self, train: Ratings) -> None:
        check_ratings(train)
        self.n_items = train.shape[1]
        by_user = train.rows.argsort(stable=True)
        self.keep("row_starts", torch.nn.functional.pad(train.user_counts.cumsum(0), (1, 0)))
        self.keep("rated_cols", train.cols[by_user])
        self.keep("rated_values", train.values[by_user].to(torch.get_default_dtype()))

    def prepare(self, ratings: Ratings) -> None:
        if self.n_items is not None:
            self._keep_ratings(ratings)
        super().prepare(ratings)

    def absorb(self, ratings: Ratings) -> None:
        if self.n_items is not None:
            self._keep_ratings(ratings)
        super().absorb(ratings)

    def _hook(self, name: str) -> Any:
        hook = super()._hook(name)
        if hook is None and name == "fold_in" and self.n_items is not None:
            return partial(self._fold_in, self._feed_only)
        return hook

    def _feed_only(self, ratings: Ratings, rows: Tensor, cols: Tensor) -> Any:
        """A model of a user's ratings needs no hook of its own for new users, only their rows."""
        if ratings.shape[1] != self.n_items:
            raise ModelError("to take in new items, the model inside FromRows needs a fold_in")
        return self._model[0]

    def _around(self, holder: Any, ratings: Ratings) -> Self:
        is_same = holder is self._model[0]
        result = copy.deepcopy(self) if is_same else super()._around(holder, ratings)
        if result.n_items is not None:
            result._keep_ratings(ratings)
        return result

    def _input(self, users: Tensor) -> Tensor:
        if self.n_items is None:
            return users
        starts = self.row_starts[users]
        counts = self.row_starts[users + 1] - starts
        position = torch.repeat_interleave(counts)  # of each rating's user among `users`
        skipped = starts - (counts.cumsum(0) - counts)  # other users' ratings before each one's
        at = torch.arange(len(position), device=users.device) + skipped[position]
        dense = self.rated_values.new_zeros(len(users), self.n_items)
        dense[position, self.rated_cols[at]] = self.rated_values[at]
        return dense

    def _scores(self, function: Callable[..., Any], users: Tensor) -> Tensor:
        scores = first_output(function(self._input(users)))
        scores = scores[None] if len(users) == 1 and scores.ndim == 1 else scores  # squeezed
        is_hook = function is not self._model[0]  # which may give several numbers for an entry
        if scores.ndim not in (2, 2 + is_hook) or len(scores) != len(users):
            raise ModelError(
                f"the model must return shape [{len(users)}, n_items] for {len(users)} users, "
                f"got {list(scores.shape)}"
            )
        return scores.to(users.device)

    def _ask(self, function: Callable[..., Any], rows: Tensor, cols: Tensor) -> Tensor:
        if not len(rows):
            return rows.float()
        users, position = rows.unique(return_inverse=True)
        order = position.argsort()
        block_sizes = (position // self.users_at_once).bincount().tolist()
        picked = []
        blocks = zip(users.split(self.users_at_once), order.split(block_sizes), strict=True)
        for block, entries in blocks:
            scores = self._scores(function, block)
            picked.append(scores[position[entries] % self.users_at_once, cols[entries]])
        return torch.cat(picked)[order.argsort()]
