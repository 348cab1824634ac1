"""Statistical signs that a model was fitted to ratings which it should not have seen.

A residual is a rating less the model's prediction of it. A model that fits the set-aside ratings
clearly worse than the training ones is taken to be clean. Otherwise either of two tests is enough:

1. **Cancelling residuals.** Fitting pushes the sum of a row's residuals towards zero. If the
   set-aside ratings took part in that, their residuals cancel the training ones.
2. **Implausibly small errors.** The model predicts the set-aside ratings far better than a refit
   of it to the training ratings does, and in a way that side information would not.

Each test looks at a sample of rows, and then at a sample of columns.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from scmc_torch._internal.randomness import generator
from scmc_torch.completer import Model, predict_entries
from scmc_torch.data.pattern import entry_keys
from scmc_torch.data.ratings import Ratings

__all__ = ["Entries", "sign_of_memorising"]

_FEWEST_SET_ASIDE = 20
_MOST_SET_ASIDE = 5_000
_MOST_TRAINING = 30_000
_LONGEST_ROW = 1_000
_CLEAR_GAP = 1.2
"""The ratio of set-aside to training errors above which a model is taken to be clean."""
_CANCELLED_SHARE = 0.4
"""A clean, shrunken mean cancels at most 0.25, which it reaches on ratings that are pure noise."""
_SUSPICIOUS_RATIO = 0.8
"""The ratio of the model's mean squared error to a refit's below which a second sign is enough."""
_PROBE_ROWS = 32
_MOST_REFITTED = 15_000
_PRIOR_COUNT = 3
_PENALTIES = (0.01, 0.1, 0.3, 1, 3, 10, 100)


class Entries(NamedTuple):
    """`[n]` CPU tensors: some entries, their ratings, and the model's predictions of them."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    predictions: Tensor

    @property
    def residuals(self) -> Tensor:
        return self.values - self.predictions

    def take(self, chosen: Tensor) -> Self:
        return type(self)(*(tensor[chosen] for tensor in self))


class _Side(NamedTuple):
    """The model and its training ratings, as they are or with rows and columns exchanged."""

    model: Model
    rows: Tensor
    cols: Tensor
    values: Tensor
    shape: tuple[int, int]
    exchanged: bool

    def predict(self, rows: Tensor, cols: Tensor) -> Tensor:
        entries = (cols, rows) if self.exchanged else (rows, cols)
        return predict_entries(self.model, *entries)


def _sample_rows(side: _Side, aside: Entries, budget: int) -> tuple[Entries, Entries]:
    """Every training and set-aside entry of random rows, up to `budget` training entries."""
    counts = side.rows.bincount(minlength=side.shape[0])
    candidates = aside.rows.unique()
    candidates = candidates[(counts[candidates] > 0) & (counts[candidates] <= _LONGEST_ROW)]
    candidates = candidates[torch.randperm(len(candidates), generator=generator(0, "rows"))]
    chosen = torch.zeros(side.shape[0], dtype=torch.bool)
    chosen[candidates[counts[candidates].cumsum(0) <= budget]] = True
    at = chosen[side.rows].nonzero()[:, 0]
    rows = side.rows[at]
    cols = side.cols[at]
    fitted = Entries(rows, cols, side.values[at], side.predict(rows, cols))
    return fitted, aside.take(chosen[aside.rows])


def _has_clear_gap(fitted: Entries, aside: Entries) -> bool:
    """Compare absolute errors. The largest are capped, since a leak may spare a few ratings."""
    fitted_errors = fitted.residuals.abs()
    rounding = 1e-3 * fitted.values.std()
    cap = fitted_errors.quantile(0.9) + rounding
    aside_errors = aside.residuals.abs().clamp(max=cap)
    at_least = aside_errors.mean() - 2 * aside_errors.std() / len(aside_errors) ** 0.5
    return bool(at_least > _CLEAR_GAP * fitted_errors.clamp(max=cap).mean() + rounding)


def _residuals_cancel(fitted: Entries, aside: Entries, n_rows: int) -> bool:
    """Whether a row's set-aside residuals tend to undo the sum of its training residuals."""
    fitted_residuals = fitted.residuals - fitted.residuals.mean()
    aside_residuals = aside.residuals - aside.residuals.mean()
    fitted_sums = fitted.rows.bincount(fitted_residuals, n_rows)
    aside_sums = aside.rows.bincount(aside_residuals, n_rows)
    # In a long row, a slight misfit adds up to more than the cancellation.
    row_weights = 1 / (fitted.rows.bincount(minlength=n_rows) + 10)

    # Independent residuals would give 1. More is misfit, such as tastes that drift, not fitting.
    fitted_squares = (row_weights[fitted.rows] * fitted_residuals.square()).sum()
    dispersion = (row_weights * fitted_sums.square()).sum() / fitted_squares

    cancellations = -row_weights * fitted_sums * aside_sums
    share = cancellations.sum() / (row_weights[aside.rows] * aside_residuals.square()).sum()
    standard_errors = cancellations.sum() / cancellations.norm()
    return bool(dispersion < 1 and share > _CANCELLED_SHARE and standard_errors > 3.5)


