"""On Windows, NumPy's integers were int32 by default until NumPy 2."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

from scmc_models.shared import features
from scmc_torch import Ratings
from scmc_torch.calibration import set_aside
from scmc_torch.data import entry_keys
from scmc_torch.data.ids import Ids
from scmc_torch.predicting import bad_queries
from scmc_trainers import fit
from tests.simulated_windows import narrow_integers

SIDE = 70_000
"""A square matrix with this side has more than 2³² cells."""


@pytest.fixture
def windows():
    with narrow_integers():
        yield


def test_the_simulation_overflows_where_windows_does(windows):
    narrow = set_aside.np
    assert (narrow.arange(SIDE) * SIDE).min() < 0
    assert narrow.cumsum([2**30] * 2)[1] < 0
    assert narrow.arange(3, dtype=np.int64).dtype == narrow.array([2**40]).dtype == np.int64


def test_rows_are_counted_in_a_matrix_of_billions_of_cells(windows):
    rows, cols = torch.tensor([[5, SIDE - 1, 40_000, SIDE - 1], [0, 3, 9, SIDE - 1]])
    by_row = set_aside.ByRow.of(entry_keys(rows, cols, SIDE).numpy(), SIDE)
    assert torch.equal(by_row.counts, rows.bincount())
    assert by_row.cols.tolist() == [0, 9, 3, SIDE - 1]


def test_the_offsets_of_billions_of_features_do_not_wrap(windows, monkeypatch):
    monkeypatch.setattr("scipy.sparse.csr_array", lambda parts, shape: parts[2])
    monkeypatch.setattr(torch.Tensor, "numpy", lambda _: np.empty(0))  # which spares 40 GB
    table = torch.zeros(()).expand(SIDE, SIDE)
    assert features.EncodedFeatures([], table, table).matrix()[-1] == SIDE**2


def test_positions_of_ids_are_wide_enough_for_their_keys(windows):
    ids, positions = Ids.encode(pd.Index(np.arange(SIDE)), "user")
    for found in (positions[-1:], bad_queries._find(ids, np.array([SIDE - 1], object))):
        assert entry_keys(found, found, SIDE).tolist() == [SIDE**2 - 1]


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
def test_the_last_users_of_a_vast_matrix_get_the_picks_that_they_would_elsewhere():
    random = np.random.default_rng(0)
    rows, cols = (random.random((60, 40)) < 0.5).nonzero()
    values = random.normal(size=len(rows)) + cols / 4
    ratings = Ratings(SIDE - 1 - rows, SIDE - 1 - cols, values, (SIDE, SIDE))
    settings = {"group_size": 2, "seed": 0, "progress": False, "options": {"max_epochs": 1}}
    predictor = fit(ratings, "als", sampling_weights="uniform", **settings)
    expected = copy.deepcopy(predictor).recommend([SIDE - 1, SIDE - 2], top=3)
    with narrow_integers():
        pd.testing.assert_frame_equal(predictor.recommend([SIDE - 1, SIDE - 2], top=3), expected)
