"""Taking in new users, items and ratings without a refit."""

import copy
from dataclasses import replace
from typing import NamedTuple, Self

import pandas as pd
import torch
from torch import Tensor

from scmc_models.shared.base import Completer
from scmc_models.shared.solver import chosen_indices
from scmc_models.shared.sparse import SparseRows, ratings_of
from scmc_torch._internal import on_cpu
from scmc_torch.data import Ratings
from scmc_torch.errors import ModelError

__all__ = ["Change", "Updatable"]


class Change(NamedTuple):
    """What an update means for the users, or for the items.

    Attributes:
        size: How many there are afterwards.
        chosen: `[m]` those to solve, in increasing order. Every newcomer is among them.
        ratings: Their `m` rows of standardised ratings, old and new.
        features: The side information of all, if it was given.
    """

    size: int
    chosen: Tensor
    ratings: SparseRows
    features: pd.DataFrame | None


class Updatable(Completer):
    """A completer that can solve some users and items again, with all else held fixed."""

    @property
    def can_fold_in(self) -> bool:
        """Whether the model holds what `apply_changes` needs."""
        raise NotImplementedError

    def apply_changes(self, users: Change, items: Change) -> None:
        """Grow the tables and solve the changed rows, in place. The model is on the CPU."""
        raise NotImplementedError

    @on_cpu()
    @torch.inference_mode(False)
    def fold_in(self, ratings: Ratings, rows: Tensor, cols: Tensor) -> Self:
        """A new model in which some users and items are solved from their ratings.

        This model is left as it is, and so is the prediction for every other user and item.

        Args:
            ratings: All training ratings, old and new. New users and items come last.
            rows: The known users to solve again. New ones are always solved.
            cols: Likewise for items.
        """
        if not self.can_fold_in:
            raise ModelError(
                f"this {type(self).__name__} is untrained, or was saved without what an update "
                "needs: fit it again"
            )
        if ratings.shape[0] < self.n_users or ratings.shape[1] < self.n_items:
            raise ModelError(
                f"the model knows {self.n_users:,} × {self.n_items:,} ratings, and an update "
                f"cannot shrink it to {ratings.shape[0]:,} × {ratings.shape[1]:,}"
            )
        changes = self._change(ratings, 0, rows), self._change(ratings, 1, cols)
        model = copy.deepcopy(self).cpu().eval()
        model.n_users, model.n_items = ratings.shape
        model.hparams.update(n_users=model.n_users, n_items=model.n_items)
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            model.apply_changes(*changes)
        return model.to(next(self.parameters()).device)

    def _change(self, ratings: Ratings, axis: int, asked: Tensor) -> Change:
        size = ratings.shape[axis]
        n_known = (self.n_users, self.n_items)[axis]
        asked = chosen_indices(asked, size, ("rows", "cols")[axis])
        chosen = torch.cat([asked[asked < n_known], torch.arange(n_known, size)])
        found = ratings_of(ratings, chosen, by_user=axis == 0)
        found = replace(found, values=self.standardise(found.values).float())
        return Change(size, chosen, found, (ratings.user_features, ratings.item_features)[axis])
