import random

import numpy as np
import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from scmc_torch import (
    Groups,
    InputError,
    ModelError,
    Ratings,
    StaleModelError,
    balanced_split,
    calibrate,
    simulate,
    structured_split,
)
from scmc_torch._internal.buffers import float64_device
from scmc_torch.rules.fixed import Cube
from tests.cases import Means, assert_same_regions, single_entries, zero


@pytest.fixture(scope="module")
def split():
    return balanced_split(simulate(120, 60, 2500, seed=0).ratings, 3, seed=0)


@pytest.fixture
def layer(split, device):
    return calibrate(Means(split.train).to(device), split, rule="adaptive")


def test_one_unbounded_and_one_missed_group():
    layer, groups = single_entries(range(1, 20), sampling_weights=[[1]] * 19 + [[0], [1]])
    region = layer(groups, 0.2)
    assert region.unbounded.tolist() == [True, False]
    summary = region.summary([[100], [100]])
    assert summary["coverage"] == summary["unbounded"] == 0.5
    assert summary["width"] == np.inf
    assert not np.isnan(list(summary.values())).any()


def test_a_prediction_off_the_scale_keeps_lower_below_upper():
    def model(rows, cols):
        return torch.where(rows < 19, 3.5, 6.2)

    layer, groups = single_entries([3] * 19, model=model, scale=(1, 5))
    region = layer(groups)
    assert region.threshold.tolist() == [0.5, 0.5]
    assert region.lower.tolist() == region.upper.tolist() == [[5], [5]]


def test_regions_are_nested(layer):
    groups = layer.draw_groups(300, seed=0)
    inner, outer = layer(groups, 0.1), layer(groups, 0.05)
    assert (outer.lower <= inner.lower).all()
    assert (inner.upper <= outer.upper).all()
    assert inner.width.mean() < outer.width.mean()


@pytest.mark.parametrize("alpha", [0, 1, 90, -0.1, float("nan"), "0.1", None, True])
def test_a_bad_alpha_is_refused(layer, alpha):
    with pytest.raises(InputError, match="alpha must lie strictly between 0 and 1"):
        layer(layer.draw_groups(1, seed=0), alpha)


def test_an_answer_depends_on_neither_the_batch_nor_the_order(layer):
    full = layer.draw_groups(5, seed=1)
    groups = Groups(full.rows, full.cols, [3, 1, 2, 3, 2])
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()  # noqa: NPY002
    together, reverse = layer(groups), layer(groups[[4, 3, 2, 1, 0]])
    assert torch.equal(together.threshold, reverse.threshold.flip(0))
    for i, size in enumerate(groups.sizes):
        alone = layer(Groups(groups.rows[i : i + 1, :size], groups.cols[i : i + 1]))
        assert alone.threshold == together.threshold[i]
        torch.testing.assert_close(alone.lower[0], together.lower[i, :size], rtol=0, atol=1e-12)
        assert together.lower[i, size:].isnan().all()
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()  # noqa: NPY002
    assert states[2] == random.getstate()


class Watch(TorchDispatchMode):
    """Records the size of every tensor that an operation allocates."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.is_view and not function._schema.is_mutable:
            self.sizes += [t.numel() for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
        return result


def test_a_rule_may_work_on_its_thresholds_in_place(split):
    class InPlace(Cube):
        def bounds(self, forecast, threshold):
            return forecast.center - threshold[:, None], forecast.center - threshold.neg_()[:, None]

    ours, theirs = (calibrate(zero, split, rule=rule) for rule in (Cube(), InPlace()))
    groups = ours.draw_groups(20, seed=0)
    expected = ours(groups, alpha=0.5).threshold
    assert expected.isfinite().all()
    assert torch.equal(theirs(groups, alpha=0.5).threshold, expected)


def test_working_memory_stays_flat(split):
    layer, largest = calibrate(zero, split), []
    few = layer.draw_groups(1000, seed=0)
    for copies in (400, 2000):  # both of several chunks
        groups = Groups(few.rows.repeat(copies, 1), few.cols.repeat(copies))
        with Watch() as watch:
            region = layer(groups)
        assert torch.equal(region.threshold, layer(few).threshold.repeat(copies))
        largest.append(sorted(watch.sizes)[-6])  # the region's own five tensors aside
    assert largest[0] == largest[1]


@pytest.mark.parametrize("rule", ["cube", "sphere", "adaptive", "scaled"])
@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("size", [2, 3])
def test_a_query_stays_on_the_device_and_reads_nothing_back(split, rule, general, size):
    """Meta tensors hold no data, and fake ones refuse to be mixed with another device's."""
    weights = np.random.default_rng(0).uniform(1, 2, split.ratings.shape) if general else None
    layer = calibrate(Means(split.train), split, rule=rule, test_weights=weights)
    groups = layer.draw_groups(20, size, seed=0).to("meta")
    layer.to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        regions = layer(groups, check=False), layer.aggregate(groups, "least_misery", check=False)
    for region in regions:
        assert region.lower.device.type == region.threshold.device.type == "meta"


