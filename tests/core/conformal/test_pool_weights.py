"""The weights for a pool, against an enumeration of every world that a swap could give.

The library's own cut is taken as the real world. Each other world's chance is then multiplied out
from the steps of the process. Only the Laplace approximation is replaced, by the exact ratio.
"""

import itertools
import math

import numpy as np
import pytest
import torch

from scmc_torch import Ratings
from scmc_torch.calibration.audiences import Households, Strangers
from scmc_torch.calibration.known_cells import KnownCells
from scmc_torch.conformal.conformal_weights import ConformalWeights, weighted_quantile
from scmc_torch.conformal.flat_search import FlatSearch
from scmc_torch.conformal.search import QuantileSearch
from scmc_torch.splits.cutting import Cutter
from scmc_torch.splits.known_groups import KnownGroups, whole_cells
from scmc_torch.splits.pool import Cut, Pool
from scmc_torch.weights.sampling_model import SamplingModel
from scmc_torch.weights.selection_bias import SelectionBias
from tests.cases import tensor
from tests.enumeration import Process

CAP = 0.8


class World:
    """A tiny matrix, a pool drawn from it, and a thinning to rates that could follow a model."""

    def __init__(self, random, shape, size, *, bias=None, level=False, anchors=None):
        self.shape, self.size = shape, size
        self.values = random.integers(1, 6, shape).astype(float)
        w = random.uniform(0.3, 2, shape)
        self.w_star = random.uniform(0.3, 2, shape[1] if level else shape) * np.ones(shape)
        seen = np.zeros(math.prod(shape), bool)
        seen[random.permutation(len(seen))[:9]] = True
        seen = seen.reshape(shape)
        ratings = Ratings.from_dense(np.where(seen, self.values, np.nan), scale=(1, 5))
        self.observed = frozenset(map(tuple, np.argwhere(seen).tolist()))
        self.design = SamplingModel.build(ratings, w, self.w_star)
        g = np.ones(shape)
        if bias is not None:
            stated, g = SelectionBias(bias, ratings), bias ** ((self.values - 1) / 4)
            self.design = stated.correct(self.design, ratings)

        def odds(weights):
            return 1 / (2 ** (float(self.design.h) * weights) - 1)

        self.w, self.odds = w * g, odds(w * g)
        ratio = self.w_star * odds(w)
        rate = random.uniform(1, 3, shape[1]) / np.median(ratio)
        lower_rate = rate * random.uniform(0.6, 1, shape[1])
        self.q1 = CAP * np.minimum(1, rate * ratio)
        self.q2 = CAP * np.minimum(1, lower_rate * ratio) / self.q1 * self.odds / odds(w)
        draws = random.random(shape)
        pooled = seen & ((draws if anchors is None else draws[anchors]) < self.q1)
        cols, rows = (torch.tensor(index) for index in np.nonzero(pooled.T))
        values = tensor(self.values)[rows, cols]
        self.pooled = frozenset(zip(rows.tolist(), cols.tolist(), strict=True))
        self.log_rate, self.log_lower_rate = tensor(np.log(rate)), tensor(np.log(lower_rate))
        keep = None if bias is None else stated.log_keep(self.design, rows, cols, values)
        seed, expected = torch.tensor(random.integers(2**60)), torch.ones(shape[1]).double()
        pool = Pool(rows, cols, values, seed, self.log_rate, self.log_rate, expected, keep)
        self.cutter = Cutter(pool, self.design)
        self.process = Process(self.w, self.w_star, None, size)
        self.missing = sorted(set(np.ndindex(shape)) - self.observed)

    def cut(self, n_groups=None):
        cut = self.cutter.cut(self.size, self.log_lower_rate, n_groups=n_groups)
        singles = self.cutter.cut(1, self.log_lower_rate)  # the same thinning, so all that it kept
        self.kept = frozenset(itertools.chain(*cells(singles)))
        return cut

    def swaps(self, groups, query):
        """For each world: its test group, its calibration groups, and what is observed in it."""
        for i, group in enumerate([*groups, query]):
            calibration = [*groups[:i], query, *groups[i + 1 :]][: len(groups)]
            yield group, calibration, (self.observed | set(query)) - set(group)

    def chance_of_split(self, calibration, observed):
        """That of the marks for the pool, of the thinning, and of the groups being drawn."""
        in_groups = set(itertools.chain(*calibration))
        pooled, kept = (self.pooled & observed) | in_groups, (self.kept & observed) | in_groups
        marks = math.prod(self.q1[c] if c in pooled else 1 - self.q1[c] for c in observed)
        marks *= math.prod(self.q2[c] if c in kept else 1 - self.q2[c] for c in pooled)
        return marks * self.process.split(calibration, kept)

    def laplace_error(self, group, query, observed):
        """The exact chance of a swapped pattern over the real one, over our approximation of it."""
        exact = self.process.observed(observed) / self.process.observed(self.observed)
        approximate = math.prod(self.odds[c] for c in group) / math.prod(
            self.odds[c] for c in query
        )
        w, delta = self.design.sampling.columns(torch.arange(self.shape[1])).T, self.design.delta
        change = sum(w[c] for c in group) - sum(w[c] for c in query)
        return exact / (approximate * float((delta + change) / delta))


