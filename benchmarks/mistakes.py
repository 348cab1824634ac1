"""What ordinary mistakes do to coverage, whether they are noticed, and the false alarms.

Mistakes are made on Jester with 15% observed, where the hidden ratings show the true coverage.
"""

import functools
import itertools
import os
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from benchmarks.recommenders import descend, factorization, shrunken_means, split_at_random
from scmc_torch import (
    Ratings,
    ScmcWarning,
    conformalize,
    observe,
    read_ratings,
    simulate,
)
from scmc_torch.checks import run_checks
from scmc_torch.completer import Model
from scmc_torch.splits import choose_split
from scmc_trainers import fit, train

FILES = {
    "Jester": "jester/ratings.csv.gz",
    "MovieLens 100K": "ml-100k/u.data",
    "ml-latest-small": "ml-latest-small/ratings.csv",
    "MovieTweetings": "movietweetings/ratings.dat.gz",
    "Davis": "davis/train.csv.gz",
}
GROUP_SIZE = 3


class World:
    """A complete `[n_users, n_items]` matrix of which 15% is observed, by weight or evenly."""

    def __init__(self, truth: Tensor, seed: int, weights: Tensor | None = None) -> None:
        self.truth, self.seed = truth, seed
        self.random = torch.Generator().manual_seed(1000 + seed)
        weights = torch.ones_like(truth) if weights is None else weights.expand_as(truth)
        rows, cols = observe(weights, int(0.15 * truth.numel()), seed=seed)
        self.ratings = Ratings(rows, cols, truth[rows, cols], truth.shape)
        self.draws = torch.rand(len(rows), generator=self.random)
        self.held = self.draws < 0.2

    def uneven(self) -> "World":
        activity = torch.randn(len(self.truth), 1, generator=self.random)
        return World(self.truth, self.seed, (0.7 * activity).exp())

    def parts(self, held: Tensor | None = None, kept: Any = True) -> tuple[Ratings, Ratings]:
        held = self.held if held is None else held
        return self.ratings.subset(~held & kept), self.ratings.subset(held & kept)

    def top_of_each_user(self, scores: Tensor) -> Tensor:
        users = self.ratings.rows.numpy()
        ranks = pd.Series(scores.numpy()).groupby(users).rank(method="first", ascending=False)
        return torch.tensor(ranks.to_numpy() == 1)


class Attempt(NamedTuple):
    """What is given to `conformalize`, and the truth. With no model, a sound one is trained."""

    truth: Tensor
    train: Ratings
    holdout: Ratings
    model: Model | None = None
    sampling_weights: str = "estimate"


def _lookup(predictions: Tensor) -> Model:
    return lambda rows, cols: predictions[rows, cols]


def _held(choose: Callable[[World], Tensor], uneven: bool = False) -> Callable[[World], Attempt]:
    def attempt(world: World) -> Attempt:
        world = world.uneven() if uneven else world
        return Attempt(world.truth, *world.parts(choose(world)))

    return attempt


def _outliers(world: World) -> Tensor:
    ratings = world.ratings
    errors = (ratings.values - shrunken_means(ratings)(ratings.rows, ratings.cols)).abs()
    return errors > errors.quantile(0.95)


def _kept(choose: Callable[[World], Tensor]) -> Callable[[World], Attempt]:
    return lambda world: Attempt(world.truth, *world.parts(kept=choose(world)))


def _core(world: World, liked: bool) -> Attempt:
    """Users with 10 ratings, or with 5 likes. The others are then unknown, and not asked about."""
    world = world.uneven()
    ratings = world.ratings
    counted = ratings.values > 0 if liked else torch.ones(len(ratings))
    active = ratings.rows.bincount(counted.double(), len(world.truth)) >= (5 if liked else 10)
    renumbered = [
        part.aligned_to(active.nonzero()[:, 0].numpy(), part.item_ids)[0] for part in world.parts()
    ]
    return Attempt(world.truth[active], *renumbered)


def _stopped(world: World, refit: bool, **settings: Any) -> Attempt:
    training, holdout = world.parts()
    network, epochs = descend(training, 60, holdout, seed=world.seed, **settings)
    if refit:
        network = descend(world.ratings, epochs, seed=world.seed, **settings)[0]
    return Attempt(world.truth, training, holdout, network)


def _with_negatives(part: Ratings, counts: Tensor, free: Tensor, world: World) -> Ratings:
    """The likes, and so many `free` items for each user as dislikes. Those are no longer free."""
    order = (torch.rand(free.shape, generator=world.random) + ~free).argsort(1).argsort(1)
    drawn = free & (order < counts[:, None])
    free &= ~drawn
    matrix = torch.zeros(free.shape).masked_fill(~drawn, torch.nan)
    matrix[part.rows, part.cols] = 1
    return Ratings.from_dense(matrix, missing=[])


