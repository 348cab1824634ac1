"""Ratings in another unit, or with another offset, get the same answers."""

import io
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn

from scmc_torch import Ratings, conformalize, load
from scmc_torch._internal import as_rated
from scmc_torch.adapters import FromLogits, FromUnitInterval
from scmc_torch.monitoring.shown_bounds import ShownBounds
from scmc_trainers import fit, train
from scmc_trainers.evaluation.selections import Selecting
from scmc_trainers.plots import plot_ranking
from tests.cases import lookup

pytestmark = pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")

SHAPE = 160, 60
GROUPS = [[user, user + 1, user + 2][: 1 + user % 3] for user in range(0, 150, 2)]
STRATEGIES = "average", "least_misery", "most_pleasure"
random = np.random.default_rng(0)
SIGNAL = torch.tensor(
    3 + 0.5 * random.normal(size=(SHAPE[0], 1)) + random.normal(size=SHAPE[1]) / 2
)
NOISY = SIGNAL + 0.5 * torch.tensor(random.normal(size=SHAPE))
DRAWS = torch.tensor(random.random(SHAPE))
TRAIN, HOLDOUT, LATER = DRAWS < 0.3, (DRAWS >= 0.3) & (DRAWS < 0.5), DRAWS > 0.85
TRUTHS = {
    "stars": NOISY.round().clamp(1, 5),
    "continuous": NOISY,
    "floor": NOISY.clamp(min=3),  # half of the values are the least that can be measured
    "eighths": (8 * NOISY).round() / 8,  # too many levels for a grid, and averages that tie
}


class Units:
    def __init__(self, unit=1.0, offset=0.0):
        self.unit, self.offset = unit, offset * unit

    def __call__(self, values):
        return values * self.unit + self.offset

    def undo(self, values):
        return (np.asarray(values, float) - self.offset) / self.unit

    def ratings(self, kind, mask):
        # Left to itself, a scale without a grid would start at 0 if no value is negative.
        scale = "auto" if kind == "stars" else None
        return Ratings(*mask.nonzero().T, self(TRUTHS[kind][mask]), SHAPE, scale=scale)


class Spreading(nn.Module):
    def __init__(self, units):
        super().__init__()
        self.forward = lookup(units(SIGNAL))
        self.predict_spread = lambda rows, cols: units.unit * (0.4 + (rows % 3).double() / 10)


def calibrated(kind, rule, units):
    model = Spreading(units) if rule == "own" else lookup(units(SIGNAL))
    parts = units.ratings(kind, TRAIN), units.ratings(kind, HOLDOUT)
    rule = "adaptive" if rule == "own" else rule
    return conformalize(model, *parts, group_size=3, rule=rule, seed=0)


def numbers(predictor, kind, units):
    """Answers that have a row for each query, in the first unit."""
    layer, groups = predictor.layer, predictor.layer.draw_groups(200, seed=0)
    truth = units(TRUTHS[kind][groups.rows, groups.cols[:, None]])
    regions = {"joint": layer(groups, snap=kind == "stars")}
    found = {}
    for strategy in STRATEGIES:
        regions[strategy] = layer.aggregate(groups, strategy, one_sided=strategy != "average")
        found[f"chance of {strategy}"] = layer.chance(groups, units(3), strategy=strategy).numpy()
    for name, region in regions.items():
        found[name] = units.undo(torch.stack([region.center, region.lower, region.upper]))
        found[f"{name} holds"] = region.contains(truth).double().numpy()
    return found


def lists(predictor, units):
    """Answers that choose their rows, as `{(group, item): numbers in the first unit}`."""
    three, options = units(3), {"progress": False}
    frames = {
        "ranking": predictor.recommend_many(GROUPS, 3, "average", at_least=three, **options),
        "filtered": predictor.recommend_many(GROUPS, 3, everyone_at_least=units(2), **options),
        "by chance": predictor.recommend_many(GROUPS, 3, at_least=three, rank_by="chance"),
        "high": predictor.select(GROUPS, at_least=units(3.25), hit_rate=0.7, **options),
        "low": predictor.select(GROUPS, at_most=three, hit_rate=0.7, **options),
        "low average": predictor.select(GROUPS, at_most=three, hit_rate=0.7, strategy="average"),
        "lowest few": predictor.select(GROUPS, at_most=three, hit_rate=0.7, limit=5, **options),
    }

    def rows(frame):
        bounds = units.undo(frame.filter(["center", "lower", "upper"]))
        values = np.hstack([bounds, frame.filter(["chance", "p_value"])])
        return dict(zip(zip(frame["group"], frame["item"], strict=True), values, strict=True))

    return {name: rows(frame) for name, frame in frames.items()}


def answers(kind, rule, units):
    predictor = calibrated(kind, rule, units)
    report = predictor.check(units.ratings(kind, LATER))
    checked = {"check": report.to_frame()["coverage"].to_numpy()}
    return numbers(predictor, kind, units) | checked, lists(predictor, units)


@cache
def first_answers(kind, rule):
    return answers(kind, rule, Units())


def assert_nearly_all_agree(found, expected, name):
    """Rounding may tip a few close calls, such as a bound that its chance barely supports."""
    assert np.isclose(found, expected, rtol=0, atol=0.01).mean() >= 0.98, name


