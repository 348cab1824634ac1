"""The example service, on a loopback port that each test module opens for itself."""

import http.client
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from examples.web_service import MAX_BODY_BYTES, Server, Service
from scmc_torch import GroupPredictor, calibrate, load, simulate
from scmc_trainers import fit
from tests.cases import Means


@pytest.fixture(scope="module")
def predictor():
    ratings = simulate(300, 60, 6000, seed=0).ratings
    return fit(ratings, group_size=3, seed=0, progress=False, groups={"home": [0, 1]})


@pytest.fixture
def server(predictor):
    with Server(Service(predictor), port=0) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


def call(server, path, body=None, headers=None):
    content = body if body is None or isinstance(body, bytes) else json.dumps(body)
    headers = {"Content-Type": "application/json"} | (headers or {})
    connection = http.client.HTTPConnection(*server.server_address, timeout=60)
    try:
        connection.request("GET" if body is None else "POST", path, content, headers)
        response = connection.getresponse()
        return response.status, json.loads(response.read(), parse_constant=refuse_constant)
    finally:
        connection.close()


def test_answers_are_the_predictors_own(server, predictor):
    assert server.server_address[0] == "127.0.0.1"
    picks = predictor.recommend([3, 4], top=3, at_least=3)
    status, answer = call(server, "/recommend", {"users": [3, "4"], "top": 3, "at_least": 3})
    assert status == 200
    assert answer["picks"] == picks.to_dict("records")
    assert answer["guarantee"] == picks.attrs["guarantee"]

    item = answer["picks"][0]["item"]
    region = predictor.predict([3, 4], item)
    answer = call(server, "/predict", {"users": [3, 4], "item": item})[1]
    assert [row["lower"] for row in answer["regions"]] == region.lower[0].tolist()
    assert answer["note"] == region.guarantee
    home = {"users": "home", "item": item, "strategy": "average", "include_rated": True}
    assert call(server, "/predict", home)[1]["regions"][0]["users"] == [0, 1]


def test_an_unbounded_region_has_null_bounds(server, predictor):
    item = int(predictor.recommend([3, 4])["item"][0])
    rows = call(server, "/predict", {"users": [3, 4], "item": item, "alpha": 1e-9})[1]["regions"]
    assert [(row["lower"], row["upper"], row["unbounded"]) for row in rows] == [
        (None, None, True)
    ] * 2


@pytest.mark.parametrize(
    ("path", "body", "headers", "status", "words"),
    [
        ("/nowhere", None, {}, 404, "/recommend"),
        ("/update", None, {}, 405, "POST"),
        ("/predict", b"{", {}, 400, "not JSON"),
        pytest.param("/predict", b"[" * 100_000, {}, 400, "not JSON", id="deep"),
        ("/predict", b"\xff\xfe\xfd", {}, 400, "not JSON"),
        ("/predict", [1], {}, 400, "object"),
        ("/predict", {"users": [1]}, {}, 400, "'item' is missing"),
        ("/predict", {"users": [1, 1], "item": 1}, {}, 400, "repeated"),
        ("/predict", {"users": [], "item": 1}, {}, 400, "no members"),
        ("/predict", {"users": [1], "item": 10**30}, {}, 404, "unknown item"),
        ("/recommend", {"users": [[1]]}, {}, 400, "list of ids"),
        ("/recommend", {"users": [1], "topp": 2}, {}, 400, "unknown field"),
        ("/recommend", {"users": [1], "top": 1.5}, {}, 400, "top"),
        ("/recommend", {"users": [1], "alpha": float("nan")}, {}, 400, "finite"),
        ("/recommend", {"users": [1, 2, 3, 4]}, {}, 400, "at most 3"),
        ("/recommend", {"users": ["zoe"]}, {}, 404, "unknown user 'zoe'"),
        ("/recommend", {"users": [1]}, {"Content-Type": "text/plain"}, 415, "application/json"),
        ("/update", b"", {"Content-Length": str(MAX_BODY_BYTES + 1)}, 413, "limited"),
        ("/update", b"", {"Content-Length": "-1"}, 411, "Content-Length"),
        ("/update", {"ratings": []}, {}, 400, "not empty"),
        ("/update", {"ratings": [{"user": 1, "item": 1, "rating": 9}]}, {}, 400, "scale"),
    ],
)
def test_a_bad_request_is_told_why(server, predictor, path, body, headers, status, words):
    found, answer = call(server, path, body, headers)
    assert found == status
    assert words in answer["error"]
    assert server.service.predictor is predictor


def test_updates_swap_the_predictor_while_it_serves(server, tmp_path):
    server.service.save_to = tmp_path / "model.scmc"
    jobs = []
    for user in range(300, 303):
        ratings = [{"user": user, "item": item, "rating": 4} for item in range(5)]
        jobs += [("/update", {"ratings": ratings}), *[("/recommend", {"users": [3, 4]})] * 3]
    with ThreadPoolExecutor(6) as pool:
        assert {status for status, _ in pool.map(lambda job: call(server, *job), jobs)} == {200}
    assert call(server, "/health")[1]["users"] == 303
    assert len(load(server.service.save_to).user_ids) == 303
    assert call(server, "/recommend", {"users": [300, 301, 302]})[1]["picks"]
    server.service.save_to = None
    assert "5 unchanged" in call(server, *jobs[0])[1]["warnings"][0]


def test_an_update_takes_times_and_favourites(server):
    rating = {"user": 7777, "item": 1, "rating": 5, "time": "2024-03-02"}
    assert call(server, "/update", {"ratings": [rating], "favourites": True})[0] == 200
    for time, words in [("2024-03-01", "1 ignored"), ("2024-03-03", "or a favourite")]:
        answer = call(server, "/update", {"ratings": [rating | {"rating": 1, "time": time}]})[1]
        assert words in answer["warnings"][0]


def test_a_model_that_cannot_be_updated_says_so(server, predictor):
    server.service.predictor = GroupPredictor(
        calibrate(Means(predictor.split.train), predictor.split)
    )
    assert call(server, "/update", {"ratings": [{"user": 1, "item": 1, "rating": 3}]})[0] == 409
