import copy
import json
import multiprocessing
import os
import re
import signal
import sys

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from scmc_torch import (
    Focus,
    GroupPredictor,
    ModelFileError,
    Ratings,
    Rule,
    ScmcError,
    StaleModelError,
    balanced_split,
    calibrate,
    load,
    pooled_split,
    simulate,
    worst_slab,
)
from scmc_torch.storage import container
from scmc_trainers import fit
from tests.cases import Means, assert_same_regions, lookup, zero

RANDOM = np.random.default_rng(0)
GENERAL = RANDOM.uniform(0.5, 2, (60, 30))


@pytest.fixture(scope="module")
def ratings():
    r = simulate(60, 30, 700, unevenness=0.3, seed=0).ratings
    users = ["", "é\0", "\ud800", "007", "7", *(f"u{i}" for i in range(55))]
    items = np.arange(30, dtype=np.int64) + 2**60
    return Ratings(r.rows, r.cols, r.values, r.shape, user_ids=users, item_ids=items)


@pytest.fixture(scope="module")
def predictor(ratings):
    return fit(ratings, group_size=np.int64(3), seed=np.int64(0), progress=False, device="cpu")


@pytest.fixture
def saved(predictor, tmp_path):
    predictor.save(tmp_path / "model.scmc")
    return tmp_path / "model.scmc"


def assert_same_answers(first, second):
    assert first.user_ids == second.user_ids
    assert first.item_ids == second.item_ids
    for size in (1, 3):
        groups = first.layer.draw_groups(40, size, seed=0)
        assert_same_regions(first.layer(groups, 0.3), second.layer(groups, 0.3))
        assert torch.equal(first.layer.weights(groups), second.layer.weights(groups))
        assert first.layer(groups).guarantee == second.layer(groups).guarantee


def test_a_round_trip_is_exact_and_leaves_the_random_state_alone(predictor, saved, tmp_path):
    state, opened = torch.get_rng_state(), load(saved)
    assert torch.equal(state, torch.get_rng_state())
    assert_same_answers(predictor, opened)
    opened.save(tmp_path / "again.scmc")
    assert (tmp_path / "again.scmc").read_bytes() == saved.read_bytes()


@pytest.mark.parametrize(
    "keywords",
    [
        {"test_weights": Focus(min_ratings=20)},
        {"test_weights": GENERAL},
        {"test_weights": lambda rows, cols: GENERAL[rows, cols]},
        {"test_weights": torch.tensor(GENERAL > 0.6).to_sparse()},
        {"test_weights": worst_slab(GENERAL, GENERAL.T, range(30), range(30), range(30), 0.9)},
        {"sampling_weights": "low_rank"},
        {"sampling_weights": "nuclear_norm"},
    ],
    ids=["focus", "array", "callable", "sparse", "slab", "low rank", "nuclear norm"],
)
def test_every_form_of_weights_is_kept(ratings, keywords, tmp_path):
    split = balanced_split(ratings, 3, seed=0)
    predictor = GroupPredictor(calibrate(zero, split, **keywords))
    predictor.save(tmp_path / "m")
    assert_same_answers(predictor, load(tmp_path / "m", zero))


def test_a_module_of_ones_own_gets_its_weights_back(ratings, tmp_path):
    def module(train):
        model = Means(train)
        model.tied = model.users
        model.register_buffer("graph", torch.eye(3).to_sparse() * len(train))
        return model

    split = balanced_split(ratings, 3, seed=0)
    predictor = GroupPredictor(calibrate(module(split.train), split))
    predictor.save(tmp_path / "m")
    opened = load(tmp_path / "m", module(ratings))
    assert_same_answers(predictor, opened)
    assert torch.equal(opened.model.graph.to_dense(), predictor.model.graph.to_dense())
    with pytest.raises(ModelFileError, match=r"'Means'.*load\(path, model=...\)"):
        load(tmp_path / "m")
    with pytest.raises(ModelFileError, match="does not fit Linear"):
        load(tmp_path / "m", nn.Linear(1, 1))
    with pytest.raises(ModelFileError, match="does not reproduce the saved predictions"):
        load(tmp_path / "m", lookup(GENERAL))


class ByItem(Rule):
    def fit(self, evidence):
        self.spread = 1 + (evidence.train.item_counts + 1.0).rsqrt()
        return self

    def score(self, forecast, values):
        return (values - forecast.center).abs().amax(1) / self.spread[forecast.cols]

    def bounds(self, forecast, threshold):
        half = (threshold * self.spread[forecast.cols])[:, None]
        return forecast.center - half, forecast.center + half


def test_a_rule_of_ones_own_gets_its_buffers_back(ratings, tmp_path):
    predictor = GroupPredictor(calibrate(zero, balanced_split(ratings, 3, seed=0), rule=ByItem()))
    predictor.save(tmp_path / "m")
    assert_same_answers(predictor, load(tmp_path / "m", zero, rule=ByItem()))
    with pytest.raises(ModelFileError, match=r"'ByItem'.*rule=..."):
        load(tmp_path / "m", zero)


def test_a_changed_model_is_not_saved(saved):
    opened, before = load(saved), saved.read_bytes()
    for tensor in opened.model.state_dict().values():
        tensor.mul_(2)
    with pytest.raises(StaleModelError):
        opened.save(saved)
    assert saved.read_bytes() == before


