"""How often `find_leak` accuses a model that was trained elsewhere, rightly and wrongly."""

import itertools
import os
from collections import defaultdict
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.recommenders import RECOMMENDERS, split_at_random
from scmc_torch import Ratings, read_ratings, simulate
from scmc_torch.checks import find_leak

USERS = {"ml-100k/u.data": 943, "ml-latest-small/ratings.csv": 100}
"""How many users to take from each file. The neighbourhood models are quadratic in its items."""
SET_ASIDE = (5000, 300)


def _first_users(ratings: Ratings, count: int) -> Ratings:
    return Ratings.from_frame(ratings.subset(ratings.rows < count).to_frame())


def _is_accused(predictions: Tensor, train: Ratings, aside: Ratings, count: int) -> bool:
    chosen = torch.randperm(len(aside), generator=torch.Generator().manual_seed(0))[:count]
    rows = aside.rows[chosen]
    cols = aside.cols[chosen]

    def model(rows: Tensor, cols: Tensor) -> Tensor:
        return predictions[rows, cols]

    return find_leak(model, train, rows, cols, aside.values[chosen], model(rows, cols)) is not None


def run(quick: bool = False) -> list[tuple[str, str]]:
    if quick:
        data = [simulate(n_users=100, n_items=60, n_ratings=2000, seed=0).ratings]
    elif folder := os.environ.get("SCMC_DATA_DIR"):
        data = [_first_users(read_ratings(Path(folder, name)), n) for name, n in USERS.items()]
    else:
        return [("MovieLens", "skipped: SCMC_DATA_DIR is not set")]
    accused = defaultdict(list)
    for ratings, (name, build) in itertools.product(data, RECOMMENDERS.items()):
        leaked = build(ratings)
        for seed in range(1, 2 if quick else 11):
            train, aside = split_at_random(ratings, 0.1, seed)
            models = {"clean": build(train), "leaked": leaked}
            for kind, count in itertools.product(models, SET_ASIDE):
                accused[name, count, kind].append(_is_accused(models[kind], train, aside, count))

    def tally(name: str, count: int) -> str:
        runs = {kind: accused[name, count, kind] for kind in ("clean", "leaked")}
        return ", ".join(f"{sum(found)} of {len(found)} {kind}" for kind, found in runs.items())

    cases = itertools.product(RECOMMENDERS, SET_ASIDE)
    return [(f"{name}, {count:,} set aside", tally(name, count)) for name, count in cases]
