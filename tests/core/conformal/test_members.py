import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from scipy.stats import chisquare

from scmc_torch import Groups, Ratings, calibrate, structured_split
from tests.cases import zero

SEEN = np.array([[1, 0, 1], [0, 0, 1], [1, 1, 1], [0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 0, 1]], bool)
RATINGS = Ratings.from_dense(np.where(SEEN, 1.0, np.nan))
ROW = np.array([1, 2, 0.5, 0, 3, 1, 2])[:, None]
WEIGHTS = {
    "uniform": np.ones(SEEN.shape),
    "product": np.where(ROW, ROW, 1) * [1, 3, 2],
    "product with zeros": ROW * [1, 3, 2],
    "general": np.random.default_rng(0).uniform(0.5, 2, SEEN.shape),
}


@pytest.mark.parametrize("kind", WEIGHTS)
def test_test_groups_follow_the_papers_law(kind, device):
    w = WEIGHTS[kind] * ~SEEN
    w[:, np.count_nonzero(w, axis=0) < 3] = 0
    law = {}
    for col, rows in itertools.product(range(3), itertools.permutations(range(7), 3)):
        a, b, c = w[rows, col]
        if a * b * c:
            mass = w[:, col].sum()
            law[col, *rows] = a / w.sum() * b / (mass - a) * c / (mass - a - b)
    split = structured_split(RATINGS, 3, 2, seed=0)
    layer = calibrate(zero, split, test_weights=WEIGHTS[kind]).to(device)
    groups = layer.draw_groups(40_000, seed=0)
    counts = Counter(map(tuple, torch.cat([groups.cols[:, None], groups.rows], 1).tolist()))
    assert counts.keys() <= law.keys()
    assert chisquare([counts[key] for key in law], [40_000 * p for p in law.values()]).pvalue > 1e-3


@pytest.mark.parametrize("kind", WEIGHTS)
def test_a_small_group_is_filled_by_the_test_weights(kind):
    layer = calibrate(zero, structured_split(RATINGS, 3, 2, seed=0), test_weights=WEIGHTS[kind])
    members, cols = torch.full((1, 20_000), 1), torch.full((20_000,), 1)
    filled = layer.sampler(members, cols, torch.arange(20_000) * 1000, 3)
    w = (WEIGHTS[kind] * ~SEEN)[:, 1] * (np.arange(7) != 1)
    assert (filled[0] == 1).all()
    assert (filled[1] != filled[2]).all()
    np.testing.assert_allclose(filled[1].bincount(minlength=7) / 20_000, w / w.sum(), atol=0.012)


@pytest.mark.parametrize("kind", WEIGHTS)
def test_a_column_with_too_few_missing_entries_is_unbounded(kind):
    layer = calibrate(zero, structured_split(RATINGS, 3, 2, seed=0), test_weights=WEIGHTS[kind])
    groups = Groups([[4, 5]], [2])
    assert layer(groups, 0.9).unbounded.all()
    assert not layer(groups, 0.9).lower.isnan().any()
    assert layer.weights(groups).tolist() == [[0, 0, 1]]