def test_no_query_makes_a_tensor_on_the_default_device(layer):
    groups = layer.draw_groups(20, 2, seed=0)
    expected = layer(groups), layer.weights(groups)
    layer.to(layer.device)  # forgets the sorted tables
    with torch.device("meta"):
        assert_same_regions(layer(groups), expected[0])
        assert torch.equal(layer.weights(groups), expected[1])
        assert torch.equal(layer.draw_groups(20, 2, seed=0).rows, groups.rows)


def test_all_state_is_buffers_that_keep_their_dtype(split):
    layer = calibrate(zero, split, rule="adaptive")
    groups = layer.draw_groups(20, seed=0)
    expected = layer(groups)
    assert_same_regions(layer.half()(groups), expected)
    for module in layer.to("meta").modules():
        tensors = {name: held for name, held in vars(module).items() if torch.is_tensor(held)}
        assert all(held is module._buffers.get(name) for name, held in tensors.items())
    assert {buffer.device.type for buffer in layer.buffers()} == {"meta"}
    assert split.design.mass.device.type == split.values.device.type == "cpu"


def test_mps_leaves_the_float64_work_on_the_cpu(split):
    class OnMps:
        device = torch.device("mps")

    layer = calibrate(zero, split)
    with pytest.warns(UserWarning, match="MPS has no float64"):
        layer._apply(lambda tensor: OnMps)
    assert layer.device == float64_device(OnMps.device) == torch.device("cpu")
    assert layer(layer.draw_groups(2, seed=0)).lower.dtype == torch.float64


def test_bad_queries_are_refused_with_the_entry_named(split):
    weights = np.arange(60) > 0
    layer, train = calibrate(zero, split, test_weights=weights), split.train
    good = layer.draw_groups(1, seed=0)
    row, col = int(good.rows[0, 0]), int(good.cols[0])
    unrated = int((~layer.pattern.contains(torch.arange(120), torch.tensor(0))).nonzero()[0])
    faults = {
        f"repeated: a group holds user {row} and item {col} twice": Groups([[row, row]], [col]),
        f"user {train.rows[-1]} and item 59 is already rated": Groups([[train.rows[-1]]], [59]),
        f"zero for user {unrated} and item 0": Groups([[unrated]], [0]),
        "rows must lie between 0 and 119, got -1": Groups([[-1]], [1]),
        "cols must lie between 0 and 59, got 60": Groups([[1]], [60]),
        "fit with group_size=4": Groups([[1, 2, 3, 4]], [1]),
    }
    for message, groups in faults.items():
        for ask in (layer, layer.weights):
            with pytest.raises(InputError, match=message):
                ask(groups)


@pytest.mark.parametrize(
    "arguments", [([1, 2], [0]), ([[1, 2]], [0, 1]), ([[0.5]], [0]), ([[1], [1, 2]], [0, 0])]
)
def test_groups_of_a_wrong_shape_are_refused(arguments):
    with pytest.raises(InputError):
        Groups(*arguments)


def test_an_empty_batch(layer):
    region = layer(layer.draw_groups(1, seed=0)[:0])
    assert region.lower.shape == (0, 3)
    assert region.to_frame().empty


