"""Out-of-fold predictions from the caller's own cross-validation."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch._internal.devices import on_cpu
from scmc_torch.calibration.calibrate import calibrate
from scmc_torch.checks.findings import LEAK, Finding
from scmc_torch.completer import Model
from scmc_torch.data.pattern import find_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.data.tables import is_frame
from scmc_torch.errors import InputError, warn
from scmc_torch.predicting.predictor import GroupPredictor
from scmc_torch.predicting.titles import titles_in
from scmc_torch.reading.predictions import read_predictions
from scmc_torch.rules import Rule
from scmc_torch.splits.with_pool import pooled_split
from scmc_torch.storage.tables import PredictionTable

__all__ = ["GivenFolds", "as_predictions", "check_one_source", "check_predicted"]

_OUR_FOLDS = 5
"""The caller's folds need not be known: the ratings are dealt again, into the usual number."""
_SHRINKAGES = torch.logspace(0, 10, 21, base=2, dtype=torch.float64, device="cpu")
"""A search grid. Below one rating, the step to our folds would magnify noise in small columns."""
_ROUNDING = 0.005
"""A judgement: predictions that differ by less than this share of an error are the same ones."""
_PLAINLY_CLOSER = 0.99
"""A judgement: two runs of one training differ in RMSE by less than this ratio."""
_MOVED = "the given predictions are adjusted for having seen a group's other ratings of the item"


def as_predictions(given: Any, name: str) -> Ratings:
    """Predictions as `Ratings`, from those or from a frame."""
    if is_frame(given):
        return read_predictions(given)
    if not isinstance(given, Ratings):
        raise InputError(
            f"{name} must be a frame or Ratings, with a user, an item and a prediction in each "
            f"row, got {quote(given)}"
        )
    return given


def check_predicted(
    ratings: Ratings, predicted: Tensor, problem: str, advice: str, fewest_copies: int = 0
) -> None:
    """Refuse `[n]` predictions of the ratings if any is NaN, or if they are those very ratings.

    Args:
        problem: Says which ratings have no prediction.
        fewest_copies: Fewer ratings than this may all equal their predictions.
    """
    lacking = predicted.isnan().nonzero()[:, 0]
    if len(lacking):
        user = ratings.user_ids.name(ratings.rows[lacking[0]])
        item = ratings.item_ids.name(ratings.cols[lacking[0]])
        raise InputError(
            f"{len(lacking):,} of the {len(ratings):,} {problem}, such as that of {user} and "
            f"{item}; predict them all, {advice}"
        )
    if len(ratings) >= fewest_copies and torch.equal(predicted, ratings.values):
        raise InputError(
            "the predictions of the ratings that calibrate are those very ratings: read the "
            "column of predictions, and use a model that has not seen them"
        )


def check_one_source(holdout: Any, out_of_fold: Any, holdout_kind: str) -> None:
    if (holdout is None) == (out_of_fold is None):
        raise InputError(
            "give either a holdout, of ratings that the model has never seen, or out_of_fold "
            "predictions of its training ratings"
        )
    if out_of_fold is not None and holdout_kind != "random":
        raise InputError("out_of_fold predictions need random folds, so leave holdout_kind out")


class GivenFolds(NamedTuple):
    """A prediction of every rating, by a model that had not seen it.

    Attributes:
        ratings: All that the final model has learned.
        values: `[n]` those predictions.
    """

    ratings: Ratings
    values: Tensor

    @classmethod
    @on_cpu()
    def read(cls, out_of_fold: Any, ratings: Ratings) -> "GivenFolds":
        """From a table, which is matched by id. Its predictions of unrated entries are ignored."""
        table = as_predictions(out_of_fold, "out_of_fold")
        matched = table.aligned_to(ratings.user_ids, ratings.item_ids)[0]
        places, is_rated = find_keys(ratings.keys, matched.keys)
        values = torch.full_like(ratings.values, torch.nan)
        values[places[is_rated]] = matched.values[is_rated]
        advice = "by the same ids, even where a fold's model did not know the user or the item"
        check_predicted(ratings, values, "ratings have no out-of-fold prediction", advice)
        return cls(ratings, values)

    def check_unseen(self, places: Tensor, fitted: Tensor) -> Finding:
        """Compare with the final model's `fitted` values of the ratings at some places.

        It has learned those ratings, so it should miss them by less than models that had not.
        """
        ratings, unseen = self.ratings.values[places], self.values[places]
        if not len(places) or (fitted == fitted[0]).all():
            return Finding(LEAK, "not run", "the final model says nothing of its training ratings")
        ratio = float((unseen - ratings).norm() / (fitted - ratings).norm())
        are_the_same = (unseen - fitted).norm() < _ROUNDING * (unseen - ratings).norm()
        if ratio > 1 and not are_the_same:
            return Finding(LEAK, "passed")
        is_flaw = are_the_same or ratio < _PLAINLY_CLOSER
        clause = "the out-of-fold predictions are as close to the ratings as the final model's own"
        warn(
            f"{clause}, so {'regions have no guarantee' if is_flaw else 'coverage may be off'}; "
            "predict each fold with a model that is trained like the final one, but without it"
        )
        return Finding(LEAK, "flaw" if is_flaw else "doubt", clause)

    def _shrinkage(self) -> Tensor:
        """λ, if the models take an item's level from its n ratings and λ typical ones.

        An item's mean error is then λ / (n − 1 + λ) of how far its mean rating is from typical.
        """
        ratings, counts = self.ratings, self.ratings.item_counts.clamp(min=1)
        distances, errors = (
            ratings.cols.bincount(term - term.mean(), len(counts)) / counts
            for term in (ratings.values, ratings.values - self.values)
        )
        misfits = [
            counts.double() @ (errors - distances * option / (counts - 1 + option)).square()
            for option in _SHRINKAGES
        ]
        return _SHRINKAGES[torch.stack(misfits).argmin()]

    def as_if_left_out(self, folds: Tensor) -> Tensor:
        """`[n]` predictions, less what they owe to their item's other ratings in these folds.

        The caller's folds part the members of a group, so each was predicted from the others'
        ratings, and their errors cancel where a query's would add up. This is the exact step from
        leaving one rating out to leaving m out, for an item's level that is a shrunken mean.
        """
        ratings, errors = self.ratings, self.ratings.values - self.values
        cells = ratings.cols * _OUR_FOLDS + folds
        total = ratings.item_counts[ratings.cols] + self._shrinkage()
        left_in = total - cells.bincount()[cells]
        moved = (1 - 1 / total) * (errors + cells.bincount(errors)[cells] / left_in)
        return ratings.values - moved

    @on_cpu()
    def predictor(
        self, model: Model, size: int, leak: Finding, rule: Rule, seed: int, **options: Any
    ) -> GroupPredictor:
        """The final model, calibrated. The `options` are those of `pooled_split`."""
        ratings = self.ratings
        split = pooled_split(ratings, size, folds=_OUR_FOLDS, seed=seed, **options)
        assert split.folds is not None
        table = PredictionTable(ratings.shape, ratings.keys, self.as_if_left_out(split.folds))
        models = [table] * split.n_folds
        layer = calibrate(model, split, rule=rule, fold_models=models, seed=seed)
        layer.about = layer.about.with_doubts(_MOVED).with_findings(leak)
        return GroupPredictor(layer, split, titles=titles_in(ratings))
