"""One predictor among many threads and processes, and many groups in one call."""

import copy
import io
import multiprocessing
import os
import pickle
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from scmc_torch import GroupPredictor, Ratings, calibrate, load, pooled_split, simulate
from scmc_torch._internal.caching import BOOKKEEPING, INDEXING
from scmc_torch.data.ids import Ids
from scmc_torch.predicting import recommender as recommending
from scmc_trainers import fit
from tests.cases import Means

THREADS = 8


class Dropping(Means):
    def __init__(self, train):
        super().__init__(train)
        self.dropout = torch.nn.Dropout(0.5)

    def forward(self, rows, cols):
        return self.dropout(super().forward(rows, cols))


@pytest.fixture(scope="module")
def split():
    pairs = [[user, user + 1] for user in range(0, 200, 2)]
    return pooled_split(simulate(400, 60, 8000, seed=0).ratings, 3, groups=pairs, seed=0)


def build(split):
    return GroupPredictor(calibrate(Dropping(split.train).train(), split, rule="adaptive"))


def jobs():
    items = list(range(60))
    for group in ([300], [0, 1], [301, 302], [303, 304, 305]):
        batch = [group] * 60, items
        yield lambda p, b=batch: p.predict(*b, errors="mark").to_frame()
        yield lambda p, b=batch: p.predict_aggregate(*b, "average", include_rated=True).to_frame()
        yield lambda p, b=batch: pd.DataFrame(p.chance(*b, 3, errors="mark").numpy())
        yield lambda p, g=group: p.recommend(g, at_least=4)
        yield lambda p, g=group: p.recommend_many([g, g], 3, "average", candidates=items[:40])


@pytest.fixture
def eager_switching():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def together(work):
    barrier = threading.Barrier(THREADS)
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(lambda thread: (barrier.wait(), work(thread))[1], range(THREADS)))


@pytest.mark.usefixtures("eager_switching")
def test_threads_get_the_answers_of_one_from_cold_caches(split):
    alone, shared = build(split), build(split)
    cases = [(job, job(alone)) for job in jobs()]

    def work(thread):
        for place in np.random.default_rng(thread).permutation(len(cases)):
            job, expected = cases[place]
            pd.testing.assert_frame_equal(job(shared), expected, check_exact=True)

    together(work)
    assert shared.model.training
    assert shared.model.dropout.training


@pytest.fixture(scope="module")
def model_file(split):
    file = io.BytesIO()
    fit(split.ratings, group_size=3, seed=0, progress=False).save(file)
    return file.getvalue()


def updated(model_file):
    new = Ratings.from_frame({"user": 400, "item": [4, 7, 9], "rating": [5, 1, 4]})
    return load(io.BytesIO(model_file)).update(new)


@pytest.mark.usefixtures("eager_switching")
def test_threads_share_an_updated_predictor_while_it_is_copied_saved_and_updated(model_file):
    newer = Ratings.from_frame({"user": 401, "item": [1, 2], "rating": [5, 1]})
    tasks = [
        lambda p: p.recommend([400, 3]),
        lambda p: p.recommend([400], at_least=4, include_rated=True),
        lambda p: p.select([[400, 3], [5]], at_least=3, hit_rate=0.6),
        lambda p: p.predict([400, 3], 11, errors="mark").to_frame(),
        lambda p: p.update(newer).recommend([400, 401]),
        lambda p: copy.deepcopy(p).recommend([400, 3]),
        lambda p: pd.DataFrame([p.save(io.BytesIO())]),
    ]
    alone, shared = updated(model_file), updated(model_file)
    cases = [(task, task(alone)) for task in tasks]

    def work(thread):
        for _ in range(25):  # while the new ratings are still apart from the old ones
            pd.testing.assert_frame_equal(shared.recommend([400, 3]), cases[0][1], check_exact=True)
        for place in np.random.default_rng(thread).permutation(len(cases)):
            task, expected = cases[place]
            pd.testing.assert_frame_equal(task(shared), expected, check_exact=True)

    together(work)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("lock", [BOOKKEEPING, INDEXING], ids=["bookkeeping", "indexing"])
def test_a_fork_inherits_no_lock_that_another_thread_held(lock):
    is_held = threading.Event()

    def hold():
        with lock:
            is_held.set()
            time.sleep(0.2)

    threading.Thread(target=hold).start()
    is_held.wait()
    child = multiprocessing.get_context("fork").Process(target=lock.acquire, daemon=True)
    child.start()
    child.join(20)
    assert child.exitcode == 0


def test_a_first_query_does_not_upset_a_pickle_that_is_being_made(split):
    predictor = build(split)

    class Interrupted(pickle.Pickler):
        def reducer_override(self, part):
            if part is predictor.layer.record.withheld:
                predictor.recommend([300, 301])
            return NotImplemented

    Interrupted(file := io.BytesIO()).dump(predictor)
    assert pickle.loads(file.getvalue()).recommend([7]).equals(predictor.recommend([7]))


def test_an_attribute_is_never_absent_while_it_is_set(model_file):
    """Another thread could run between any two lines, so look at the attribute after each."""
    pattern, seen = updated(model_file).layer.pattern, []

    def look(frame, event, argument):
        seen.append(hasattr(pattern, "_searches_left"))
        return look

    previous = sys.gettrace()
    sys.settrace(look)
    try:
        pattern.contains(torch.tensor([400]), torch.tensor([4]))
    finally:
        sys.settrace(previous)
    assert set(seen) == {True}


@pytest.mark.usefixtures("eager_switching")
def test_threads_never_search_half_built_ids():
    count = 300_000
    for _ in range(5):
        ids = pickle.loads(pickle.dumps(Ids(np.arange(count))))  # which drops the hash table
        found = together(lambda _, ids=ids: ids.find(np.arange(count - 100, count)))
        assert torch.stack(found).min() == count - 100


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_predictor_that_has_served_can_be_copied(split, clone):
    predictor = build(split)
    some = list(jobs())[5:10]
    expected = [job(predictor) for job in some]
    other = clone(predictor)
    assert other.model is not predictor.model
    for job, frame in zip(some, expected, strict=True):
        pd.testing.assert_frame_equal(job(other), frame)
        assert clone(frame).attrs == frame.attrs


@pytest.mark.parametrize("include_rated", [False, True])
def test_many_groups_get_what_each_would_alone(split, include_rated):
    predictor = build(split)
    groups = [[0, 1], [7], [9, 300, 301], [5, 350], [3, 2], [7]]
    options = {"top": 4, "at_least": 3, "exclude": [1], "include_rated": include_rated}
    each = [predictor.recommend(group, **options) for group in groups]
    expected = pd.concat(each, keys=range(len(groups)), names=["group", None]).reset_index(level=0)
    many = predictor.recommend_many(groups, **options)
    pd.testing.assert_frame_equal(many, expected.reset_index(drop=True))


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize("include_rated", [False, True])
def test_the_work_on_many_groups_does_not_grow_with_their_number(split, include_rated):
    predictor = build(split)
    predictor.recommend([0, 100, 200], 1)
    sizes = []
    for count in (3000, 9000):
        with LargestTensor() as largest:
            groups = np.tile([0, 100, 200], (count, 1))
            predictor.recommend_many(groups, 1, include_rated=include_rated)
        sizes.append(largest.size)
    assert sizes[0] == sizes[1]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_the_bar_shows_on_a_terminal(split, monkeypatch, stream, progress, shown):
    monkeypatch.setattr(recommending, "BAR_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    build(split).recommend_many([[300], [301]], progress=progress)
    assert ("Ranking" in sys.stderr.getvalue()) == shown
