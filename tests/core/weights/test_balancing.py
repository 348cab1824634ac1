import numpy as np
import torch

from scmc_torch import Ratings, RowByColumn
from scmc_torch.weights.row_column import match_counts


def test_one_item_of_the_lightest_users_does_not_hide_behind_its_own_size():
    """Alone, it would inflate the standard error of the test for differences between columns."""
    random = np.random.default_rng(0)
    activity = random.lognormal(0, 0.9, 2000)
    seen = random.random((2000, 200)) < -np.expm1(-0.06 * activity[:, None])
    seen[:, 0] = activity < np.quantile(activity, 0.08)
    ratings = Ratings(*np.nonzero(seen), np.ones(seen.sum()), seen.shape)

    def missing_entries_stood_for(weights):
        odds = 1 / weights.columns(torch.arange(200)).T.expm1().numpy()
        return (seen * odds).sum(0) / (~seen).sum(0)

    before = missing_entries_stood_for(match_counts(ratings.user_counts, ratings.item_counts))
    after = missing_entries_stood_for(RowByColumn().fit(ratings))
    assert before[0] > 4 * np.median(before)
    assert 0.8 < after[0] / np.median(after) < 1.3
