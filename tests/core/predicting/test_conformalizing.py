"""The slips of someone who brings a trained model and a holdout."""

import numpy as np
import pytest
import torch
from torch import nn

from scmc_torch import (
    Focus,
    InputError,
    ModelError,
    Ratings,
    ScmcWarning,
    conformalize,
    load,
    simulate,
)
from scmc_torch.adapters import FromIds, FromRows
from tests.cases import Means

pytestmark = pytest.mark.filterwarnings("error::scmc_torch.ScmcWarning")

SHAPE = 300, 100
ESTIMATED = ("the sampling weights are estimated",)


@pytest.fixture(scope="module")
def frame():
    frame = simulate(*SHAPE, 9000, seed=0).ratings.to_frame()
    random = np.random.default_rng(0)
    return frame.assign(timestamp=random.integers(10**9, 2 * 10**9, 9000), draw=random.random(9000))


def divide(frame, held):
    ids = {"user_ids": range(SHAPE[0]), "item_ids": range(SHAPE[1])}
    return [Ratings.from_frame(frame[part].drop(columns="draw"), **ids) for part in (~held, held)]


@pytest.fixture(scope="module")
def parts(frame):
    return divide(frame, frame.draw < 0.2)


def reasons(model, train, holdout, **options):
    layer = conformalize(model, train, holdout, group_size=2, seed=0, **options).layer
    return layer.about.terms(0.1).reasons


def test_a_sound_model_and_a_random_holdout_raise_no_doubt(frame):
    for low in (0, 0.2, 0.4, 0.6, 0.8):
        train, holdout = divide(frame, frame.draw.between(low, low + 0.2))
        assert reasons(Means(train), train, holdout) == ESTIMATED


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (Means, "a trained Means, not the class"),
        ("mf", "fit trains a model by name"),
        (nn.Embedding(400, 1), "must take two tensors .* scmc_torch.adapters"),
        (lambda rows, cols: torch.zeros(99)[cols], "all 300 rows and 100 columns"),
        (lambda rows, cols: nn.functional.dropout(torch.ones(len(rows))), r"eval\(\) first"),
    ],
)
def test_a_model_that_cannot_serve_gets_advice(model, advice, parts):
    with pytest.raises(ModelError, match=advice):
        reasons(model, *parts)


@pytest.mark.parametrize("slip", ["numbering", "units"])
def test_a_mismatched_model_is_noticed_and_keeps_its_guarantee(slip, parts):
    means = Means(parts[0])
    models = {
        "numbering": lambda rows, cols: means(rows - 1, cols - 1),
        "units": lambda rows, cols: (means(rows, cols) - 1) / 4,
    }
    with pytest.warns(ScmcWarning, match="worse than their mean"):
        assert reasons(models[slip], *parts) == ESTIMATED


def test_an_adapter_must_number_ids_as_train_does(frame, parts):
    def function(users, items):
        return Means(parts[0])(torch.tensor(users), torch.tensor(items))

    others = Ratings.from_frame(frame[frame.user > 0].drop(columns="draw"))
    with pytest.raises(InputError, match="numbered unlike train"):
        reasons(FromIds(function, others), *parts)
    assert reasons(FromIds(function, parts[1]), *parts) == ESTIMATED


def test_an_autoencoder_must_not_be_fed_the_holdout(frame, parts):
    everything = Ratings.from_frame(frame.drop(columns="draw"))
    with pytest.raises(InputError, match="feeds the model 9,000 ratings"):
        reasons(FromRows(nn.Identity(), everything), *parts)
    assert reasons(FromRows(nn.Identity(), parts[0]), *parts) == ESTIMATED


def test_a_constant_is_taken_for_a_baseline(parts):
    assert reasons(lambda rows, cols: torch.zeros(len(rows)), *parts) == ESTIMATED


def test_a_function_of_one_entry_is_told_of_its_option(parts):
    with pytest.raises(ModelError, match="one_at_a_time=True"):
        reasons(FromIds(lambda user, item: {}.get(user, 3), parts[0]), *parts)


