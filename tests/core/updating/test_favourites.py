import warnings

import numpy as np
import pytest
import torch

from scmc_torch import Groups, InputError, Ratings, ScmcWarning, conformalize, simulate
from tests.cases import assert_same_regions
from tests.core.updating.cases import FoldingMeans, build, reopened, some

N_OLD, N_USERS, N_ITEMS = 400, 460, 60


@pytest.fixture(scope="module")
def world():
    return simulate(N_USERS, N_ITEMS, 9000, unevenness=0.5, seed=0)


@pytest.fixture(scope="module")
def frame(world):
    return world.ratings.to_frame().sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def old(frame):
    return Ratings.from_frame(frame[frame.user < N_OLD])


@pytest.fixture(scope="module")
def predictor(old):
    return build(old)


@pytest.fixture(scope="module")
def best(frame):
    ordered = frame[frame.user >= N_OLD].sort_values("rating", ascending=False, kind="stable")
    return ordered.groupby("user").head(5)


def outcomes(predictor):
    return [
        found.outcome for found in predictor.layer.about.findings if found.check == "favourites"
    ]


def test_favourites_void_the_guarantee_until_they_are_declared(predictor, frame, best):
    honest = Ratings.from_frame(frame[frame.user >= N_OLD].groupby("user").head(5))
    assert outcomes(predictor.update(honest)) == ["passed"]
    assert outcomes(predictor.update(some(777, range(5), 5))) == ["not run"]
    with pytest.warns(ScmcWarning, match="chosen for being liked.*favourites=True"):
        misled = predictor.update(Ratings.from_frame(best))
    misled = reopened(misled, model=misled.model).update(some(777, range(5), 1))
    assert outcomes(misled) == ["flaw"]
    assert misled.predict([777], 9).terms.status == "none"

    with pytest.warns(ScmcWarning, match=f"{len(best)} now kept from the model"):
        mended = misled.update(Ratings.from_frame(best), favourites=True)
    assert mended.predict([777], 9).terms.status == "approximate"
    told = predictor.update(Ratings.from_frame(best), favourites=True)
    query = [[user] for user in range(N_OLD, N_USERS)], [9] * (N_USERS - N_OLD)
    regions = [each.predict(*query, errors="mark") for each in (mended, told)]
    torch.testing.assert_close(
        *(region.lower for region in regions), rtol=0, atol=0.02, equal_nan=True
    )
    with pytest.raises(InputError, match="True or False"):
        predictor.update(honest, favourites=[1, 2])


def test_people_who_join_one_at_a_time_are_noticed(predictor, best):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for user in range(N_OLD, N_OLD + 12):
            predictor = predictor.update(some(user, best[best.user == user]["item"], 5))
    assert outcomes(predictor) == ["flaw"]


def test_declared_favourites_count_as_rated_and_leave_the_bounds_right(predictor, world, best):
    told = predictor.update(Ratings.from_frame(best), favourites=True)
    assert set(told.problems(best[["user"]], best["item"])) == {"already rated"}
    random = np.random.default_rng(0)
    users = random.integers([0, N_OLD, 430], [N_OLD, 430, N_USERS], (3000, 3))
    items = random.integers(N_ITEMS, size=3000)
    askable = told.problems(users, items) == ""
    groups = Groups(torch.tensor(users[askable]), torch.tensor(items[askable]))
    values = world.values(groups)
    assert told.layer(groups).summary(values)["coverage"] > 0.885
    lower = told.layer.aggregate(groups, "average", one_sided=True).lower
    assert (lower <= values.mean(1) + 1e-9).double().mean() > 0.885

    other_values = predictor.update(Ratings.from_frame(best.assign(rating=1)), favourites=True)
    assert_same_regions(other_values.layer(groups), told.layer(groups))
    later = reopened(told, model=told.model).recalibrate(group_size=2).update(some([N_USERS], 3))
    assert later.model.shown.rows[later.model.shown.rows >= N_OLD].tolist() == [N_USERS]


@pytest.mark.filterwarnings("ignore:some items have far more")
def test_assigned_ratings_do_not_vouch_for_newcomers(old, best):
    held = torch.rand(len(old), generator=torch.Generator().manual_seed(0)) < 0.3
    train = old.subset(~held)
    predictor = conformalize(
        FoldingMeans(train), train, old.subset(held), group_size=2, holdout_kind="assigned", seed=0
    )
    assumptions = predictor.update(some(777, range(5))).predict([777], 9).terms.assumptions
    assert any("liking" in assumption for assumption in assumptions)
    with pytest.warns(ScmcWarning, match="chosen for being liked"):
        predictor.update(Ratings.from_frame(best))