class _Means:
    """Shrunken row and column means of the training ratings."""

    def __init__(self, side: _Side) -> None:
        self.row_counts = side.rows.bincount(minlength=side.shape[0])
        self.col_counts = side.cols.bincount(minlength=side.shape[1])
        self.overall = side.values.mean()
        rest = side.values - self.overall
        self.of_cols = side.cols.bincount(rest, side.shape[1]) / (self.col_counts + _PRIOR_COUNT)
        rest -= self.of_cols[side.cols]
        self.of_rows = side.rows.bincount(rest, side.shape[0]) / (self.row_counts + _PRIOR_COUNT)

    def __call__(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.overall + self.of_rows[rows] + self.of_cols[cols]

    def error(self, entries: Entries) -> Tensor:
        return (entries.values - self(entries.rows, entries.cols)).square().mean()


class _Refit:
    """A ridge regression for each row, which cannot have seen the row's set-aside ratings.

    The features of a column are the model's predictions of it for a few other rows.
    """

    def __init__(self, side: _Side, means: _Means, fitted: Entries, aside: Entries) -> None:
        rows, row_at = torch.cat([fitted.rows, aside.rows]).unique(return_inverse=True)
        cols, col_at = torch.cat([fitted.cols, aside.cols]).unique(return_inverse=True)
        probes = _probe_rows(side)
        grid_cols, grid_rows = torch.cartesian_prod(cols, probes).T.contiguous()
        features = side.predict(grid_rows, grid_cols) - means(grid_rows, grid_cols)
        features = features.view(len(cols), len(probes))
        features /= features.square().sum(1).mean().sqrt().clamp(min=1e-30)

        sizes = [len(fitted.rows), len(aside.rows)]
        self.fitted_row, self.aside_row = row_at.split(sizes)
        self.fitted_features, self.aside_features = features[col_at].split(sizes)
        self.grams = features.new_zeros(len(rows), len(probes), len(probes))
        blocks = zip(self.fitted_row.split(1024), self.fitted_features.split(1024), strict=True)
        for at, block in blocks:
            self.grams.index_add_(0, at, block[:, :, None] * block[:, None, :])

    def predict(self, targets: Tensor, penalty: float) -> Tensor:
        """Predictions at the set-aside entries, from a target for each training entry."""
        moments = self.grams.new_zeros(self.grams.shape[:2])
        moments.index_add_(0, self.fitted_row, self.fitted_features * targets[:, None])
        ridge = penalty * torch.eye(moments.shape[1])
        coefficients = torch.linalg.solve_ex(self.grams + ridge, moments).result
        return (coefficients[self.aside_row] * self.aside_features).sum(1)


def _probe_rows(side: _Side) -> Tensor:
    """Random rows that have ratings, and at most half of the rows."""
    drawn = torch.randint(len(side.rows), (_PROBE_ROWS,), generator=generator(0, "probes"))
    return side.rows[drawn[: max(1, side.shape[0] // 2)]].unique()


def _clearly_correlated(first: Tensor, second: Tensor) -> bool:
    correlation = torch.corrcoef(torch.stack([first, second]))[0, 1]
    return bool(correlation > max(0.1, 3 / len(first) ** 0.5))


def _moves_more_where_rated(side: _Side, means: _Means, fitted: Entries, aside: Entries) -> bool:
    """Whether predictions stray further from the means where set aside than where missing."""
    # Shuffling the columns gives entries of rows and columns that are just as popular.
    cols = aside.cols[torch.randperm(len(aside.cols), generator=generator(0, "controls"))]
    rated = torch.cat([entry_keys(part.rows, part.cols, side.shape[0]) for part in (fitted, aside)])
    missing = ~torch.isin(entry_keys(aside.rows, cols, side.shape[0]), rated)
    rows = aside.rows[missing]
    cols = cols[missing]
    moves_if_missing = side.predict(rows, cols) - means(rows, cols)
    moves = aside.predictions - means(aside.rows, aside.cols)
    return bool(moves.square().mean() > 1.2 * moves_if_missing.square().mean())


def _errors_look_fitted(side: _Side, means: _Means, fitted: Entries, aside: Entries) -> bool:
    """Whether the errors are unlike those of a model that simply has good side information."""
    # Fitting does best where ratings are few, and predicting does worst there.
    scarcity = 1 / (means.row_counts[aside.rows] + 1) + 1 / (means.col_counts[aside.cols] + 1)
    if _clearly_correlated(aside.residuals.abs(), -scarcity.double().log()):
        return True
    # A model that moves part of the way towards a rating leaves the rest of the way as its error.
    moves = aside.predictions - means(aside.rows, aside.cols)
    stops_short = _clearly_correlated(aside.residuals, moves)
    return stops_short and _moves_more_where_rated(side, means, fitted, aside)


def _residuals_cancel_along_factors(refit: _Refit, fitted: Entries, aside: Entries) -> bool:
    """Like `_residuals_cancel`, for sums that are weighted by the model's own factors."""
    carried_over = refit.predict(fitted.residuals, penalty=0.1)
    return _clearly_correlated(aside.residuals, -carried_over)


def _ratio_that_side_information_explains(row_length: float, refit_share: float) -> float:
    """The lowest ratio of a clean model's mean squared error to a refit's that we believe.

    Args:
        row_length: The mean number of training ratings in a refitted row.
        refit_share: The refit's error as a share of that of the means.
    """
    if row_length >= 10 and refit_share > 0.85:
        return 0.5  # real structure could have been learnt, at least in part
    return 0.35 if row_length >= 2 * _PROBE_ROWS else 0.15


def _errors_are_implausible(side: _Side, fitted: Entries, aside: Entries) -> bool:
    means = _Means(side)
    for entries in (fitted, aside):
        if not entries.residuals.square().mean() < _SUSPICIOUS_RATIO * means.error(entries):
            return False  # which spares the refit
    # Fitting does not overshoot the training ratings. A model that follows a drift in them does.
    if _clearly_correlated(fitted.residuals, means(fitted.rows, fitted.cols) - fitted.predictions):
        return False

    aside = aside.take(~torch.isin(aside.rows, _probe_rows(side)))
    fitted, aside = _sample_rows(side, aside, _MOST_REFITTED)
    if len(aside.rows) < _FEWEST_SET_ASIDE:
        return False
    refit = _Refit(side, means, fitted, aside)
    fitted_rest = fitted.values - means(fitted.rows, fitted.cols)
    aside_rest = aside.values - means(aside.rows, aside.cols)
    attempts = [(aside_rest - refit.predict(fitted_rest, penalty)) ** 2 for penalty in _PENALTIES]
    refit_errors = min(attempts, key=lambda errors: float(errors.sum()))
    if refit_errors.mean() < 0.03 * means.error(aside):
        return False  # these ratings have next to no noise
    own_errors = aside.residuals.square()
    gains = refit_errors - own_errors
    if not gains.mean() > 3 * gains.std() / len(gains) ** 0.5:
        return False
    ratio = float(own_errors.mean() / refit_errors.mean())
    if ratio > _SUSPICIOUS_RATIO:
        return False
    row_length = len(fitted.rows) / len(refit.grams)
    refit_share = float(refit_errors.mean() / means.error(aside))
    if ratio < _ratio_that_side_information_explains(row_length, refit_share):
        return True
    if _residuals_cancel_along_factors(refit, fitted, aside):
        return True
    return _errors_look_fitted(side, means, fitted, aside)


def sign_of_memorising(model: Model, train: Ratings, aside: Entries) -> str | None:
    """A clause that says how the model betrays having seen `aside`, or `None` if it does not."""
    if len(aside.rows) > _MOST_SET_ASIDE:
        order = torch.randperm(len(aside.rows), generator=generator(0, "set aside"))
        aside = aside.take(order[:_MOST_SET_ASIDE])
    n_rows, n_cols = train.shape
    by_row = _Side(model, train.rows, train.cols, train.values, (n_rows, n_cols), False)
    by_col = _Side(model, train.cols, train.rows, train.values, (n_cols, n_rows), True)
    exchanged = Entries(aside.cols, aside.rows, aside.values, aside.predictions)
    for side, entries in ((by_row, aside), (by_col, exchanged)):
        fitted, entries = _sample_rows(side, entries, _MOST_TRAINING)
        if len(entries.rows) < _FEWEST_SET_ASIDE or not fitted.predictions.isfinite().all():
            continue
        if _has_clear_gap(fitted, entries):
            return None
        if _residuals_cancel(fitted, entries, side.shape[0]):
            return "the model's errors show that it was fitted to the calibration ratings too"
        if _errors_are_implausible(side, fitted, entries):
            return "the model predicts the calibration ratings too well not to have seen them"
    return None
