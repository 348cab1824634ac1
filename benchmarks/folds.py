"""Folds against one split: accuracy, coverage, width, shortlists and time."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks import jester, real_life, worlds
from benchmarks.measuring import timed
from benchmarks.worlds import Random, World
from scmc_torch import (
    ConformalLayer,
    Focus,
    Ratings,
    calibrate,
    conformalize,
    pooled_split,
    simulate,
)
from scmc_torch.splits import latest_of_each_user
from scmc_trainers import fit, train

Figures = Iterator[tuple[str, dict[str, float]]]
WAYS = {"one split": None, "five folds": 5}


def of_strangers(layer: ConformalLayer, world: World) -> dict[str, float]:
    """Coverage and width for random groups. An unbounded region spans the ratings' range."""
    groups = layer.draw_groups(3000, seed=0)
    values = world.truth(groups.rows.numpy(), groups.cols.numpy()[:, None])
    joint, average = layer(groups), layer.aggregate(groups, "average")
    figures = {}
    for name, region in (("", joint), ("the average's ", average)):
        lower, upper = (
            end.clamp(values.min(), values.max()) for end in (region.lower, region.upper)
        )
        figures[f"{name}coverage"] = region.summary(values)["coverage"]
        figures[f"{name}width"] = float((upper - lower).mean())
    return figures | {"unbounded": float(joint.unbounded.double().mean())}


def regions(
    name: str,
    make: Callable[[Random], World],
    sizes: tuple[int, ...],
    seed: int,
    **keywords: object,
) -> Figures:
    world = make(np.random.default_rng(seed))
    for size in sizes:
        for way, folds in WAYS.items():
            layer = world.fit(size, seed, folds=folds, **keywords).layer
            yield f"{name}, K = {size}, {way}", of_strangers(layer, world)


def _small_shop(random: Random) -> World:
    """300 × 300, of which 8% is seen, as in the `coverage` benchmark."""
    simulation = simulate(300, 300, 7200, unevenness=0.5, seed=int(random.integers(2**31)))
    matrix = simulation.truth(*torch.tensor(np.indices((300, 300)))).numpy()
    return World(simulation.ratings, lambda rows, cols: matrix[rows, cols])


def _shared_errors(random: Random) -> World:
    """Items of about 15 ratings whose levels differ by twice the noise."""
    matrix = random.normal(0, 2, 600) + random.normal(0, 1, (150, 600))
    ratings = jester.observed(matrix, random.random(matrix.shape) < 0.1)
    return World(ratings, lambda rows, cols: matrix[rows, cols])


def _means(ratings: Ratings, prior: float = 3) -> Tensor:
    """The whole matrix, from shrunken means of the items and then of the users."""
    matrix = ratings.values.mean().expand(ratings.shape)
    for axis, index in ((1, ratings.cols), (0, ratings.rows)):
        rest, size = ratings.values - matrix[ratings.rows, ratings.cols], ratings.shape[axis]
        means = index.bincount(rest, size) / (index.bincount(minlength=size) + prior)
        matrix = matrix + means.unsqueeze(1 - axis)
    return matrix


def _memorising(ratings: Ratings, random: Random) -> Tensor:
    return _means(ratings).index_put((ratings.rows, ratings.cols), ratings.values)


def _unstable(ratings: Ratings, random: Random) -> Tensor:
    """Each run goes astray by an amount of its own, up to the deviation of the ratings."""
    amount = random.random() * float(ratings.values.std())
    return _means(ratings) + torch.from_numpy(random.normal(0, amount, ratings.shape))


def _by_folds(
    world: World,
    learn: Callable[[Ratings, Random], Tensor],
    rule: str,
    folds: int | None,
    seed: int,
) -> ConformalLayer:
    random = np.random.default_rng(seed)
    split = pooled_split(world.ratings, 5, folds=folds, seed=seed)
    *others, served = (_look_up(learn(part, random)) for part in (*split.fold_parts(), split.train))
    return calibrate(served, split, fold_models=others, rule=rule)


