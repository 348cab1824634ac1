"""Folds against one split: accuracy, coverage, width, shortlists and time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import jester
from scmc_torch import GroupPredictor, Ratings
from scmc_trainers import fit

Random = np.random.Generator
Figures = Iterator[tuple[str, dict[str, float]]]
WAYS = {"one split": None, "five folds": 5}


def _fit(ratings: Ratings, size: int, seed: int, *model: Any, **keywords: Any) -> GroupPredictor:
    return fit(ratings, *model, group_size=size, seed=seed, progress=False, **keywords)


def of_strangers(predictor: GroupPredictor, truth: np.ndarray, size: int) -> dict[str, float]:
    """Coverage and width for random groups, with an unbounded region as wide as the ratings."""
    layer = predictor.layer
    groups = layer.draw_groups(3000, size, seed=0)
    values = truth[groups.rows.numpy(), groups.cols.numpy()[:, None]]
    figures = {}
    for name, region in (("", layer(groups)), ("average's ", layer.aggregate(groups, "average"))):
        lower, upper = (end.clamp(truth.min(), truth.max()) for end in (region.lower, region.upper))
        figures[f"{name}coverage"] = region.summary(values)["coverage"]
        figures[f"{name}width"] = float((upper - lower).mean())
    return figures | {"unbounded": float(region.unbounded.double().mean())}


def stars(pattern: Ratings, random: Random, item_sd: float = 0.4) -> tuple[Ratings, np.ndarray]:
    """Simulated stars on a real pattern, and the whole matrix of them."""
    n_users, n_items = pattern.shape
    left, right = (random.normal(0, 0.45, (n, 5)).astype(np.float32) for n in pattern.shape)
    truth = left @ right.T + 0.7 * random.standard_normal(pattern.shape, np.float32)
    truth += random.normal(3.3, 0.4, (n_users, 1)) + random.normal(0, item_sd, n_items)
    truth = truth.round().clip(1, 5)
    values = truth[pattern.rows, pattern.cols]
    return Ratings(pattern.rows, pattern.cols, values, pattern.shape), truth


def jokes(n_people: int, random: Random) -> tuple[Ratings, np.ndarray]:
    """Jester, of which so much is seen that even 40 people give groups of eight."""
    truth = jester.people(n_people, random)
    share = 0.3 if n_people < 100 else 0.15
    return jester.observed(truth, jester.pattern(truth.shape, share, random)), truth
