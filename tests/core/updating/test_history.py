"""An answer depends on the data and the seed alone, not on what was asked before."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from scmc_torch import Ratings, simulate
from tests.cases import assert_same_regions
from tests.core.updating.cases import build, reopened

pytestmark = pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")

PAIRS = [[user, user + 1] for user in range(0, 40, 2)]
ITEMS = list(range(20))
RANKINGS = [
    {},
    {"top": 3, "strategy": "average", "one_sided": True},
    {"top": 15, "alpha": 0.2, "exclude": [1, 2]},
    {"candidates": range(25), "everyone_at_least": 2},
    {"at_least": 4, "rank_by": "chance", "include_rated": True},
]
QUESTIONS = [
    *(lambda p, options=options: p.recommend([0, 1], **options) for options in RANKINGS),
    lambda p: p.recommend([7]),
    lambda p: p.predict(PAIRS, ITEMS, errors="mark"),
    lambda p: p.chance(PAIRS, ITEMS, 3, errors="mark"),
    lambda p: p.diagnose(n_queries=20),
]
COPIES = [
    lambda p: reopened(p, model=copy.deepcopy(p.model)),
    lambda p: pickle.loads(pickle.dumps(p)),
]


@pytest.fixture(scope="module")
def data():
    """The ratings of the fit, and three batches: of known people, new people and new items."""
    frame = simulate(220, 42, 4500, seed=0).ratings.to_frame()
    later = np.random.default_rng(0).random(len(frame)) < 0.1
    batch = np.select([frame["item"] >= 40, frame["user"] >= 200, later], [3, 2, 1])
    return [Ratings.from_frame(frame[batch == number]) for number in range(4)]


@pytest.mark.parametrize("seed", range(3))
def test_questions_and_copies_between_changes_leave_no_trace(data, seed, second_device):
    random = np.random.default_rng(seed)
    changes = [
        lambda p: p.update(data[1]),
        lambda p: p.update(data[2], favourites=seed == 0),
        lambda p: p.update(data[3]),
        lambda p: p.recalibrate(group_size=2),
    ]
    keywords = [{}, {"selection_bias": 2}, {"groups": np.arange(200).reshape(-1, 2)}][seed % 3]
    copies = [*COPIES, lambda p: p.to(second_device).to("cpu")]
    quiet, busy = build(data[0], **keywords), build(data[0], **keywords)
    for change in random.permutation(changes):
        for question in random.choice(QUESTIONS, 2):
            question(busy)
        busy = random.choice(copies)(busy)
        quiet, busy = change(quiet), change(busy)

    for question in random.choice(QUESTIONS, 2):
        question(busy)
    for question in QUESTIONS:
        found, expected = question(busy), question(quiet)
        if isinstance(found, pd.DataFrame):
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
            assert found.attrs == expected.attrs
        elif isinstance(found, torch.Tensor):
            torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
        elif hasattr(found, "lower"):
            assert_same_regions(found, expected)
        else:
            assert found == expected