@pytest.mark.parametrize("by_user", [False, True])
def test_late_ratings_are_not_taken_for_random_ones(by_user, frame):
    if by_user:  # users come one after another, so only each one's own times tell
        frame = frame.assign(timestamp=10**9 + frame.user * 10**6 + frame.timestamp // 10**4)
    times = frame.groupby("user").timestamp if by_user else frame.timestamp
    train, holdout = divide(frame, times.rank(pct=True) > 0.8)
    with pytest.warns(ScmcWarning, match="holdout_kind='latest'"):
        found = reasons(Means(train), train, holdout)
    assert found == (*ESTIMATED, "the holdout's ratings are later than the training ones")
    stated = reasons(Means(train), train, holdout, holdout_kind="latest")
    assert stated == (*ESTIMATED, "the latest ratings stand in for future ones")


def test_a_holdout_from_some_of_the_users_is_not_taken_for_random(frame):
    train, holdout = divide(frame, (frame.user % 2 == 0) & (frame.draw < 0.4))
    with pytest.warns(ScmcWarning, match="the same chance"):
        found = reasons(Means(train), train, holdout)
    assert found == (*ESTIMATED, "the holdout takes far more from some users than from others")


def test_assigned_ratings_must_reach_the_items_that_are_asked_about(parts):
    train = parts[0]
    random = np.random.default_rng(0)
    stars = np.where(random.random(SHAPE) < 0.3, random.integers(1, 6, SHAPE), np.nan)
    stars[train.rows, train.cols] = np.nan

    def doubts(reached, **options):
        assigned = Ratings.from_dense(np.where(reached, stars, np.nan))
        return reasons(Means(train), train, assigned, holdout_kind="assigned", **options)

    some_items = np.arange(100) < 30
    assert doubts(np.arange(300)[:, None] < 150) == ()
    assert doubts(some_items, test_weights=Focus(items=range(30))) == ()
    with pytest.warns(ScmcWarning, match="Focus"):
        found = doubts(some_items)
    assert found == ("some items have far more of the assigned ratings than others",)


def finding(check, train, holdout, warning, **options):
    with pytest.warns(ScmcWarning) as caught:
        layer = conformalize(Means(train), train, holdout, group_size=2, seed=0, **options).layer
    assert any(warning in str(each.message) for each in caught)
    found = next(each for each in layer.about.findings if each.check == check)
    terms = layer.about.terms(0.1)
    assert found.detail in terms.reasons
    assert terms.status == {"flaw": "none", "doubt": "approximate"}[found.outcome]
    return found.outcome


@pytest.mark.parametrize("kind", ["random", "latest", "assigned"])
def test_a_holdout_of_liked_ratings_has_no_guarantee(kind, frame):
    parts = divide(frame, (frame.draw < 0.4) & (frame.rating >= 4))
    assert finding("values", *parts, "whatever its value", holdout_kind=kind) == "flaw"


def from_own_mean(frame):
    return (frame.rating - frame.groupby("user").rating.transform("mean")).abs()


@pytest.mark.parametrize(
    ("chosen", "warning"),
    [
        (lambda f: (f.draw < 0.4) & (f.rating <= 2), "by their value"),
        (lambda f: f.draw < 0.06 * f.rating, "by their value"),
        (lambda f: (f.draw < 0.2) & (f.rating > 1), "no rating of 1 or less"),
        (lambda f: (f.draw < 0.3) & f.rating.between(2, 4), "by their value"),
        (lambda f: (f.draw < 0.3) & (from_own_mean(f) < 0.8), "distance from the means"),
        (lambda f: (f.rating + f.draw).groupby(f.user).rank(ascending=False) == 1, "their value"),
    ],
)
def test_other_holdouts_that_were_chosen_by_value_have_none(chosen, warning, frame):
    assert finding("values", *divide(frame, chosen(frame)), warning) == "flaw"


def test_a_holdout_that_favours_generous_users_is_not_blamed_for_its_values(frame):
    generous = frame.groupby("user").rating.transform("mean") > frame.rating.mean()
    train, holdout = divide(frame, frame.draw < 0.04 + 0.4 * generous)
    with pytest.warns(ScmcWarning, match="some users"):
        found = reasons(Means(train), train, holdout)
    assert found == (*ESTIMATED, "the holdout takes far more from some users than from others")


def test_ratings_must_be_centred_without_the_holdout(frame):
    held = frame.draw < 0.2

    def centred(source):
        means = frame.user.map(source.groupby("user").rating.mean()).fillna(3)
        return divide(frame.assign(rating=frame.rating - means), held)

    assert finding("centring", *centred(frame), "each user's ratings were centred") == "flaw"
    train, holdout = centred(frame[~held])
    assert reasons(lambda rows, cols: torch.zeros(len(rows)), train, holdout) == ESTIMATED


def test_sampled_negatives_have_no_guarantee():
    random = np.random.default_rng(0)
    place, n_likes = random.random(SHAPE).argsort(1), random.integers(2, 10, (SHAPE[0], 1))
    ratings = Ratings.from_dense(np.where(place < 5 * n_likes, 1.0 * (place < n_likes), np.nan))
    held = torch.from_numpy(random.random(len(ratings)) < 0.2)
    parts = ratings.subset(~held), ratings.subset(held)
    assert finding("negatives", *parts, "80% of each user's ratings are 0") == "flaw"


def test_the_report_tells_a_pass_from_a_check_that_did_not_run(parts, tmp_path):
    model = Means(parts[0])
    conformalize(model, *parts, group_size=2, seed=0).save(tmp_path / "model.scmc")
    report = load(tmp_path / "model.scmc", model).diagnose(n_queries=20)
    passed = ("camps", "leak", "overlap", "values", "shares", "times", "centring", "negatives")
    expected = {"evenness": "not run", **dict.fromkeys(passed, "passed")}
    assert {found.check: found.outcome for found in report.findings} == expected
    values = dict(report.to_frame().to_numpy())
    assert values["check of evenness"] == "not run: the weights were estimated or stated"
    assert "check of leak passed" in " ".join(str(report).split())


def test_a_model_that_is_too_small_is_refused_without_harm_to_its_device(parts, second_device):
    model = Means(Ratings([0], [0], [1.0], (10, 10))).to(second_device)
    with pytest.raises(ModelError, match="all 300 rows"):
        reasons(model, *parts)
    assert torch.ones(2).to(second_device).sum() == 2