def _look_up(matrix: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda rows, cols: matrix[rows, cols]


def _from_elsewhere(world: World, seed: int) -> ConformalLayer:
    """By a cross-validation of the usual kind, whose folds ignore the items."""
    ratings, unseen = world.ratings, world.ratings.values.clone()
    folds = torch.from_numpy(np.random.default_rng(seed).integers(5, size=len(ratings)))
    for left_out in folds == torch.arange(5)[:, None]:
        matrix = _means(ratings.subset(~left_out), 0.25)
        unseen[left_out] = matrix[ratings.rows[left_out], ratings.cols[left_out]]
    table = Ratings(ratings.rows, ratings.cols, unseen, ratings.shape)
    final = _look_up(_means(ratings, 0.25))
    return conformalize(final, ratings, out_of_fold=table, group_size=5, seed=seed).layer


def breaking(seed: int) -> Figures:
    """Models and errors that folds might not bear, at K = 5."""
    jokes = worlds.of_jester("as it is", 300, np.random.default_rng(seed))
    shared = _shared_errors(np.random.default_rng(seed))
    cases = {
        "a model that memorises": (jokes, _memorising, "adaptive"),
        "an unstable model": (jokes, _unstable, "adaptive"),
        "an unstable model, in a cube": (jokes, _unstable, "cube"),
        "errors that go together": (shared, lambda ratings, _: _means(ratings, 0.25), "adaptive"),
    }
    for name, (world, learn, rule) in cases.items():
        for way, folds in WAYS.items():
            layer = _by_folds(world, learn, rule, folds, seed)
            yield f"{name}, {way}", of_strangers(layer, world)
    layer = _from_elsewhere(shared, seed)
    yield "errors that go together, the caller's folds", of_strangers(layer, shared)


def accuracy(ratings: Ratings, model: str, seed: int) -> Figures:
    """The error on a tenth of the ratings, and the CPU time of a fit."""
    held = torch.from_numpy(np.random.default_rng(seed).random(len(ratings)) < 0.1)
    rest, test = ratings.subset(~held), ratings.subset(held)

    def error(completer: nn.Module) -> float:
        with torch.no_grad():
            return float((completer(test.rows, test.cols) - test.values).square().mean().sqrt())

    best = error(train(rest, model, seed=seed, progress=False))
    times = []
    for way, folds in WAYS.items():
        job = partial(fit, rest, model, group_size=5, folds=folds, seed=seed, progress=False)
        predictor, _, seconds = timed(job)
        times.append(seconds)
        figures = {"RMSE over that of all": error(predictor.layer.model) - best}
        yield f"MovieLens 100K, {model}, {way}", figures | {"time": seconds / times[0]}


def shortlists(ratings: Ratings, seed: int) -> Figures:
    for way, folds in WAYS.items():
        predictor = fit(ratings, group_size=8, folds=folds, seed=seed, progress=False)
        users = ratings.user_ids.index.tolist()
        figures = {
            f"K = {size}": predictor.recommend(users[:size], top=5).attrs["guarantee"]["shortlist"]
            for size in (8, 5)
        }
        yield f"MovieLens 100K, the shortlist for a top five, {way}", figures


def future(ratings: Ratings, seed: int) -> Figures:
    later = latest_of_each_user(ratings, 0.2, seed)
    groups, values = real_life.trios_of(ratings.subset(later), np.random.default_rng(seed))
    for way, folds in WAYS.items():
        options = {"holdout_kind": "latest", "folds": folds, "seed": seed, "progress": False}
        found = fit(ratings.subset(~later), group_size=3, **options).layer(groups).summary(values)
        figures = {name: found[name] for name in ("coverage", "bounded_width", "unbounded")}
        yield f"MovieLens 100K, each user's last fifth, latest, {way}", figures


def _jobs() -> Iterator[tuple[Callable[[int], Figures], int]]:
    """Each job of a seed, with the number of seeds that it gets."""
    yield partial(regions, "300 × 300", _small_shop, (5,)), 10
    if jester.is_here():
        yield breaking, 20
        for n_people, n_seeds in ((40, 10), (300, 6), (3000, 2)):
            make = partial(worlds.of_jester, "as it is", n_people)
            yield partial(regions, f"Jester, {n_people:,} people", make, (2, 5, 8)), n_seeds
    for name in ("ml-100k", "movietweetings"):
        if worlds.real_pattern(name) is not None:
            make, focus = partial(worlds.of_real_pattern, name), Focus(min_ratings=20)
            yield partial(regions, f"the pattern of {name}", make, (2, 5, 8)), 2
            yield partial(regions, f"the same {name}, 20+", make, (5,), test_weights=focus), 2
    if (ratings := worlds.real_pattern("ml-100k")) is not None:
        yield partial(accuracy, ratings, "mf"), 2
        yield partial(shortlists, ratings), 2
        yield partial(future, ratings), 3


def summary(job: Callable[[int], Figures], n_seeds: int) -> list[tuple[str, str]]:
    runs = defaultdict(list)
    for seed in range(n_seeds):
        for label, figures in job(seed):
            runs[label].append(figures)
    lowest = {label: min(next(iter(one.values())) for one in runs[label]) for label in runs}
    return [
        (label, f"{jester.summarise(found)}; the lowest first figure {lowest[label]:.3f}")
        for label, found in runs.items()
    ]


def run(quick: bool = False) -> list[tuple[str, str]]:
    if quick:
        job = partial(regions, "300 × 300", _small_shop, (3,), options={"max_epochs": 1})
        return summary(job, 1)
    return [row for job in _jobs() for row in summary(*job)]
