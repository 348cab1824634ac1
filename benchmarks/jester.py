"""Jester, whose ratings are complete: hide them in any pattern, and the truth is still known.

The data is from Goldberg, Roeder, Gupta and Perkins (2001): 100 jokes, rated from −10 to 10.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from scmc_torch import GroupPredictor, Ratings, read_ratings

SKIPPED = [("Jester", "skipped: SCMC_DATA_DIR holds no jester/ratings.csv.gz")]


def _path() -> Path:
    return Path(os.environ.get("SCMC_DATA_DIR", ""), "jester", "ratings.csv.gz")


def is_here() -> bool:
    return _path().exists()


@cache
def _matrix() -> np.ndarray:
    ratings = read_ratings(_path())
    matrix = np.empty(ratings.shape)
    matrix[ratings.rows, ratings.cols] = ratings.values
    return matrix


def people(count: int, random: np.random.Generator) -> np.ndarray:
    """`[count, 100]` ratings of people who are drawn at random."""
    return random.permutation(_matrix())[:count]


def pattern(
    shape: tuple[int, ...], share: float, random: np.random.Generator, bias: np.ndarray | float = 1
) -> np.ndarray:
    """Flags of a share of the entries, drawn by log-normal row and column rates times `bias`."""
    weights = random.lognormal(0, 0.6, (shape[0], 1)) * random.lognormal(0, 0.6, shape[1]) * bias
    arrivals = random.exponential(size=shape) / weights
    return arrivals <= np.quantile(arrivals, share)


def observed(truth: np.ndarray, seen: np.ndarray) -> Ratings:
    return Ratings.from_dense(np.where(seen, truth, np.nan))


def strangers(n_people: int, size: int, count: int, random: np.random.Generator) -> np.ndarray:
    """`[count, size]` groups of distinct people."""
    return random.random((count, n_people)).argpartition(size, axis=1)[:, :size]


def of_picks(
    predictor: GroupPredictor, truth: np.ndarray, groups: np.ndarray, top: int, strategy: str
) -> dict[str, float]:
    """How the one-sided bounds of these groups' picks fare. Ids must be indices."""
    picks = predictor.recommend_many(groups, top, strategy, one_sided=True, progress=False)
    members, items = groups[picks["group"]], picks["item"].to_numpy()
    values = truth[members, items[:, None]]
    reached = values.mean(1) if strategy == "average" else values.min(1)
    covered = reached >= picks["lower"].to_numpy() - 1e-9
    as_random = predictor.predict_aggregate(members, items, strategy, one_sided=True)
    terms = picks.attrs["guarantee"]
    return {
        "coverage": covered.mean(),
        "first pick": covered[~picks["group"].duplicated()].mean(),
        "bound": picks["lower"][~picks["unbounded"]].mean(),
        "unbounded": picks["unbounded"].mean(),
        "shortlist": terms["shortlist"] or np.nan,
        "effective groups": terms["effective_groups"] or np.nan,
        "as random items": as_random.summary(values)["coverage"],
    }


def summarise(runs: list[dict[str, float]]) -> str:
    """The mean of each figure, and the standard error of the first."""
    frame = pd.DataFrame(runs).replace(np.inf, np.nan).dropna(axis=1, how="all")
    first, *others = frame.columns
    error = f" ± {frame[first].sem():.3f}" if len(frame) > 1 else ""
    parts = [f"{first} {frame[first].mean():.3f}{error}"]
    return ", ".join(parts + [f"{name} {frame[name].mean():.3f}" for name in others])
