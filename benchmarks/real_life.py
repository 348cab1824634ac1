"""Coverage when people rate what they like, choose together, or change with time."""

import os
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial.distance import cdist

from benchmarks import jester
from scmc_torch import GroupPredictor, Groups, Ratings, read_ratings
from scmc_torch.splits import latest_of_each_user
from scmc_trainers import fit

Figures = Iterator[tuple[str, dict[str, float]]]
Random = np.random.Generator


def _fit(ratings: Ratings, size: int, random: Random, **keywords: object) -> GroupPredictor:
    seed = int(random.integers(2**31))
    return fit(ratings, group_size=size, seed=seed, progress=False, **keywords)


def _of_strangers(predictor: GroupPredictor, truth: np.ndarray, random: Random) -> dict[str, float]:
    layer = predictor.layer
    groups = layer.draw_groups(5000, seed=int(random.integers(2**31)))
    values = truth[groups.rows.numpy(), groups.cols.numpy()[:, None]]
    joint = layer(groups).summary(values)
    average = layer.aggregate(groups, "average", one_sided=True)
    pairs = jester.strangers(len(truth), 2, 500, random)
    picks = jester.of_picks(predictor, truth, pairs, 30, "average")
    return {
        "joint": joint["coverage"],
        "width": joint["bounded_width"],
        "lower bound on the average": average.summary(values)["coverage"],
        "its mean": float(average.lower[~average.unbounded].mean()),
        "pairs' top 30": picks["coverage"],
        "their mean bound": picks["bound"],
        "unbounded": max(joint["unbounded"], picks["unbounded"]),
    }


def _assigned(truth: np.ndarray, seen: np.ndarray, count: int, random: Random) -> Ratings:
    chosen = np.zeros(truth.size, bool)
    chosen[random.choice(np.flatnonzero(~seen), count, replace=False)] = True
    return jester.observed(truth, chosen.reshape(truth.shape))


def self_selection(n_people: int, random: Random) -> Figures:
    truth = jester.people(n_people, random)
    personal = (truth - truth.mean(1, keepdims=True)) / truth.std(1, keepdims=True)
    biases = {
        "5 times by the rating": 5 ** (truth / 20),
        "by a noisy guess at one's own taste": np.exp(
            0.6 * personal + random.normal(0, 0.5, truth.shape)
        ),
    }
    for name, bias in biases.items():
        seen = jester.pattern(truth.shape, 0.15, random, bias)
        ratings = jester.observed(truth, seen)
        cures = {
            "ignored": {},
            "selection_bias=5": {"selection_bias": 5},
            "2,000 assigned": {"assigned": _assigned(truth, seen, 2000, random)},
        }
        for cure, keywords in cures.items():
            yield (
                f"Jester, {name}, {cure}",
                _of_strangers(_fit(ratings, 4, random, **keywords), truth, random),
            )


def small_shop(counts: tuple[int, ...], random: Random) -> Figures:
    """300 × 300 simulated stars, of which the chosen ones say little about the rest."""
    tastes = random.normal(0, 0.5, (300, 4)) @ random.normal(0, 0.5, (4, 300))
    biases = random.normal(0, 0.5, (300, 1)) + random.normal(0, 0.4, 300)
    truth = (2.4 + biases + tastes + random.normal(0, 0.9, (300, 300))).round().clip(1, 5)
    seen = jester.pattern(truth.shape, 0.08, random, np.exp(0.6 * truth))
    for count in counts:
        assigned = _assigned(truth, seen, count, random) if count else None
        predictor = _fit(jester.observed(truth, seen), 3, random, assigned=assigned)
        yield f"300 × 300, {count:,} assigned", _of_strangers(predictor, truth, random)


def _like_minded(truth: np.ndarray, size: int) -> np.ndarray:
    """Disjoint groups, each of a person and their nearest neighbours who are still free."""
    distances = cdist(truth, truth)
    groups = []
    for person in range(len(truth)):
        if np.isfinite(distances[person, person]):
            groups.append(distances[person].argsort()[:size])
            distances[:, groups[-1]] = np.inf
    return np.array(groups)


def known_groups(n_people: int, random: Random) -> Figures:
    truth = jester.people(n_people, random)
    for size, alone, together in ((2, 0.10, 0.06), (4, 0.15, 0)):
        groups = _like_minded(truth, size)
        seen = jester.pattern(truth.shape, alone, random)
        if together:
            seen[groups] |= jester.pattern((len(groups), 100), together, random)[:, None]
        group, item = random.permutation(np.argwhere(~seen[groups].any(1)))[:8000].T
        values = truth[groups[group], item[:, None]]
        for cure, known in (("ignored", None), ("groups=", groups)):
            predictor = _fit(jester.observed(truth, seen), size, random, groups=known)
            figures = {}
            for strategy in ("average", "least_misery"):
                found = predictor.predict_aggregate(groups[group], item, strategy).summary(values)
                figures |= {
                    strategy: found["coverage"],
                    f"{strategy} width": found["bounded_width"],
                }
            chances = np.array([predictor.chance(groups[group], item, at) for at in (-5, 0, 4)])
            gaps = chances - (values.min(1) >= np.array([[-5], [0], [4]]))
            figures["chance's widest gap"] = np.abs(gaps.mean(1)).max()
            figures["its gap above 0.85"] = gaps[chances > 0.85].mean()
            picks = jester.of_picks(predictor, truth, groups, 5, "average")
            figures |= {"top five": picks["coverage"], "unbounded": found["unbounded"]}
            yield f"Jester, {size} like-minded, {cure}", figures


def trios_of(ratings: Ratings, random: Random) -> tuple[Groups, torch.Tensor]:
    order = np.lexsort((random.random(len(ratings)), ratings.cols.numpy()))
    cols, counts = ratings.cols.numpy(), ratings.item_counts.numpy()
    place = np.arange(len(cols)) - np.searchsorted(cols, cols)
    trios = order[place < (counts - counts % 3)[cols]].reshape(-1, 3)
    return Groups(ratings.rows[trios], ratings.cols[trios[:, 0]]), ratings.values[trios]


def future(random: Random) -> Figures:
    ratings = read_ratings("ml-100k")
    futures = {
        "each user's last fifth": latest_of_each_user(ratings, 0.2, int(random.integers(2**31))),
        "the last fifth by date": ratings.times > ratings.times.quantile(0.8),
    }
    for name, later in futures.items():
        groups, values = trios_of(ratings.subset(later), random)
        for kind in ("random", "latest"):
            layer = _fit(ratings.subset(~later), 3, random, holdout_kind=kind).layer
            yield f"MovieLens 100K, {name}, {kind}", layer(groups).summary(values)


def run(quick: bool = False) -> list[tuple[str, str]]:
    if not jester.is_here():
        return jester.SKIPPED
    runs = defaultdict(list)
    for seed in range(1 if quick else 20):
        random = np.random.default_rng(seed)
        assigned = (1000,) if quick else (0, 1000, 2000, 5000)
        parts = [small_shop(assigned, random), known_groups(200 if quick else 3000, random)]
        parts += [] if quick else [self_selection(3000, random)]
        if not quick and os.path.isdir(os.path.join(os.environ["SCMC_DATA_DIR"], "ml-100k")):
            parts.append(future(random))
        for part in parts:
            for label, figures in part:
                runs[label].append(figures)
    return [(label, jester.summarise(found)) for label, found in runs.items()]
