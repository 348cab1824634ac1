"""Small problems that several test files share."""

from dataclasses import replace

import numpy as np
import torch

from scmc_torch import Groups, Ratings, Split, calibrate
from scmc_torch.calibration.bounds import Question, bound


def zero(rows, cols):
    return torch.zeros_like(rows, dtype=torch.float64)


def lookup(matrix):
    matrix = torch.as_tensor(matrix)
    return lambda rows, cols: matrix.to(rows.device)[rows, cols]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def single_entries(scores, model=zero, scale=None, **keywords):
    """A K = 1 layer whose cube scores are `scores`. The last two rows of its column are missing."""
    n = len(scores)
    rows = np.arange(n)
    cols = np.zeros(n, dtype=int)
    ratings = Ratings(rows, cols, np.asarray(scores, float), (n + 2, 1), scale=scale)
    layer = calibrate(model, Split.from_groups(ratings, Groups(rows[:, None], cols)), **keywords)
    return layer, Groups([[n], [n + 1]], [0, 0])


def random_ratings(shape, density, seed=0):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=shape)
    return Ratings.from_dense(np.where(random.random(shape) < density, matrix, np.nan))


class Means(torch.nn.Module):
    """User and item means: a completer that needs no training loop."""

    def __init__(self, train):
        super().__init__()
        mean = train.values.mean()
        items = train.cols.bincount(train.values - mean, train.shape[1]) / (train.item_counts + 4)
        residuals = train.values - mean - items[train.cols]
        users = train.rows.bincount(residuals, train.shape[0]) / (train.user_counts + 4)
        self.users = torch.nn.Parameter(users + mean)
        self.items = torch.nn.Parameter(items)

    def forward(self, rows, cols):
        return self.users[rows] + self.items[cols]


def assert_same_regions(first, second):
    for name in ("center", "lower", "upper", "threshold", "unbounded"):
        torch.testing.assert_close(
            getattr(first, name).cpu(), getattr(second, name).cpu(), rtol=0, atol=0, equal_nan=True
        )


def as_calibrated(layer, groups, strategy, one_sided, snap=False):
    """An aggregate's region at its thresholds, before any bound is lowered to suit its chance."""
    region = layer.aggregate(groups, strategy, one_sided=one_sided, snap=snap)
    forecast = layer.forecaster.forecast(groups.rows, groups.cols)
    plain = bound(layer.registry, Question(0.1, snap, strategy, one_sided), forecast)[0]
    assert (region.lower <= plain.lower).all()
    return replace(region, lower=plain.lower, slack=region.slack * snap)
