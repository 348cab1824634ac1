"""Statistical signs that a model was fitted to ratings which it should not have seen.

A residual is a rating less the model's prediction of it. A model that fits the set-aside ratings
clearly worse than the training ones is taken to be clean. Otherwise any of three tests is enough:

1. **Cancelling residuals.** Fitting pushes the sum of a row's residuals towards zero. If the
   set-aside ratings took part in that, their residuals cancel the training ones.
2. **Pulled predictions.** A model that stopped early has moved part of the way to each rating that
   it saw, and has not moved so at entries that nobody rated.
3. **Implausibly small errors.** The model predicts the set-aside ratings far better than a refit
   of it to the training ratings does, and in a way that side information would not.

Each test looks at a sample of rows, and then at a sample of columns. A threshold with no reason
beside it is a judgement. The benchmarks `leaks` and `mistakes` count their hits and false alarms.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, Self

import torch
from torch import Tensor

from scmc_torch._internal.randomness import generator
from scmc_torch.checks.findings import LEAK, Finding
from scmc_torch.completer import Model, predict_entries
from scmc_torch.data.blocks import in_blocks
from scmc_torch.data.pattern import entry_keys
from scmc_torch.data.ratings import Ratings

__all__ = ["NO_TRAINING_PREDICTIONS", "Entries", "sign_of_memorising"]

NO_TRAINING_PREDICTIONS = Finding(
    LEAK, "not run", "the model does not predict the training ratings"
)
_FITTED = "the model's errors show that it was fitted to the calibration ratings too"
_FEWEST_SET_ASIDE = 20
"""Fewer ratings could not give the standard errors that the tests ask for."""
_MOST_TRAINING = 50_000
_MOST_REFITTED = 15_000
_MOST_RECTANGLES = 5_000
_LONGEST_ROW = 1_000
"""These four are budgets for calls of the model, which may be slow."""
_SURE = 3.5
"""Standard errors, which chance exceeds about once in 4,000 times."""
_CLEAR_GAP = 1.2
"""The ratio of set-aside to training errors above which a model is taken to be clean."""
_SLIGHT_GAP = 1.03
"""That ratio is 1 for a model that was fitted to both alike. This allows for chance."""
_CANCELLED_SHARES = 0.1, 0.4
"""The least share that must cancel in nearly empty rows, and the most that is ever asked for."""
_SUSPICIOUS_RATIO = 0.8
"""The ratio of the model's mean squared error to a rival's below which a second sign is enough."""
_PROBE_ROWS = 32
"""The rank of the refit, which covers the usual factorizations."""
_PRIOR_COUNT = 3
"""The ratings' worth of shrinkage in the rival's means."""
_PENALTIES = (0.01, 0.1, 0.3, 1, 3, 10, 100)
"""The refit takes the best of these, so they need only span the plausible ones."""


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


class _Side:
    """The model and its training ratings, as they are or with rows and columns exchanged.

    The ratings are read in blocks, since a copy would be the peak of a large fit's memory.
    """

    def __init__(self, model: Model, train: Ratings) -> None:
        self.model, self.train, self.exchanged = model, train, False
        self.row_counts, self.col_counts = train.user_counts, train.item_counts
        self.shape = train.shape
        self.mean = sum(float(values.sum()) for _, _, values in self.blocks()) / len(train)
        squares = sum(float((values - self.mean).square().sum()) for _, _, values in self.blocks())
        self.spread = math.sqrt(squares / max(len(train) - 1, 1))

    def other(self) -> Self:
        """The other side, whose mean and spread are the same and need no further pass."""
        other = copy.copy(self)
        other.exchanged = not self.exchanged
        other.row_counts, other.col_counts = self.col_counts, self.row_counts
        other.shape = self.shape[1], self.shape[0]
        return other

    def blocks(self) -> Iterator[tuple[Tensor, ...]]:
        names = ("cols", "rows") if self.exchanged else ("rows", "cols")
        return in_blocks(self.train, *names, "values")

    def predict(self, rows: Tensor, cols: Tensor) -> Tensor:
        entries = (cols, rows) if self.exchanged else (rows, cols)
        return predict_entries(self.model, *entries)


def _sample_rows(side: _Side, aside: Entries, budget: int) -> tuple[Entries, Entries]:
    """Every training and set-aside entry of random rows, up to `budget` training entries."""
    counts = side.row_counts
    candidates = aside.rows.unique()
    candidates = candidates[(counts[candidates] > 0) & (counts[candidates] <= _LONGEST_ROW)]
    candidates = candidates[torch.randperm(len(candidates), generator=generator(0, "rows"))]
    chosen = torch.zeros(side.shape[0], dtype=torch.bool)
    chosen[candidates[counts[candidates].cumsum(0) <= budget]] = True
    theirs = []
    for block in side.blocks():
        at = chosen[block[0]].nonzero()[:, 0]
        theirs.append([part[at] for part in block])
    rows, cols, values = map(torch.cat, zip(*theirs, strict=True))
    fitted = Entries(rows, cols, values, side.predict(rows, cols))
    return fitted, aside.take(chosen[aside.rows])


def _has_gap(fitted: Entries, aside: Entries, ratio: float) -> bool:
    """Whether the set-aside errors surely exceed the training ones by this ratio.

    The largest are capped, since a leak may spare a few ratings.
    """
    fitted_errors = fitted.residuals.abs()
    rounding = 1e-3 * fitted.values.std()
    cap = fitted_errors.quantile(0.9) + rounding
    aside_errors = aside.residuals.abs().clamp(max=cap)
    at_least = aside_errors.mean() - 2 * aside_errors.std() / len(aside_errors) ** 0.5
    return bool(at_least > ratio * fitted_errors.clamp(max=cap).mean() + rounding)


def _probe_rows(side: _Side, count: int = _PROBE_ROWS) -> Tensor:
    """Random rows that have ratings, and at most half of the rows."""
    drawn = torch.randint(len(side.train), (count,), generator=generator(0, "probes"))
    drawn, found = drawn[: max(1, side.shape[0] // 2)], []
    for rows, _, _ in side.blocks():
        found.append(rows[drawn[(drawn >= 0) & (drawn < len(rows))]])
        drawn = drawn - len(rows)
    return torch.cat(found).unique()


def _leading_factor(side: _Side, entries: Entries) -> tuple[Tensor, Tensor]:
    """`[n]` levels of the entries' columns, and their loadings on what most sets rows apart.

    In a model with a bias for each row, the loadings are nearly equal. They are taken to be so if
    the model cannot be asked about other entries, as with a table of predictions.
    """
    cols, col_at, counts = entries.cols.unique(return_inverse=True, return_counts=True)
    grid_cols, grid_rows = torch.cartesian_prod(cols, _probe_rows(side, _PROBE_ROWS // 2)).T
    with suppress(LookupError, ValueError):
        grid = side.predict(grid_rows.contiguous(), grid_cols.contiguous()).view(len(cols), -1)
        levels = grid.mean(1)
        grid -= levels[:, None]
        if grid.square().sum().isfinite() and grid.abs().max() > 1e-6 * side.spread:
            loadings = (grid @ torch.linalg.eigh((grid.T * counts) @ grid)[1][:, -1])[col_at]
            return levels[col_at], loadings / loadings.square().mean().sqrt()
    levels = col_at.bincount(entries.predictions) / counts
    return levels[col_at], torch.ones_like(entries.predictions)


def _parts_of_predictions(
    side: _Side, entries: Entries, levels: Tensor, loadings: Tensor
) -> Tensor:
    """`[n, 20]` regressors: each prediction, and the parts of it that its row and column give.

    Each comes with several powers of the counts, since shrinkage depends on them.
    """
    rows = entries.rows
    predictions, levels = (
        (part - part.mean()) / side.spread for part in (entries.predictions, levels)
    )
    lengths = rows.bincount(loadings.square()).clamp(min=1e-9)
    row_factors = rows.bincount((predictions - levels) * loadings) / lengths
    ones = torch.ones_like(predictions)
    parts = torch.stack([predictions, row_factors[rows] * loadings, levels, loadings, ones], 1)
    row_counts = rows.bincount()[rows].double()
    col_counts = side.col_counts[entries.cols].double() + 1
    powers = torch.stack([ones, 1 / row_counts, row_counts.rsqrt(), col_counts.rsqrt()], 1)
    return (parts[:, :, None] * powers[:, None]).flatten(1)


def _unexplained(targets: Tensor, regressors: Tensor, weights: Tensor) -> Tensor:
    """The `[n]` residuals of a weighted regression on `[n, d]` regressors, which may be alike."""
    weighted = regressors.T * weights
    inverse = torch.linalg.pinv(weighted @ regressors, rtol=1e-10, hermitian=True)
    return targets - regressors @ (inverse @ (weighted @ targets))


def _residuals_cancel(side: _Side, fitted: Entries, aside: Entries) -> bool:
    """Whether a row's set-aside residuals tend to undo the sum of its training residuals.

    The sums are weighted by the model's leading factor. A penalty or an early stop leaves a sum
    that is not zero, but in proportion to the row's own factor. So whatever the predictions
    explain of the residuals is taken out first.
    """
    n_rows, n_cols = side.shape
    counts = fitted.rows.bincount(minlength=n_rows).double()
    # In a long row, a slight misfit adds up to more than the cancellation.
    row_weights = 1 / (counts + 10)
    both = Entries(*map(torch.cat, zip(fitted, aside, strict=True)))
    levels, loadings = _leading_factor(side, both)
    regressors = _parts_of_predictions(side, both, levels, loadings)
    if not regressors.square().sum().isfinite():  # equal ratings, or absurd predictions
        return False
    fitted_rest, aside_rest = (
        loadings[at] * _unexplained(both.residuals[at], regressors[at], row_weights[both.rows[at]])
        for at in (slice(len(fitted.rows)), slice(len(fitted.rows), None))
    )
    fitted_sums = fitted.rows.bincount(fitted_rest, n_rows)
    aside_sums = aside.rows.bincount(aside_rest, n_rows)

    # Independent residuals would give 1. More is misfit, such as tastes that drift, not fitting.
    fitted_squares = (row_weights[fitted.rows] * fitted_rest.square()).sum()
    dispersion = (row_weights * fitted_sums.square()).sum() / fitted_squares

    cancellations = -row_weights * fitted_sums * aside_sums
    share = cancellations.sum() / (row_weights[aside.rows] * aside_rest.square()).sum()
    # If a whole row's residuals happen to add up to zero, its rated share cancels with no leak.
    rated_share = float(counts[aside.rows].mean()) / n_cols
    least, most = _CANCELLED_SHARES
    is_large = share > min(least + rated_share, most)
    return bool(dispersion < 1 and is_large and cancellations.sum() > _SURE * cancellations.norm())


class _Means:
    """Shrunken row and column means of the training ratings."""

    def __init__(self, side: _Side) -> None:
        self.row_counts, self.col_counts = side.row_counts, side.col_counts
        self.overall = side.mean
        self.of_rows, self.of_cols = (torch.zeros(n, dtype=torch.float64) for n in side.shape)
        for _, cols, values in side.blocks():
            self.of_cols.index_add_(0, cols, values - self.overall)
        self.of_cols /= self.col_counts + _PRIOR_COUNT
        for rows, cols, values in side.blocks():
            self.of_rows.index_add_(0, rows, values - self.overall - self.of_cols[cols])
        self.of_rows /= self.row_counts + _PRIOR_COUNT

    def __call__(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.overall + self.of_rows[rows] + self.of_cols[cols]

    def error(self, entries: Entries) -> Tensor:
        return (entries.values - self(entries.rows, entries.cols)).square().mean()

    def is_beaten_on(self, entries: Entries) -> bool:
        return bool(entries.residuals.square().mean() < _SUSPICIOUS_RATIO * self.error(entries))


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


def _clearly_correlated(first: Tensor, second: Tensor) -> bool:
    correlation = torch.corrcoef(torch.stack([first, second]))[0, 1]
    return bool(correlation > max(0.1, 3 / len(first) ** 0.5))


def _interactions(side: _Side, rows: Tensor, cols: Tensor, others: Entries) -> Tensor:
    """`[n]` predictions less the levels of their rows and columns, which four rectangles give."""
    random = generator(0, "rectangles")
    row_at, col_at = torch.randint(len(others.rows), (2, 4 * len(rows)), generator=random)
    far_rows, far_cols = others.rows[row_at], others.cols[col_at]
    levels = side.predict(rows.repeat(4), far_cols) + side.predict(far_rows, cols.repeat(4))
    levels -= side.predict(far_rows, far_cols)
    return side.predict(rows, cols) - levels.view(4, -1).mean(0)


def _stands_out(side: _Side, fitted: Entries, aside: Entries, ratio: float, sure: float) -> bool:
    """Whether predictions vary more about their levels where set aside than where missing.

    The variances must differ by this `ratio`, and by `sure` standard errors.
    """
    # Shuffling the columns gives entries of rows and columns that are just as popular.
    at, other_at = (
        torch.randperm(len(aside.rows), generator=generator(0, name))[:_MOST_RECTANGLES]
        for name in ("set aside", "controls")
    )
    rated = torch.cat([entry_keys(part.rows, part.cols, side.shape[0]) for part in (fitted, aside)])
    missing = ~torch.isin(entry_keys(aside.rows[at], aside.cols[other_at], side.shape[0]), rated)
    if missing.sum() < _FEWEST_SET_ASIDE:
        return False
    at, other_at = at[missing], other_at[missing]
    # Centred, since people rate what they like, and a clean model may know that.
    if_rated, if_missing = (
        (interactions - interactions.mean()).square()
        for cols in (aside.cols[at], aside.cols[other_at])
        for interactions in [_interactions(side, aside.rows[at], cols, aside)]
    )
    excess = if_rated - if_missing
    rounding = 1e-6 * side.spread**2
    is_sure = excess.mean() > sure * excess.std() / len(excess) ** 0.5
    return bool(is_sure and excess.mean() > (ratio - 1) * if_missing.mean() + rounding)


def _stops_short(means: _Means, aside: Entries) -> bool:
    """A model that moves part of the way to a rating leaves the rest of the way as its error."""
    return _clearly_correlated(aside.residuals, aside.predictions - means(aside.rows, aside.cols))


def _predictions_are_pulled(side: _Side, means: _Means, fitted: Entries, aside: Entries) -> bool:
    """Whether the model has moved towards each set-aside rating."""
    if _has_gap(fitted, aside, _SLIGHT_GAP):
        return False
    ratio = 1.1 if _stops_short(means, aside) else 1.5  # a sign that stands alone must be plain
    return _stands_out(side, fitted, aside, ratio, _SURE)


def _errs_less_where_ratings_are_few(means: _Means, aside: Entries) -> bool:
    """Fitting does best there, and predicting does worst."""
    scarcity = 1 / (means.row_counts[aside.rows] + 1) + 1 / (means.col_counts[aside.cols] + 1)
    return _clearly_correlated(aside.residuals.abs(), -scarcity.double().log())


def _residuals_cancel_along_all_factors(refit: _Refit, fitted: Entries, aside: Entries) -> bool:
    """Like `_residuals_cancel`, for a model whose leading factor is one among many."""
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


def _errors_are_implausible(side: _Side, means: _Means, fitted: Entries, aside: Entries) -> bool:
    if not means.is_beaten_on(fitted):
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
    return (
        _residuals_cancel_along_all_factors(refit, fitted, aside)
        or _errs_less_where_ratings_are_few(means, aside)
        or (_stops_short(means, aside) and _stands_out(side, fitted, aside, ratio=1.2, sure=1))
    )


def _sign_in_rows(side: _Side, fitted: Entries, aside: Entries) -> str | None:
    if _residuals_cancel(side, fitted, aside):
        return _FITTED
    means = _Means(side)
    if not means.is_beaten_on(aside):
        return None
    with suppress(LookupError, ValueError):  # a table of predictions need not hold other entries
        if _predictions_are_pulled(side, means, fitted, aside):
            return _FITTED
        if _errors_are_implausible(side, means, fitted, aside):
            return "the model predicts the calibration ratings too well not to have seen them"
    return None


def sign_of_memorising(model: Model, train: Ratings, aside: Entries) -> Finding:
    """Whether the model betrays having seen `aside`, and how."""
    exchanged = Entries(aside.cols, aside.rows, aside.values, aside.predictions)
    finding = Finding(LEAK, "not run", "too few ratings are set aside")
    by_row = _Side(model, train)
    for side, entries in ((by_row, aside), (by_row.other(), exchanged)):
        fitted, entries = _sample_rows(side, entries, _MOST_TRAINING)
        if not fitted.predictions.isfinite().all():
            return NO_TRAINING_PREDICTIONS
        if len(entries.rows) < _FEWEST_SET_ASIDE:
            continue
        finding = Finding(LEAK, "passed")
        if _has_gap(fitted, entries, _CLEAR_GAP):
            break
        if sign := _sign_in_rows(side, fitted, entries):
            return Finding(LEAK, "flaw", sign)
    return finding