def test_output_shapes(split):
    column = calibrate(lambda rows, cols: np.ones((len(rows), 1)), split)
    assert torch.equal(column.scores, (split.values - 1).abs().amax(1))
    for wrong in (lambda r, c: torch.ones(len(r), 2), lambda r, c: torch.ones(1), lambda r, c: 3.0):
        with pytest.raises(ModelError, match="must return shape"):
            calibrate(wrong, split)


def test_a_nan_prediction_names_its_entry(split):
    def failing_at(groups):
        row, col = int(groups.rows[0, 1]), int(groups.cols[0])
        message = f"NaN for user {row} and item {col}"
        return message, lambda rows, cols: torch.where((rows == row) & (cols == col), torch.nan, 3)

    message, model = failing_at(split.calibration)
    with pytest.raises(ModelError, match=message):
        calibrate(model, split)
    query = calibrate(zero, split).draw_groups(3, seed=0)
    message, model = failing_at(query)
    with pytest.raises(ModelError, match=message):
        calibrate(model, split)(query)


def test_dropout_is_switched_off_and_each_mode_restored(split):
    class Noisy(Means):
        def forward(self, rows, cols):
            return self.head(super().forward(rows, cols).float()[:, None])

    model = Noisy(split.train)
    model.head = nn.Sequential(nn.Dropout(0.5), nn.BatchNorm1d(1), nn.Dropout(0.5).eval())
    layer = calibrate(model, split)
    groups = layer.draw_groups(20, seed=0)
    assert_same_regions(layer(groups), layer(groups))
    assert [part.training for part in model.head] == [True, True, False]


def test_a_changed_model_is_never_used_in_silence(split):
    model, table = Means(split.train), torch.ones(split.ratings.shape)
    layers = calibrate(model, split), calibrate(lambda rows, cols: table[rows, cols], split)
    with torch.no_grad():
        model.items[split.calibration.cols[-1]] += 0.1
    table += 0.1
    for layer in layers:
        with pytest.raises(StaleModelError, match="calibrate it again"):
            layer(layer.draw_groups(1, seed=0))


def test_nothing_dense_is_allocated_for_a_diagonal():
    n = 100_000
    ratings = Ratings(np.arange(n), np.arange(n), np.arange(n) % 5, (n, n))
    with Watch() as watch:
        for split in (structured_split(ratings, 1, seed=0), balanced_split(ratings, 1, seed=0)):
            layer = calibrate(zero, split, rule="adaptive")
            assert not layer(Groups([[0]], [1])).unbounded
    assert max(watch.sizes) < 100 * n


def test_small_and_hidden_changes_to_a_model_are_found(split):
    table = 1e7 + torch.full(split.ratings.shape, 0.3, dtype=torch.float64)
    r = split.ratings
    large = structured_split(Ratings(r.rows, r.cols, r.values + 1e7, r.shape), 3, seed=0)
    layer = calibrate(lambda rows, cols: table[rows, cols], large)
    table[:, large.calibration.cols[-1]] += 0.1
    with pytest.raises(StaleModelError):
        layer(layer.draw_groups(1, seed=0))

    layer = calibrate(Means(split.train), split)
    groups = layer.draw_groups(1, seed=0)
    layer.model.users.data[split.calibration.rows[-1, 0]] += 1
    with pytest.raises(StaleModelError):
        [layer(groups) for _ in range(layer.n_groups // 40 + 1)]
    with pytest.raises(StaleModelError):
        layer(groups)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_rounding_and_the_callers_autocast_are_not_changes(split, dtype):
    class Wide(Means):
        def forward(self, rows, cols):
            return self.head(super().forward(rows, cols)[:, None])

    model = Wide(split.train)
    model.head = nn.Sequential(nn.Linear(1, 300), nn.Tanh(), nn.Linear(300, 1))
    layer = calibrate(model.to(dtype), split)
    groups = layer.draw_groups(5, seed=0)
    expected = layer(groups)
    for _ in range(10):
        with torch.autocast("cpu"):
            assert_same_regions(layer(groups), expected)
