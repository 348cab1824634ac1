"""Ratings whose every missing entry is known, for the benchmarks of picks and selections."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import jester
from scmc_torch import GroupPredictor, Ratings, read_ratings
from scmc_trainers import fit

Random = np.random.Generator
JESTER_FORMS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "as it is": (lambda y: y, 0),
    "stars": (lambda y: np.clip((y + 10) // 4, 0, 4) + 1, 4),
    "likes": (lambda y: (y > 0).astype(float), 1),
    "counts": (lambda y: np.floor(np.exp(0.2 * y + 1.5)), 7),
}
"""How each form is made, and the least rating that counts as liking. Counts run from 0 to 33."""


class World(NamedTuple):
    """The observed ratings, and a function from indices that broadcast to the true ones."""

    ratings: Ratings
    truth: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def fit(self, size: int, seed: int, **keywords: object) -> GroupPredictor:
        return fit(self.ratings, group_size=size, seed=seed, progress=False, **keywords)

    def strangers(self, size: int, count: int, random: Random) -> np.ndarray:
        """About `[count, size]` distinct people."""
        groups = random.integers(self.ratings.shape[0], size=(count, size))
        return groups[(np.diff(np.sort(groups)) > 0).all(1)]


def of_jester(form: str, n_people: int, random: Random) -> World:
    """An uneven 15% of some people's ratings."""
    matrix = JESTER_FORMS[form][0](jester.people(n_people, random))
    ratings = jester.observed(matrix, jester.pattern(matrix.shape, 0.15, random))
    return World(ratings, lambda rows, cols: matrix[rows, cols])


@cache
def real_pattern(name: str) -> Ratings | None:
    """That of `"ml-100k"` or `"movietweetings"`, if the data is here."""
    folder = Path(os.environ.get("SCMC_DATA_DIR", ""), name)
    if not folder.is_dir():
        return None
    return read_ratings(name if name == "ml-100k" else folder / "ratings.dat.gz")


def on_pattern(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int], random: Random) -> World:
    """Ratings from 0 to 10, with biases, five factors and noise, much as MovieTweetings has."""
    left, right = (random.normal(0, 0.5, (side, 5)) for side in shape)
    of_user, of_item = (random.normal(0, 0.8, side) for side in shape)
    noise = random.normal(0, 1.2, 1_000_003)  # looked up by a hash of the entry

    def truth(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        mean = 7.2 + of_user[rows] + of_item[cols] + (left[rows] * right[cols]).sum(-1)
        return (mean + noise[(rows * 104_729 + cols * 7919) % len(noise)]).round().clip(0, 10)

    return World(Ratings(rows, cols, truth(rows, cols), shape), truth)


def of_real_pattern(name: str, random: Random) -> World:
    pattern = real_pattern(name)
    assert pattern is not None
    return on_pattern(pattern.rows.numpy(), pattern.cols.numpy(), pattern.shape, random)


def dense_head(random: Random) -> World:
    """35,000 ratings by 1,500 people of 2,000 films. Fifty films hold 80% of them, a sixth of the
    people have rated all fifty, and the median film has two."""
    n_users, n_head, n_tail = 1500, 50, 1950
    keenness = np.where(random.random(n_users) < 1 / 6, 1, random.beta(1, 3, n_users))
    head = np.nonzero(random.random((n_users, n_head)) < keenness[:, None])
    counts = np.minimum(np.ceil(random.lognormal(0.5, 1.1, n_tail)), 60).astype(int)
    activity = random.lognormal(0, 1.2, n_users)
    rows = np.append(head[0], random.choice(n_users, counts.sum(), p=activity / activity.sum()))
    cols = np.append(head[1], n_head + np.repeat(np.arange(n_tail), counts))
    rows, cols = np.unique([rows, cols], axis=1)
    return on_pattern(rows, cols, (n_users, n_head + n_tail), random)