@pytest.mark.parametrize(
    ("kind", "rule"),
    [("stars", "adaptive"), ("floor", "adaptive"), ("eighths", "own"), ("continuous", "cube")],
)
@given(power=st.floats(-20, 20), offset=st.floats(-1e9, 1e9))
@example(power=-9, offset=0)
@example(power=0, offset=1e9)
@example(power=-1, offset=-3)  # which leaves the threshold at 0, but for rounding
@settings(max_examples=2, phases=["explicit", "generate"])
def test_every_kind_of_answer_is_the_same_in_any_unit_and_offset(kind, rule, power, offset):
    expected_numbers, expected_lists = first_answers(kind, rule)
    found_numbers, found_lists = answers(kind, rule, Units(10.0**power, offset))
    for name, expected in expected_numbers.items():
        assert_nearly_all_agree(found_numbers[name], expected, name)
    for name, expected in expected_lists.items():
        found = found_lists[name]
        common = sorted(found.keys() & expected.keys())
        assert len(common) >= max(0.98 * len(found.keys() | expected.keys()), 10), name
        assert_nearly_all_agree([found[at] for at in common], [expected[at] for at in common], name)


EXTREMES = [Units(1e-9), Units(1e9), Units(offset=1e9)]


@pytest.mark.parametrize("units", EXTREMES)
def test_a_saved_factorization_keeps_its_hit_rate_where_low_is_good(units):
    file = io.BytesIO()
    ratings = units.ratings("continuous", TRAIN | HOLDOUT)
    fit(ratings, group_size=1, seed=0, progress=False).save(file)
    predictor = load(io.BytesIO(file.getvalue()))
    chosen = predictor.select([[user] for user in range(SHAPE[0])], at_most=units(3), hit_rate=0.9)
    hits = NOISY.numpy()[chosen["group"], chosen["item"]] <= 3
    assert len(hits) > 1000
    assert hits.mean() == pytest.approx(0.9, abs=0.03)
    assert chosen["chance"].mean() == pytest.approx(hits.mean(), abs=0.03)


@pytest.mark.parametrize("floor", [0.001, 0.01, 0.1, 1e-9])
def test_a_threshold_takes_in_the_ratings_that_float32_rounded_past_it(floor):
    def chosen(dtype):
        values = (TRUTHS["floor"] / 3 * floor).to(dtype)
        parts = (Ratings(*mask.nonzero().T, values[mask], SHAPE) for mask in (TRAIN, HOLDOUT))
        predictor = conformalize(lookup(SIGNAL / 3 * floor), *parts, group_size=1, seed=0)
        users = [[user] for user in range(SHAPE[0])]
        sides = {"at_most": floor}, {"at_least": floor}
        return [len(predictor.select(users, hit_rate=0.7, **side)) for side in sides]

    expected = chosen(torch.float64)
    assert min(expected) > 1000
    assert chosen(torch.float32) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("offset", "threshold"), [(1e9, 3), (1e7, 2.5)])
def test_a_threshold_far_from_zero_is_not_rounded_to_a_rating(offset, threshold):
    values = torch.arange(6, dtype=torch.float64) + offset
    assert as_rated(offset + threshold, values) == offset + threshold


class Additive(nn.Module):
    """Its outputs start near 0.5, as those of a last layer with a bias may."""

    def __init__(self):
        super().__init__()
        self.users, self.items = (nn.Parameter(torch.full((size,), 0.25)) for size in SHAPE)

    def forward(self, rows, cols):
        return self.users[rows] + self.items[cols]


@pytest.mark.parametrize("units", EXTREMES)
def test_a_plain_module_learns_in_any_unit(units):
    model = train(units.ratings("continuous", TRAIN), Additive(), seed=0, progress=False)
    errors = units.undo(model(*LATER.nonzero().T).detach()) - SIGNAL[LATER].numpy()
    assert errors.std() < 0.25
    assert abs(errors.mean()) < 0.1


def test_a_sigmoid_still_learns_shares_that_lie_far_from_a_half():
    class Squashed(Additive):
        def forward(self, rows, cols):
            return super().forward(rows, cols).sigmoid()

    units = Units(0.01, 87)  # about 0.9, as accuracies may be
    model = train(units.ratings("continuous", TRAIN), Squashed(), seed=0, progress=False)
    assert (float(model.shift), float(model.spread)) == (0, 1)


@pytest.mark.parametrize("units", EXTREMES)
def test_the_adapters_answer_in_any_unit(units):
    at = torch.arange(4)
    squashed = FromUnitInterval(lambda rows, cols: rows / 4, scale=(units(1), units(5)))
    assert units.undo(squashed(at, at)) == pytest.approx([1, 2, 3, 4], abs=1e-5)
    levels = units(np.arange(1.0, 4))
    classifier = FromLogits(lambda rows, cols: torch.zeros(len(rows), 3), levels)
    assert units.undo(classifier(at, at)) == pytest.approx([2] * 4, abs=1e-5)
    with pytest.raises(ValueError, match="evenly spaced"):
        FromLogits(classifier, units(np.array([1.0, 2, 4])))


@pytest.mark.parametrize("units", [*EXTREMES, Units(0.1, -3)])
def test_a_miss_is_counted_as_one_in_any_unit(units):
    members = units(torch.tensor([[2.0, 3, 4], [2, 3, 3.9], [4, 4, 5]], dtype=torch.float64))
    low_is_good = Selecting([0.9], "at_most", units(3), "average")
    assert low_is_good.is_right(members).tolist() == [True, True, False]
    lower, upper = (members.new_full((3,), units(end)) for end in (3, 5))
    shown = ShownBounds(lower, upper, lower > upper, members.mean(1))
    assert shown.held.tolist() == [True, False, True]


def test_tiny_ratings_are_not_shown_as_zeros():
    predictor = calibrated("continuous", "adaptive", Units(1e-9))
    ranking = predictor.recommend([0], top=1)
    region = predictor.predict([0], ranking["item"][0])
    assert f"{float(region.lower):.3g}" in repr(region)
    (label,) = (text for text in plot_ranking(ranking).texts if "e-09" in text.get_text())
    assert 0.99 * ranking["lower"][0] < float(label.get_text()) <= ranking["lower"][0]