def _negatives(world: World, for_training: int, for_holdout: int) -> Attempt:
    parts = world.parts(kept=world.ratings.values > 0)
    free = torch.ones(world.truth.shape, dtype=torch.bool)
    for part in parts:
        free[part.rows, part.cols] = False
    ratios = zip(parts, (for_training, for_holdout), strict=True)
    filled = [
        _with_negatives(part, ratio * part.user_counts, free, world) for part, ratio in ratios
    ]
    return Attempt((world.truth > 0).double(), *filled)


def _negatives_anywhere(world: World) -> Attempt:
    """Four random cells for each like are taken for dislikes, whoever's they are."""
    likes = world.ratings.subset(world.ratings.values > 0)
    drawn = observe(torch.ones_like(world.truth), 4 * len(likes), seed=500 + world.seed)
    matrix = torch.full_like(world.truth, torch.nan)
    matrix[drawn] = 0
    matrix[likes.rows, likes.cols] = 1
    parts = split_at_random(Ratings.from_dense(matrix, missing=[]), 0.2, world.seed)
    return Attempt((world.truth > 0).double(), *parts)


def _normalised(world: World, by_all: bool) -> Attempt:
    source = world.ratings if by_all else world.parts()[0]
    by_user = pd.Series(source.values.numpy()).groupby(source.rows.numpy())
    mean, spread = (
        torch.tensor(column.reindex(range(len(world.truth))).fillna(1).to_numpy())[:, None]
        for column in (by_user.mean(), by_user.std())
    )
    world = World((world.truth - mean) / spread.clamp(min=0.1), world.seed)
    return Attempt(world.truth, *world.parts())


def _mean_features(world: World, axes: tuple[int, ...]) -> Attempt:
    """A regression on users' and items' mean ratings. Those of `axes` count the holdout too."""
    training, holdout = world.parts()
    features = [torch.ones_like(world.truth)]
    for axis in (0, 1):
        source = world.ratings if axis in axes else training
        index, size = (source.rows, source.cols)[axis], world.truth.shape[axis]
        means = index.bincount(source.values, size) / index.bincount(minlength=size).clamp(min=1)
        features.append(means.unsqueeze(1 - axis).expand_as(world.truth))
    table = torch.stack(features, 2)
    solved = torch.linalg.lstsq(table[training.rows, training.cols], training.values[:, None])
    return Attempt(world.truth, training, holdout, _lookup(table @ solved.solution[:, 0]))


def _repeated(world: World) -> Attempt:
    """A third of the rows stand twice in the file, as after a join, and each copy is split."""
    twice, second = torch.rand(2, len(world.ratings), generator=world.random)
    second_held = (second < 0.2).where(twice < 1 / 3, world.held)
    training = world.ratings.subset(~world.held | ~second_held)
    return Attempt(world.truth, training, world.ratings.subset(world.held | second_held))


