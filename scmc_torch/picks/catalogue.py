"""Point predictions for whole rows of items: the cheap first cut of a ranking."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_torch._internal.buffers import gather
from scmc_torch._internal.caching import Cache
from scmc_torch._internal.devices import block_size
from scmc_torch.calibration.set_aside import ByRow
from scmc_torch.completer import Model, evaluating, predict_entries
from scmc_torch.errors import ModelError
from scmc_torch.rules.laws import COMBINE
from scmc_torch.weights.base import Weights
from scmc_torch.weights.forms import ProductWeights

__all__ = ["CELLS", "Amend", "Catalogue", "Shelf"]

Amend = Callable[[Tensor, slice], object]
"""Changes the first-cut scores of a slice of the groups, in place."""

CELLS = 1 << 20
"""How many predictions to hold at once: 4 MB, which suits a CPU's cache."""
_LARGEST_TABLE = 1 << 25
"""A budget for the predictions that are kept of a model without factors: 128 MB."""


class Catalogue:
    """A model and training pattern, arranged by user.

    Attributes:
        factors: `[n_rows, d]` and `[n_cols, d]`, if the model has `predict_factors`.
        trained: The entries of the training ratings, as `Record.trained` gives them.
        dtype: That of the scores: float32, unless it would blur the ratings.
    """

    def __init__(
        self,
        model: Model,
        test: Weights,
        trained: list[ByRow],
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self.model = model
        self.test = test
        self.shape = test.shape
        self.device = device
        self.dtype = dtype
        self.factors = self._factors()
        self.trained = [ByRow(*(field.to(device) for field in part)) for part in trained]
        self.sign = 1
        self._known_columns = Cache()

    def negated(self) -> "Catalogue":
        """The catalogue of the negated predictions, for values where low is good."""
        other = copy.copy(self)
        other.sign = -self.sign
        other.factors = self.factors and (-self.factors[0], self.factors[1])
        other._known_columns = Cache()
        return other

    def _factors(self) -> tuple[Tensor, Tensor] | None:
        hook = getattr(self.model, "predict_factors", None)
        if not callable(hook):
            return None
        with evaluating(self.model):
            found = hook()
        if found is None:
            return None
        # Moved before they are widened, since the model's device may have no float64.
        left, right = (side.detach().to(self.device).to(self.dtype) for side in found)
        if left.ndim != 2 or (len(left), *right.shape) != (*self.shape, left.shape[1]):
            raise ModelError(
                f"predict_factors must return [{self.shape[0]}, d] and [{self.shape[1]}, d], "
                f"got {list(left.shape)} and {list(right.shape)}"
            )
        return left, right

    @property
    def is_cheap(self) -> bool:
        """Whether many groups can be scored without calling the model for each."""
        return self.factors is not None or self.shape[0] * self.shape[1] <= _LARGEST_TABLE

    def predict(self, rows: Tensor, cols: Tensor) -> Tensor:
        """`[len(rows), len(cols)]` predictions by the model itself, once for each distinct row."""
        distinct, place = rows.unique(return_inverse=True)
        entries = distinct.repeat_interleave(len(cols)), cols.repeat(len(distinct))
        predictions = predict_entries(self.model, *entries).to(self.dtype).mul_(self.sign)
        return gather(predictions.view(len(distinct), -1), place)

    def table(self, cols: Tensor) -> Tensor:
        """`[n_rows, len(cols)]` predictions. A column is predicted once, whoever asks."""
        table, done = self._known_columns.get("table", self._empty_table)
        with self._known_columns.lock:
            new = cols[~done[cols]]
            if len(new):
                table[new] = self.predict(torch.arange(self.shape[0], device=self.device), new).T
                done[new] = True
        return table[cols].T.contiguous()

    @torch.inference_mode(False)
    def _empty_table(self) -> tuple[Tensor, Tensor]:
        table = torch.empty(self.shape[::-1], dtype=self.dtype, device=self.device)
        return table, torch.zeros(self.shape[1], dtype=torch.bool, device=self.device)

    def own_scores(self, members: Tensor, cols: Tensor, strategy: str) -> Tensor:
        """`[m]` first-cut scores of `[k, m]` members for one column each."""
        if self.factors is not None:
            left, right = self.factors
            return COMBINE[strategy]((gather(left, members) * gather(right, cols)).sum(2), 0)
        predictions = predict_entries(self.model, members.flatten(), cols.repeat(len(members)))
        return COMBINE[strategy](predictions.to(self.dtype).mul_(self.sign).view(members.shape), 0)

    def scores_of(self, center: Tensor, strategy: str) -> Tensor:
        """`[m]` first-cut scores from `[m, k]` predictions that were made elsewhere."""
        return COMBINE[strategy](self.sign * center.T.to(self.dtype), 0)


class Shelf:
    """S columns of a catalogue, ready to be scored for any group.

    Args:
        tabled: Whether to predict them for every user now, which pays if many groups will follow.
    """

    def __init__(self, catalogue: Catalogue, cols: Tensor, tabled: bool = False) -> None:
        self.catalogue = catalogue
        self.cols = cols
        # Every other column is sent to one spare place at the end.
        self.place = cols.new_full((catalogue.shape[1],), len(cols))
        self.place[cols] = torch.arange(len(cols), device=cols.device)
        self.right = None
        self.table = None
        if catalogue.factors is not None:
            self.right = pad(gather(catalogue.factors[1], cols).T, (0, 1))
        elif tabled and catalogue.is_cheap:
            self.table = pad(catalogue.table(cols), (0, 1))

    def batch(self, size: int) -> int:
        """How many groups of this size to score at once."""
        return max(1, block_size(CELLS, self.cols.device) // (size * len(self.cols) + 1))

    def _predict(self, members: Tensor, strategy: str) -> Tensor:
        catalogue = self.catalogue
        if catalogue.factors is not None and self.right is not None:
            left = gather(catalogue.factors[0], members)
            if strategy == "average":
                return left.mean(0) @ self.right
            return COMBINE[strategy](left @ self.right, 0)
        if self.table is not None:
            return COMBINE[strategy](gather(self.table, members), 0)
        predictions = catalogue.predict(members.flatten(), self.cols)
        return pad(COMBINE[strategy](predictions.view(*members.shape, -1), 0), (0, 1))

    def scores(self, members: Tensor, strategy: str, by_test_weights: bool = True) -> Tensor:
        """`[G, S]` aggregated predictions for `[k, G]` members.

        They are −∞ where a member's rating was trained on, or where `w*` is zero. Ratings in the
        pool are not looked at, so a swap leaves these scores as they are.
        """
        catalogue, n_groups = self.catalogue, members.shape[1]
        scores = self._predict(members, strategy)
        rows = members.reshape(-1)
        for all_ends, all_counts, trained in catalogue.trained:
            counts = all_counts.index_select(0, rows)
            owner = torch.repeat_interleave(counts)
            shift = all_ends.index_select(0, rows).sub_(counts.cumsum(0)).index_select(0, owner)
            entries = torch.arange(owner.shape[0], device=rows.device).add_(shift)
            places = self.place.index_select(0, trained.index_select(0, entries))
            if n_groups > 1:
                row_starts = torch.arange(n_groups, device=rows.device) * scores.shape[1]
                places += row_starts.repeat(len(members)).index_select(0, owner)
            scores.view(-1).index_fill_(0, places, -torch.inf)
        scores = scores[:, :-1]
        if by_test_weights and not isinstance(catalogue.test, ProductWeights):
            grid = members[..., None].expand(-1, -1, len(self.cols))
            scores.masked_fill_((catalogue.test(grid, self.cols) == 0).any(0), -torch.inf)
        return scores

    def first_cut(
        self,
        members: Tensor,
        strategy: str,
        depth: int,
        amend: Amend | None = None,
    ) -> tuple[Tensor, Tensor]:
        """`[G, depth]` best columns for `[k, G]` members, and flags of those that are real."""
        size, count = members.shape
        step = 1 if count == 1 else self.batch(size)
        found = []
        for start in range(0, count, step):
            part = slice(start, start + step)
            scores = self.scores(members if count <= step else members[:, part], strategy)
            if amend is not None:
                amend(scores, part)
            found.append(scores.topk(min(depth, scores.shape[1])))
        best, places = found[0] if len(found) == 1 else map(torch.cat, zip(*found, strict=True))
        return self.cols.take(places), best != -torch.inf
