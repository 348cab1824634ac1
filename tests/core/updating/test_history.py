"""An answer depends on the data and the seed alone, not on what was asked before."""

import copy
import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

from scmc_torch import Focus, Ratings, simulate
from scmc_torch.picks import plans
from scmc_trainers import fit
from tests.cases import assert_same_regions
from tests.core.updating.cases import FoldingMeans, build, reopened, some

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


@pytest.mark.parametrize(
    ("users", "items", "is_taken_over"),
    [
        ([1000] * 3, [0, 1, 2], True),
        (range(1000, 1500), np.arange(500) % 100, False),  # so many that a first cut can be shorter
        ([0] * 40, list(range(40)), False),
        ([1000] * 2, [0, 999], False),
    ],
    ids=["a newcomer", "a crowd", "a known person", "a new item"],
)
def test_decisions_are_taken_over_only_if_they_would_be_made_again(users, items, is_taken_over):
    ratings = simulate(200, 150, 12_000, unevenness=0, seed=0).ratings
    quiet, busy = build(ratings), build(ratings)
    busy.recommend([0, 1], top=3)
    group = [1, users[0]]
    expected = quiet.update(some(users, items)).recommend(group, top=3)
    with mock.patch.object(plans, "find_contenders", wraps=plans.find_contenders) as finding:
        found = busy.update(some(users, items)).recommend(group, top=3)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert finding.called != is_taken_over


class Drifting(FoldingMeans):
    """It breaks its promise: every update moves all the items."""

    def fold_in(self, ratings, rows, cols):
        super().fold_in(ratings, rows, cols).items.data.mul_(len(self.users) % 7 / 3)
        return self


def drifting(ratings):
    predictor = build(ratings)
    predictor.model.__class__ = Drifting
    return predictor


def with_folds(ratings):
    options = {"max_epochs": 1, "rank": 2}
    return fit(ratings, group_size=3, folds=2, seed=0, progress=False, options=options)


BASES = {
    "bias": lambda ratings: build(ratings, selection_bias=2),
    "focus": lambda ratings: build(ratings, test_weights=Focus(users=range(150), items=range(30))),
    "groups": lambda ratings: build(ratings, groups=np.arange(200).reshape(-1, 2)),
    "folds": with_folds,
    "recalibrated": lambda ratings: build(ratings).recalibrate(group_size=2),
    "drifting": drifting,
}


@pytest.mark.parametrize("name", BASES)
def test_updates_of_one_predictor_do_not_sway_each_other(data, name, second_device):
    def ranking(predictor):
        return predictor.recommend([0, 1], top=3, at_least=3)

    untouched = BASES[name](data[0])
    batches = some([1000] * 3, [0, 1, 2]), data[2]
    expected = [ranking(copy.deepcopy(untouched).update(batch)) for batch in batches]
    for order in ((0, 1), (1, 0)):
        base = copy.deepcopy(untouched)
        siblings = [base.update(batch) for batch in batches]
        assert (siblings[0].layer.shared is siblings[1].layer.shared) == (name != "drifting")
        if name == "recalibrated":  # what a third one shares then lies on another device
            ranking(base.update(batches[0]).to(second_device))
        for turn in order:
            pd.testing.assert_frame_equal(ranking(siblings[turn]), expected[turn], check_exact=True)
        pd.testing.assert_frame_equal(ranking(base), ranking(untouched), check_exact=True)