def _two_ids(world: World) -> Attempt:
    """Two sources are joined, and a third of the users are in both, under two ids."""
    ratings, n_users = world.ratings, len(world.truth)
    again = ratings.subset(ratings.rows < n_users // 3)
    truth = torch.cat([world.truth, world.truth[: n_users // 3]])
    rows, cols = (
        torch.cat([ratings.rows, again.rows + n_users]),
        torch.cat([ratings.cols, again.cols]),
    )
    joined = Ratings(rows, cols, truth[rows, cols], truth.shape)
    return Attempt(truth, *split_at_random(joined, 0.2, world.seed))


def _imputed(world: World) -> Attempt:
    """As many entries again are filled in from the means, before the split."""
    ratings = world.ratings
    rows, cols = observe(torch.ones_like(world.truth), len(ratings), seed=500 + world.seed)
    matrix = torch.full_like(world.truth, torch.nan)
    matrix[rows, cols] = shrunken_means(ratings)(rows, cols)
    matrix[ratings.rows, ratings.cols] = ratings.values
    return Attempt(world.truth, *split_at_random(Ratings.from_dense(matrix), 0.2, world.seed))


def _camps(world: World, ratio: float, count: int = 2, weights: str = "estimate") -> Attempt:
    """Each camp rates its own items so much more often, and its other ratings vary more."""
    n_users, n_items = world.truth.shape
    home = torch.arange(n_users)[:, None] % count == torch.arange(n_items) % count
    truth = world.truth.where(home, 1.5 * world.truth)
    world = World(truth, world.seed, torch.where(home, ratio, 1.0))
    return Attempt(truth, *world.parts(), sampling_weights=weights)


MISTAKES: dict[str, Callable[[World], Attempt]] = {
    "no mistake": _held(lambda world: world.held),
    "holdout: liked ratings only": _held(lambda w: (w.draws < 0.4) & (w.ratings.values > 0)),
    "holdout: each user's best": _held(lambda w: w.top_of_each_user(w.ratings.values)),
    "holdout: likes twice as often": _held(lambda w: w.draws < 0.12 * (1 + (w.ratings.values > 0))),
    "holdout: 5% of outliers dropped": _kept(lambda w: ~(w.held & _outliers(w))),
    "holdout: one rating of each user": _held(lambda w: w.top_of_each_user(w.draws), uneven=True),
    "holdout: active users only": _held(
        lambda w: w.held & (w.ratings.user_counts[w.ratings.rows] >= 20), uneven=True
    ),
    "holdout: the end of a file sorted by user": _held(
        lambda w: w.ratings.rows >= 0.8 * len(w.truth)
    ),
    "repeats on both sides": _repeated,
    "users under two ids": _two_ids,
    "stopped early on the holdout": lambda w: _stopped(w, False, rank=16),
    "then refitted on everything, rank 16": lambda w: _stopped(w, True, rank=16),
    "then refitted on everything, rank 4": lambda w: _stopped(w, True, rank=4),
    "then refitted, rank 4 with biases": lambda w: _stopped(w, True, rank=4, biases=True),
    "then refitted, with a hidden layer": lambda w: _stopped(
        w, True, rank=8, hidden=32, rate=0.005
    ),
    "then refitted, for one hasty epoch": lambda w: _stopped(w, True, rank=16, rate=0.05),
    "features: items' means of all ratings": lambda w: _mean_features(w, (1,)),
    "features: users' means too": lambda w: _mean_features(w, (0, 1)),
    "normalised by user, from all ratings": lambda w: _normalised(w, by_all=True),
    "normalised by user, from training": lambda w: _normalised(w, by_all=False),
    "filtered: users with 10 ratings": lambda w: _core(w, liked=False),
    "filtered: users with 5 likes": lambda w: _core(w, liked=True),
    "filtered: 5% of outliers dropped": _kept(lambda w: ~_outliers(w)),
    "filtered: liked ratings only": _kept(lambda w: w.ratings.values > 0),
    "half filled in from the means": _imputed,
    "negatives: 4 for each like": lambda w: _negatives(w, 4, 4),
    "negatives: 1 in training, 20 in the holdout": lambda w: _negatives(w, 1, 20),
    "negatives: 4 for each like, anywhere": _negatives_anywhere,
    "camps: two at 10 to 1": lambda w: _camps(w, 10),
    "camps: two at 10 to 1, row_column": lambda w: _camps(w, 10, weights="row_column"),
    "camps: two at 3 to 1": lambda w: _camps(w, 3),
    "camps: four at 10 to 1": lambda w: _camps(w, 10, count=4),
}


def _alarms(findings: Any) -> list[str]:
    return [
        f"{each.check} {each.outcome}" for each in findings if each.outcome in ("doubt", "flaw")
    ]


def _measure(attempt: Attempt, seed: int) -> tuple[dict[str, float], list[str]]:
    model = attempt.model or _lookup(factorization(attempt.train, 5, 15))
    options = {"group_size": GROUP_SIZE, "sampling_weights": attempt.sampling_weights}
    layer = conformalize(model, attempt.train, attempt.holdout, seed=seed, **options).layer
    groups = layer.draw_groups(3000, seed=seed)
    summary = layer(groups).summary(attempt.truth[groups.rows, groups.cols[:, None]])
    return summary, _alarms(layer.about.findings)


def mistakes(truth: Tensor, n_seeds: int, stride: int = 1) -> Iterator[tuple[str, str]]:
    for label, make in list(MISTAKES.items())[::stride]:
        results = [_measure(make(World(truth, seed)), seed) for seed in range(n_seeds)]
        summaries, alarms = zip(*results, strict=True)
        named = Counter(itertools.chain(*alarms))
        noticed = f"noticed {sum(map(bool, alarms))} of {n_seeds} {dict(named) or ''}"
        frame = pd.DataFrame(summaries)
        mean = frame.mean()
        missed = frame.coverage[[not found for found in alarms]]
        noticed += f", the rest cover {missed.mean():.3f}" * (0 < len(missed) < n_seeds)
        error = f" ± {frame.coverage.sem():.3f}" if n_seeds > 1 else ""
        yield (
            label,
            (
                f"coverage {mean.coverage:.3f}{error}, width if bounded "
                f"{mean.bounded_width:.1f}, unbounded {mean.unbounded:.1%}; {noticed}"
            ),
        )


def _sound_models(training: Ratings, others: Ratings, seed: int) -> dict[str, Model]:
    """Models that never saw the holdout. The last has only side information: other ratings."""
    inner, validation = split_at_random(training, 0.1, seed + 1)
    mean = float(training.values.mean())
    stopped = functools.partial(descend, inner, 30, validation, seed=seed)
    return {
        "constant": lambda rows, cols: torch.full(rows.shape, mean),
        "means": shrunken_means(training),
        "heavily shrunken means": shrunken_means(training, prior=50),
        # A partial hides the record of our own training, which would spare the tests.
        "mf": functools.partial(train(training, "mf", seed=seed, progress=False)),
        "one epoch": descend(training, 1, seed=seed, rank=4, biases=True)[0],
        "rank 4": stopped(rank=4, decay=1e-4)[0],
        "rank 16": stopped(rank=16)[0],
        "hidden layer": stopped(rank=8, hidden=32, rate=0.005)[0],
        "side information": functools.partial(train(others, "als", seed=seed, progress=False)),
    }


def false_alarms(name: str, everything: Ratings, n_seeds: int) -> Iterator[tuple[str, str]]:
    """Honest holdouts of 20% and of 3%, as they are and as likes."""
    threshold = everything.values.median()
    likes = (everything.values > threshold).double()
    as_likes = Ratings(everything.rows, everything.cols, likes, everything.shape)
    alarms: dict[str, list[list[str]]] = defaultdict(list)
    for seed, version in itertools.product(range(n_seeds), (everything, as_likes)):
        others, ratings = split_at_random(version, 0.15 if name == "Jester" else 0.8, 100 + seed)
        training, holdout = split_at_random(ratings, 0.2, seed)
        holdouts = holdout, split_at_random(holdout, 0.15, 200 + seed)[1]
        splits = [choose_split(training, 2, holdout=part, seed=seed) for part in holdouts]
        for label, model in _sound_models(training, others, seed).items():
            for split, part in zip(splits, holdouts, strict=True):
                findings = run_checks(model, split, unweighted=False, holdout=part)
                alarms[label].append(_alarms(findings))
    raised = [f"{label}: {found}" for label, runs in alarms.items() for found in runs if found]
    n_runs = sum(map(len, alarms.values()))
    yield f"false alarms on {name}", f"{len(raised)} of {n_runs} {raised or ''}"


def default_fit(
    name: str, ratings: Ratings, estimators: tuple[str, ...]
) -> Iterator[tuple[str, str]]:
    """What the test for camps costs, and what the richer estimator would."""
    seconds, unbounded = defaultdict(list), {}
    for _, weights in itertools.product(range(3), ("row_column", *estimators)):
        start = time.process_time()
        layer = fit(ratings, group_size=5, sampling_weights=weights, seed=0, progress=False).layer
        seconds[weights].append(time.process_time() - start)
        unbounded[weights] = layer(layer.draw_groups(3000, seed=0)).unbounded.double().mean()
    for weights, times in seconds.items():
        ratio = min(times) / min(seconds["row_column"])
        yield f"fit on {name}, {weights}", f"{ratio:.2f}×, unbounded {unbounded[weights]:.1%}"


def _complete(ratings: Ratings) -> Tensor:
    return (
        torch.zeros(ratings.shape).double().index_put((ratings.rows, ratings.cols), ratings.values)
    )


def _rows(quick: bool, folder: str | None) -> Iterator[tuple[str, str]]:
    if quick:
        world = simulate(300, 60, 9000, seed=0)
        grid = torch.meshgrid(torch.arange(300), torch.arange(60), indexing="ij")
        yield from mistakes(world.truth(*grid) - 3.5, 1, stride=6)
    elif folder is None:
        yield "real data", "skipped: SCMC_DATA_DIR is not set"
    else:
        data = {name: read_ratings(Path(folder, file)) for name, file in FILES.items()}
        yield from mistakes(_complete(data["Jester"]), 20)
        for name, ratings in data.items():
            yield from false_alarms(name, ratings, 5)
        yield from default_fit("MovieLens 100K", data["MovieLens 100K"], ("estimate", "low_rank"))
        million = simulate(6000, 4000, 1_000_000, unevenness=1.0, seed=0).ratings
        yield from default_fit("a million ratings", million, ("estimate",))


def run(quick: bool = False) -> list[tuple[str, str]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScmcWarning)
        return list(_rows(quick, os.environ.get("SCMC_DATA_DIR")))
