"""Widths on MovieLens 100K under the authors' held-out protocol."""

import itertools
import os
from collections import defaultdict
from typing import Any

from benchmarks.coverage import Runs, describe
from examples.paper.movielens import AUTHORS, load
from scmc_torch import Ratings
from scmc_trainers import fit
from scmc_trainers.protocols import held_out

METHODS: dict[str, dict[str, Any]] = {
    "als of rank 3, cube": {"model": "als", "options": {"rank": 3}, "rule": "cube"},
    "mf, cube": {"rule": "cube"},
    "mf, scaled": {"rule": "scaled"},
    "defaults": {},
}


def run(quick: bool = False) -> list[tuple[str, str]]:
    if not os.environ.get("SCMC_DATA_DIR"):
        return [("MovieLens 100K", "skipped: SCMC_DATA_DIR is not set")]
    ratings = load(AUTHORS)
    if quick:
        ratings = Ratings.from_frame(ratings.to_frame()[(ratings.cols % 8 == 0).numpy()])
    runs: Runs = defaultdict(list)
    for size, seed in itertools.product((5,) if quick else (2, 3, 5, 8), range(1 if quick else 20)):
        trial = held_out(ratings, size, seed=seed)
        for name, keywords in METHODS.items():
            keywords = trial.weights | keywords
            layer = fit(trial.ratings, group_size=size, seed=seed, progress=False, **keywords).layer
            groups = layer.draw_groups(200 if quick else 5000, seed=seed)
            regions = {name: layer(groups)}
            if name == "defaults":
                regions["defaults, rounded inward"] = layer(groups, snap=True)
                regions |= {s: layer.aggregate(groups, s) for s in ("average", "least_misery")}
            for label, region in regions.items():
                runs[f"K = {size}, {label}"].append(region.summary(trial.values(groups)))
    return [(label, describe(found)) for label, found in runs.items()]