def test_a_failed_save_leaves_the_old_file_whole(predictor, saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    saved.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ModelFileError, match="No space left"):
        predictor.save(saved)
    assert saved.read_bytes() == b"old"
    assert list(saved.parent.iterdir()) == [saved]
    for path, message in ((saved.parent, "is a folder"), (saved / "a" / "b", "does not exist")):
        with pytest.raises(ModelFileError, match=message):
            predictor.save(path)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_process_killed_while_it_saves_leaves_the_old_file_whole(saved):
    before, changed = saved.read_bytes(), load(saved, device="cpu")
    changed.titles = changed.item_ids.index.astype(str).to_numpy()

    def save_and_die():
        torch.set_num_threads(1)  # a fork lacks its parent's threads
        os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        changed.save(saved)

    child = multiprocessing.get_context("fork").Process(target=save_and_die, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == -signal.SIGKILL
    assert saved.read_bytes() == before


def test_damaged_and_foreign_files_are_refused_with_the_reason(saved):
    whole = saved.read_bytes()
    torch.save({"a": 1}, saved)
    faults = [
        (saved.read_bytes(), "zip or pickle"),
        (b"", "empty"),
        (whole[:-1], "truncated"),
        (whole[:100], "truncated"),
        (whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:], "checksum"),
        (whole.replace(b"[1.0, 5.0]", b"[2.0, 5.0]"), "checksum"),
        (re.sub(rb'(version\\": )\d', rb"\g<1>9", whole), "version 9, from a newer release"),
        (b"user,item,rating\n", "not an scmc model file"),
        (safetensors.torch.save({"a": torch.ones(1)}), "safetensors file, but not an scmc model"),
    ]
    for content, message in faults:
        saved.write_bytes(content)
        with pytest.raises(ModelFileError, match=message):
            load(saved)
    with pytest.raises(ModelFileError, match="no such file"):
        load(saved.with_name("absent"))


def rewrite(path, change):
    """Alter a file and give it a right checksum again."""
    manifest, tensors = container.read(path)
    change(manifest, tensors)
    container.write(path.with_name("altered"), manifest, tensors)
    return path.with_name("altered")


@pytest.mark.parametrize("name", ["this", "this:s", "os.system"])
def test_a_file_cannot_make_load_import_a_name(saved, name):
    with pytest.raises(ModelFileError, match="not installed"):
        load(rewrite(saved, lambda manifest, _: manifest["model"].update(name=name)))
    with pytest.raises(ModelFileError):
        load(rewrite(saved, lambda manifest, _: manifest["rule"].update(kind=name)))
    assert "this" not in sys.modules


def test_a_file_cannot_ask_for_more_memory_than_it_holds(saved):
    with pytest.raises(ModelFileError, match="does not fit"):
        load(rewrite(saved, lambda manifest, _: manifest["model"]["config"].update(n_users=10**8)))
    with pytest.raises(ModelFileError, match="differ in shape"):
        load(rewrite(saved, lambda manifest, _: manifest["pattern"].update(n_cols=10**12)))


def places(tree):
    for key, value in tree.items():
        yield tree, key
        if isinstance(value, dict):
            yield from places(value)


def test_fuzzed_files_end_in_an_answer_or_in_our_own_error(predictor, saved):
    random, whole, opened = np.random.default_rng(0), saved.read_bytes(), 0
    groups = predictor.layer.draw_groups(5, 2, seed=0)
    odd = [None, -1, 0, 10**30, 1.5, "tensor", "x", [], {}, [1], {"kind": "cube"}, True]
    edits = [
        lambda t: t[:0] if t.ndim else t[None],
        lambda t: t.flatten()[1:],
        lambda t: t.half(),
        lambda t: t.long(),
        lambda t: t * 0,
        lambda t: t * -1,
        lambda t: t * 2**40,
        lambda t: t * torch.nan,
        lambda t: t * torch.inf,
    ]

    original = container.read(saved)

    def changed():
        manifest, tensors = copy.deepcopy(original[0]), dict(original[1])
        if random.random() < 0.5:
            found = list(places(manifest))
            tree, key = found[random.integers(len(found))]
            tree[key] = odd[random.integers(len(odd))]
        else:
            name = random.choice(sorted(tensors))
            tensors[name] = edits[random.integers(len(edits))](tensors[name])
        manifest["sha256"] = container.checksum(manifest, tensors)
        return safetensors.torch.save(tensors, {"scmc_torch": json.dumps(manifest)})

    for turn in range(600):
        path = saved.with_name("altered")
        if turn % 6:
            path.write_bytes(changed())
        else:
            at = random.integers(4000)
            path.write_bytes(whole[:at] + random.bytes(1) + whole[at + random.integers(3) :])
        try:
            load(path).layer(groups).to_frame()
            opened += 1
        except ScmcError:
            continue
    assert 0 < opened < 300


def test_a_large_model_can_be_saved_into_the_file_that_it_came_from(tmp_path):
    """Were the file mapped, opening it for writing would take the model away, and kill Python."""
    path, ratings = tmp_path / "large.scmc", simulate(100, 40, 1500, seed=0).ratings
    split = pooled_split(ratings, 1, seed=0)
    model = Means(split.train)
    model.register_buffer("ballast", torch.ones(5_000_000))
    predictor = GroupPredictor(calibrate(model, split))
    predictor.save(path)
    opened = load(path, copy.deepcopy(model))
    with path.open("wb") as file:
        opened.save(file)
    for mapped in (False, True):
        again = load(path, copy.deepcopy(model), mapped=mapped)
        assert again.recommend([0]).equals(predictor.recommend([0]))
