import numpy as np
import torch

from scmc_torch import Ratings, calibrate, pooled_split
from tests.cases import lookup


def test_a_pairs_correlation_is_that_of_the_items_that_they_did_not_choose():
    """Pairs share a few strong dislikes, which they seldom rate."""
    random = np.random.default_rng(0)
    shared = np.repeat(-3.0 * (random.random((400, 60)) < 0.15), 2, axis=0)
    truth = (4 + shared + random.normal(0, 1, shared.shape)).clip(0, 6)
    seen = random.random(truth.shape) < 0.7 * 5 ** (truth / 6 - 1)
    ratings = Ratings.from_dense(np.where(seen, truth, np.nan))
    pairs = np.arange(800).reshape(-1, 2)
    split = pooled_split(ratings, 2, groups=pairs, selection_bias=5, seed=0)
    model = lookup(torch.full(truth.shape, float(split.train.values.mean())))
    alike = calibrate(model, split).set_aside.known.alike

    def correlation(flags):
        return np.corrcoef(truth[::2][flags], truth[1::2][flags])[0, 1]

    expected = correlation(~seen[pairs].any(1))
    assert correlation(seen[pairs].all(1)) < expected - 0.2
    assert expected - 0.05 < alike.within < expected + 0.15
    assert alike.strangers < 0.05