def cells(cut):
    return [
        tuple((row, col) for row in rows)
        for rows, col in zip(cut.rows.tolist(), cut.cols.tolist(), strict=True)
    ]


def as_tensors(query):
    return torch.tensor([[row] for row, _ in query]), torch.tensor([query[0][1]])


def cases(seed, shape, size, least_missing=None, n_groups=None, **options):
    """Worlds with at least two calibration groups, each with a query."""
    random = np.random.default_rng(seed)
    while True:
        world = World(random, shape, size, **options)
        cut, col = world.cut(n_groups), random.integers(shape[1])
        free = [cell for cell in world.missing if cell[1] == col]
        if len(cut) >= 2 and len(free) >= (least_missing or size):
            yield world, cut, tuple(free[at] for at in random.permutation(len(free))[:size])


def assert_weights(found, errors, chances):
    corrected = found[0].numpy() * errors
    np.testing.assert_allclose(
        corrected / corrected.sum(), np.divide(chances, sum(chances)), rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("bias", [None, 4])
@pytest.mark.parametrize("n_groups", [None, 2])
@pytest.mark.parametrize(("shape", "size"), [((4, 4), 1), ((6, 3), 2), ((9, 2), 3)])
def test_groups_cut_from_a_thinned_pool(shape, size, n_groups, bias):
    for world, cut, query in itertools.islice(
        cases(size, shape, size, None, n_groups, bias=bias), 6
    ):
        chances, errors = [], []
        for group, calibration, observed in world.swaps(cells(cut), query):
            steps = world.process.observed(observed), world.process.asked(group, observed)
            chances.append(math.prod(steps) * world.chance_of_split(calibration, observed))
            errors.append(world.laplace_error(group, query, observed))
        weighting = ConformalWeights(world.design, cut.rows, cut.cols, cut.eligible, cut.log_rate)
        assert_weights(weighting(*as_tensors(query)), errors, chances)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_single_entries_that_stand_for_a_member_of_a_group(size):
    for world, cut, query in itertools.islice(cases(size, (5, 4), 1, size, level=True), 10):
        asking, chances, errors = Process(world.w, world.w_star, None, size), [], []
        for (cell,), calibration, observed in world.swaps(cells(cut), query):
            others = [(row, cell[1]) for row in range(5) if row != cell[0]]
            groups = ((*rest, cell) for rest in itertools.permutations(others, size - 1))
            as_last_member = sum(asking.asked(group, observed) for group in groups)
            chance = world.process.observed(observed) * as_last_member
            chances.append(chance * world.chance_of_split(calibration, observed))
            errors.append(world.laplace_error((cell,), query, observed))
        draw = cut.rows, cut.cols, cut.eligible, cut.log_rate
        weighting = ConformalWeights(world.design, *draw, least_missing=size)
        weights = weighting(*as_tensors(query))
        assert_weights(weights, errors, chances)

        search, scores = QuantileSearch(weighting), cut.values[:, 0] + torch.arange(len(cut)) / 100
        for alpha in (0.3, 0.5, 0.8):
            found = search(search.table(scores), *as_tensors(query), alpha)
            assert found == weighted_quantile(scores, weights, alpha)


@pytest.mark.parametrize("bias", [None, 4])
@pytest.mark.parametrize("level", [False, True])
@pytest.mark.parametrize(
    ("shape", "size", "length"), [((4, 5), 1, 2), ((5, 4), 2, 1), ((5, 4), 2, 2)]
)
def test_picks(shape, size, length, level, bias):
    """The query is one slot of a uniformly drawn group's shortlist."""
    random, exact, bounded = np.random.default_rng(0), 0, 0
    for world, cut, query in cases(size, shape, size, bias=bias, level=level):
        key = random.random(shape)  # what a trained model and rule would give

        def place(group, observed, key=key):
            rows, own = [row for row, _ in group], group[0][1]
            unrated = [c for c in range(shape[1]) if not {(r, c) for r in rows} & observed]
            return sorted(unrated, key=lambda col: -key[rows, col].min()).index(own)

        places = torch.tensor([place(group, world.observed - set(group)) for group in cells(cut)])
        if place(query, world.observed) >= length or not (places < length).any():
            continue
        chances, errors = [], []
        for group, calibration, observed in world.swaps(cells(cut), query):
            chance = world.process.observed(observed) * (place(group, observed) < length)
            chances.append(chance * world.chance_of_split(calibration, observed))
            errors.append(world.laplace_error(group, query, observed))
        chances, errors = np.array(chances), np.array(errors)
        kept = np.append(places < length, True)
        assert not chances[:-1][places > length].any()

        audience = Strangers(world.cutter, size)
        plain = FlatSearch(audience, cut.take(places < length))
        assert_weights(plain.weights(*as_tensors(query)), errors[kept], chances[kept])
        exact += 1
        if chances[~kept].any():
            # A group that shares a member with the query moved up into its shortlist.
            search = FlatSearch(audience, cut.take(places < length), cut.take(places == length))
            approximate = chances / errors
            at_infinity = 1 - approximate[kept][:-1].sum() / approximate.sum()
            assert search.weights(*as_tensors(query))[0, -1] >= at_infinity - 1e-12
            bounded += 1
        if exact >= 8 and bounded >= (length == 1):
            break


@pytest.mark.parametrize("evenly", [False, True])
@pytest.mark.parametrize("level", [False, True])
@pytest.mark.parametrize(("shape", "size"), [((4, 4), 1), ((6, 3), 2)])
def test_the_p_value_of_a_query_that_passed_a_screen(shape, size, level, evenly):
    """It is the chance of the worlds whose query is this one, or misses with no less merit."""
    random, checked = np.random.default_rng(0), 0
    for world, _, query in cases(size, shape, size, level=level):
        passes, merit = random.random(shape) < 0.85, random.integers(3, size=shape).astype(float)
        world.q2 = world.q2 * passes
        pool = world.cutter.pool
        among = torch.tensor(passes)[pool.rows, pool.cols]
        cut = world.cutter.cut(size, world.log_lower_rate, among)
        world.kept = frozenset(cell for cell in world.kept if passes[cell])
        if len(cut) < 2 or not all(passes[cell] for cell in query):
            continue
        chances, errors, scores = [], [], []
        for group, calibration, observed in world.swaps(cells(cut), query):
            asked = 1 if evenly else world.process.asked(group, observed)
            chance = world.process.observed(observed) * asked
            chances.append(chance * world.chance_of_split(calibration, observed))
            errors.append(world.laplace_error(group, query, observed))
            misses = min(world.values[cell] for cell in group) < 4 or group is query
            scores.append(-sum(merit[cell] for cell in group) if misses else np.inf)
        approximate, scores = np.divide(chances, errors), tensor(scores)
        expected = approximate[(scores <= scores[-1]).numpy()].sum() / approximate.sum()

        draw = cut.rows, cut.cols, cut.eligible, cut.log_rate
        search = QuantileSearch(ConformalWeights(world.design, *draw))
        search = FlatSearch(Strangers(world.cutter, size), cut) if evenly else search
        found = search.p_values(search.table(scores[:-1]), *as_tensors(query), scores[-1:])
        assert float(found) == pytest.approx(expected, abs=1e-12)
        if (checked := checked + 1) == 6:
            break


def test_known_groups_whose_items_are_set_aside_whole():
    random, checked = np.random.default_rng(0), 0
    known = KnownGroups(torch.tensor([[0, 1], [3, 2]]), 4)
    while checked < 8:
        world = World(random, (4, 4), 2, anchors=known.anchors.numpy())
        pool = world.cutter.pool
        entries = whole_cells(known.members, pool.rows, pool.cols, (4, 4))[1]
        whole = [((a, c), (b, c)) for a, b in known.members.tolist() for c in range(4)]
        unrated = [cell for cell in whole if not set(cell) & world.observed]
        if len(entries) < 2 or not unrated:
            continue
        cols = pool.cols[entries[:, 0]]
        cut = Cut(pool.rows[entries], cols, pool.values[entries], None, pool.log_rate)
        assert set(cells(cut)) == {cell for cell in whole if set(cell) <= world.pooled}

        query, chances, errors = unrated[0], [], []
        for group, calibration, observed in world.swaps(cells(cut), query):
            # One draw decides for both members, so both are in if it is below both chances.
            marks = math.prod(min(world.q1[c] for c in cell) for cell in calibration)
            pattern = world.process.observed(observed)
            chances.append(pattern * marks * np.mean([world.w_star[c] for c in group]))
            errors.append(pattern / math.prod(world.odds[c] for c in group))
        audience = Households(world.cutter, known, KnownCells(cut, None, None, tensor(CAP)))
        search = FlatSearch(audience, cut, by_test_weights=True)
        assert_weights(search.weights(*as_tensors(query)), errors, chances)
        checked += 1


def test_thinning_keeps_each_entry_with_the_chance_that_the_weights_assume():
    world = World(np.random.default_rng(3), (6, 3), 1, bias=4)
    pool, kept = world.cutter.pool, np.zeros(world.shape)
    for seed in range(2000):
        cutter = Cutter(pool.replace(seed=torch.tensor(seed * 7919 << 20)), world.design)
        cut = cutter.cut(1, world.log_lower_rate)
        kept[cut.rows[:, 0], cut.cols] += 1 / 2000
    at = pool.rows.numpy(), pool.cols.numpy()
    np.testing.assert_allclose(kept[at], world.q2[at], atol=0.035)
