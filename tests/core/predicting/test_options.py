"""Own ratings, marked batches, titles, names and lists of items."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

from scmc_torch import (
    Focus,
    GroupPredictor,
    InputError,
    UnknownIdError,
    calibrate,
    load,
    pooled_split,
    simulate,
)
from scmc_torch.data.ids import Ids
from tests.cases import Means

TITLES = {0: "Up", 1: "UP", 2: "Amélie (2001)", 3: "Twin", 4: "Twin", 5: "7", 6: "\x1b<b>"}
STRATEGIES = {"least_misery": np.min, "average": np.mean, "most_pleasure": np.max}


@pytest.fixture(scope="module")
def simulation():
    return simulate(400, 60, 8000, unevenness=0.5, seed=0)


@pytest.fixture(scope="module")
def matrix(simulation):
    ratings = simulation.ratings
    matrix = np.full(ratings.shape, np.nan)
    matrix[ratings.rows, ratings.cols] = ratings.values
    return matrix


def build(ratings, rule="adaptive", **keywords):
    split = pooled_split(ratings, 3, seed=0, **keywords)
    return GroupPredictor(calibrate(Means(split.train), split, rule=rule), split, titles=TITLES)


@pytest.fixture(scope="module")
def predictor(simulation, device):
    return build(simulation.ratings, test_weights=Focus(items=range(59))).to(device)


def queries(count):
    random = np.random.default_rng(0)
    return random.integers([0, 100, 200], [100, 200, 400], (count, 3)), random.integers(
        59, size=count
    )


@pytest.mark.parametrize("rule", ["adaptive", "sphere"])
def test_own_ratings_are_exact_and_the_rest_are_bounded_as_a_smaller_group(
    simulation, matrix, rule
):
    predictor = build(simulation.ratings, rule)
    users, items = queries(4000)
    region = predictor.predict(users, items, include_rated=True)
    own = matrix[users, items[:, None]]
    rated = ~np.isnan(own)
    assert (region.rated.numpy() == rated).all()
    assert (region.to_frame()["rated"] == rated.ravel()).all()
    assert (region.lower.numpy()[rated] == own[rated]).all()
    assert (region.upper.numpy()[rated] == own[rated]).all()
    for query in np.flatnonzero(~rated.all(1))[:20]:
        rest = predictor.predict(users[query, ~rated[query]], items[query])
        assert region.lower[query, ~rated[query]].tolist() == pytest.approx(rest.lower[0].tolist())
    truth = simulation.values(region.groups)
    assert 0.87 < region.contains(truth)[rated.any(1) & ~rated.all(1)].double().mean() < 0.95
    assert not region.contains(truth + 0.01 * region.rated)[rated.any(1)].any()
    assert "have not rated" in region.guarantee


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_aggregate_joins_own_ratings_with_the_bounds_of_the_rest(predictor, matrix, strategy):
    users, items = queries(40)
    lists = [row[: 1 + place % 3] for place, row in enumerate(users)]
    region = predictor.predict_aggregate(lists, items, strategy, include_rated=True)
    chances = predictor.chance(lists, items, 3, include_rated=True)
    for query, (members, item) in enumerate(zip(lists, items, strict=True)):
        lowest = matrix[members, item]
        rest = members[np.isnan(lowest)]
        chance = float(not (lowest < 3).any())
        if len(rest):
            chance *= predictor.chance(rest, item, 3).item()
            lowest[np.isnan(lowest)] = predictor.predict_aggregate(
                rest, item, strategy
            ).lower.item()
        assert region.lower[query].item() == pytest.approx(STRATEGIES[strategy](lowest))
        assert chances[query].item() == pytest.approx(chance)


def test_a_ranking_with_rated_items_is_the_best_of_both_kinds(predictor, matrix):
    group = [3, 4, 5]
    picks = predictor.recommend(group, 10, include_rated=True, exclude=7)
    n_rated = (~np.isnan(matrix[group])).sum(0)
    rated = [item for item in range(59) if n_rated[item] and item != 7]
    lower = predictor.predict_aggregate(
        [group] * len(rated), rated, "least_misery", include_rated=True
    ).lower
    query = [group] * len(rated), rated
    supported = sum(predictor.chance(*query, at, include_rated=True) >= 0.9 for at in range(1, 6))
    lower = lower.minimum(supported)
    plain = predictor.recommend(group, 10, exclude=7)
    expected = sorted([*lower.tolist(), *plain["lower"]], reverse=True)[:10]
    assert picks["lower"].tolist() == pytest.approx(expected)
    assert picks["rated"].tolist() == n_rated[picks["item"]].tolist()
    assert picks.attrs["guarantee"]["status"] == "none"
    assert "own ratings" in picks.attrs["note"]
    assert plain.attrs["note"] in picks.attrs["note"]
    sure = predictor.recommend(group, 60, "average", include_rated=True, everyone_at_least=2)
    assert np.nanmin(matrix[group][:, sure["item"]]) >= 2
    with pytest.raises(InputError, match="repeated"):
        predictor.predict([3, 3], rated[0], include_rated=True)


def test_a_batch_marks_its_bad_queries_and_answers_the_rest(predictor, matrix):
    free = int(np.flatnonzero(np.isnan(matrix[[1, 2]]).all(0))[0])
    taken = int(np.flatnonzero(~np.isnan(matrix[1]))[0])
    outsider = int(np.flatnonzero(np.isnan(matrix[:, 59]))[0])
    cases = [
        ([1, 2], free, ""),
        ([1, "zoe"], free, "unknown user"),
        ([None], free, "unknown user"),
        ([1], "Jaws", "unknown item"),
        ([1, 2], taken, "already rated"),
        ([2, 2], free, "repeated member"),
        ([outsider], 59, "zero test weight"),
        (list(range(300)), free, "too large"),
        ([], free, "no members"),
        ([2], free, ""),
    ]
    users, items, reasons = map(list, zip(*cases, strict=True))
    good = [0, -1]
    alone = [users[0], users[-1]], [free, free]
    assert predictor.problems(users, items).tolist() == reasons
    assert predictor.problems(users, items, include_rated=True)[4] == ""

    region = predictor.predict(users, items, errors="mark")
    assert region.problems.tolist() == reasons
    torch.testing.assert_close(
        region.lower[good, :2], predictor.predict(*alone).lower, equal_nan=True
    )
    assert region.lower[1:-1].isnan().all()
    assert region.contains(region.center).tolist() == [not reason for reason in reasons]
    assert region.summary(region.center)["coverage"] == 1
    assert "8 marked" in repr(region)
    frame = predictor.predict_aggregate(users, items, "average", errors="mark").to_frame()
    assert frame["problem"].tolist() == reasons
    assert (frame["users"][1], frame["item"].tolist()) == ([1, "zoe"], items)
    chances = predictor.chance(users, items, 3, errors="mark")
    assert torch.equal(chances[good], predictor.chance(*alone, 3))
    assert chances[1:-1].isnan().all()
    assert predictor.predict([["zoe"]], [1], errors="mark").lower.isnan().all()
    with pytest.raises(InputError, match="errors"):
        predictor.predict(*alone, errors="ignore")


def test_many_rankings_mark_their_bad_groups(predictor, matrix):
    groups = [[1, "zoe"], [1, 2], [4, 4], [1, 2, 3, 4], [5]]
    frame = predictor.recommend_many(groups, 2, errors="mark")
    assert frame["group"].tolist() == [0, 1, 1, 2, 3, 4, 4]
    assert frame["problem"][[0, 3, 4]].tolist() == ["unknown user", "repeated member", "too large"]
    good = predictor.recommend_many([[1, 2], [5]], 2)
    assert frame.query("problem == ''")["item"].tolist() == good["item"].tolist()
    assert frame.attrs == good.attrs
    taken = int(np.flatnonzero(~np.isnan(matrix[1]))[0])
    nothing = predictor.recommend_many([[1]], candidates=taken, errors="mark")
    assert nothing["problem"].tolist() == ["nothing to recommend"]


def test_items_are_found_by_id_then_title_then_any_case(predictor):
    names = [9, "7", "Up", "UP", "ame\u0301lie  (2001)"]
    assert predictor.find_items(names) == [9, 7, 0, 1, 2]
    assert predictor.find_items("jaws", titles={8: "Jaws"}) == [8]
    with pytest.raises(InputError, match=r"2 items have the title 'Twin'.*item 3.*item 4"):
        predictor.find_items("Twin")
    with pytest.raises(InputError, match=r"2 items have the title 'up'"):
        predictor.find_items("up")
    for near in ("Amélie", "Amelia (2001)"):
        with pytest.raises(UnknownIdError, match=r"did you mean 'Amélie \(2001\)' \(item 2\)"):
            predictor.find_items(near)
    with pytest.raises(UnknownIdError, match="no id or title"):
        predictor.find_items("")


def test_regions_show_titles_and_keep_their_released_columns(predictor, simulation):
    region = predictor.predict([1, 2], 6, include_rated=True)
    released = ["group", "user", "item", "center", "lower", "upper", "unbounded"]
    assert list(region.to_frame())[:-1] == released
    assert region.to_frame(titles=True)["title"].tolist() == [TITLES[6]] * 2
    assert "<b>" in repr(region)
    assert "\x1b" not in repr(region)
    assert "<b>" not in region._repr_html_()
    bundle = build(simulation.ratings.T).predict_aggregate(1, [0, 2], "average", include_rated=True)
    assert bundle.to_frame(titles=True)["titles"][0] == [TITLES[0], TITLES[2]]


def test_exclude_and_candidates_take_one_id_and_refuse_an_unknown_one(predictor):
    best = predictor.recommend([1, 2])["item"].tolist()
    for one in (best[0], str(best[0]), np.int64(best[0]), {best[0]}, iter(best[:1])):
        assert predictor.recommend([1, 2], exclude=one)["item"].tolist()[:3] == best[1:4]
    assert predictor.recommend([1, 2], candidates=best[3])["item"].tolist() == [best[3]]
    both = predictor.recommend([1, 2], candidates=best[:3], exclude=best[0])
    assert set(both["item"]) == set(best[1:3])
    for keyword in ("exclude", "candidates"):
        with pytest.raises(UnknownIdError, match="unknown item 777"):
            predictor.recommend_many([[1, 2]], **{keyword: [best[0], 777]})


def test_a_known_group_answers_to_its_name_unless_a_user_does(simulation):
    predictor = build(simulation.ratings, groups={"home": [1, 2], "7": [3, 4]})
    pd.testing.assert_frame_equal(predictor.recommend("home"), predictor.recommend([1, 2]))
    by_name = predictor.recommend_many(["home", [5], "7"])
    pd.testing.assert_frame_equal(by_name, predictor.recommend_many([[1, 2], [5], [3, 4]]))
    assert predictor.encode("7", 0).rows.tolist() == [[3, 4]]
    assert predictor.encode(["7"], 0).rows.tolist() == [[7]]
    assert predictor.encode(["home"], 0).rows.tolist() == [[1, 2]]
    assert predictor.encode(["7", "home"], [0, 1]).rows.tolist() == [[3, 4], [1, 2]]
    with pytest.raises(UnknownIdError, match="did you mean 'home'"):
        predictor.recommend("hoem")


def test_open_files_are_saved_to_and_loaded_from(predictor, simulation, tmp_path):
    with (tmp_path / "model").open("wb") as file:
        predictor.save(file)
        assert not file.closed
    content = io.BytesIO((tmp_path / "model").read_bytes())
    loaded = load(content, Means(simulation.ratings))
    pd.testing.assert_frame_equal(loaded.recommend([1, 2]), predictor.recommend([1, 2]))


@pytest.mark.parametrize("known", [[10, 20, 1], ["10", "20", "1", "é"]])
@pytest.mark.parametrize(
    "wanted", [[20, 10], ["20", 10.0], np.array([20, 10]), torch.tensor([20, 10])]
)
def test_a_few_ids_are_located_as_many_are(known, wanted):
    assert Ids(known).locate(wanted).tolist() == [1, 0]
    for unknown in ([True], [2**70], ["010"]):
        with pytest.raises(UnknownIdError):
            Ids(known).locate(unknown)
