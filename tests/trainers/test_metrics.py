"""The torchmetrics of regions, against values worked out by hand."""

import math

import pytest
import torch
from torchmetrics import MetricCollection

from scmc_torch import Groups, Region
from scmc_trainers.evaluation.metrics import Coverage, UnboundedShare, Width

INF = math.inf


def regions(lower, upper, unbounded=(), sizes=None, strategy=None):
    lower, upper = (torch.tensor(end, dtype=torch.float64) for end in (lower, upper))
    flags = torch.tensor([row in unbounded for row in range(len(lower))], dtype=torch.bool)
    threshold = torch.where(flags, INF, 1.0).double()
    groups = Groups([[0, 1]] * len(lower), [0] * len(lower), sizes)
    return Region(lower, lower, upper, threshold, flags, groups, 0.1, strategy=strategy)


def measured(*batches):
    metrics = MetricCollection([Coverage(), Width(), UnboundedShare()])
    for batch in batches:
        metrics.update(*batch)
    found = metrics.compute()
    return [float(found[name]) for name in ("Coverage", "Width", "UnboundedShare")]


def test_a_region_covers_only_if_it_holds_every_member_and_its_ends_count():
    four = regions([[1, 2]] * 4, [[2, 5]] * 4)
    assert measured((four, [[1, 5], [2, 2], [0, 3], [1.5, 6]])) == [0.5, 2, 0]


def test_each_region_weighs_alike_however_the_batches_are_cut():
    one = regions([[-1, -1]], [[1, 1]]), [[0, 2]]
    three = regions([[-1, -1], [-3, -3], [-5, -5]], [[1, 1], [3, 3], [5, 5]], unbounded=[2])
    assert measured(one, (three, [[0, 1], [2, -2], [9, 9]])) == [0.75, 5, 0.25]


def test_an_unbounded_region_covers_and_with_no_scale_is_infinitely_wide():
    two = regions([[-INF, -INF], [0, 0]], [[INF, INF], [1, 1]], unbounded=[0])
    assert measured((two, [[9, -9], [2, 0]])) == [0.5, INF, 0.5]


def test_a_smaller_group_is_judged_on_its_own_members():
    ragged = regions([[0, math.nan], [0, 0]], [[4, math.nan], [1, 3]], sizes=[1, 2])
    assert measured((ragged, [[3, 99], [2, 2]])) == [0.5, 3, 0]


def test_an_aggregate_is_judged_on_its_own_number():
    averages = regions([2, 2], [3, 2.5], strategy="average")
    assert measured((averages, [[1, 5], [1, 5]])) == [0.5, 0.75, 0]


def test_metrics_with_equal_first_values_are_not_merged():
    endless = regions([[0, 0]], [[1, 1]], unbounded=[0]), [[0, 0]]  # all three totals are 1
    assert measured(endless, (regions([[0, 0]], [[3, 3]]), [[1, 1]])) == [1, 2, 0.5]


@pytest.mark.parametrize(("kind", "batch", "total"), [(Coverage, 0, 0.5), (Width, 3, 2)])
def test_a_call_gives_the_batch_and_keeps_the_total_until_a_reset(kind, batch, total):
    metric = kind()
    metric.update(regions([[0, 0]], [[1, 1]]), [[1, 1]])
    assert metric(regions([[0, 0]], [[3, 3]]), [[4, 1]]) == batch
    assert metric.compute() == total
    metric.reset()
    metric.update(regions([[0, 0]], [[3, 3]]), [[4, 1]])
    assert metric.compute() == batch
