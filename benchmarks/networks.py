"""What the deep completers gain on real data: accuracy, ablations and the width of regions."""

from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.coverage import describe
from benchmarks.models import fit_and_test
from benchmarks.real_data import DATA_SETS, Parts, load_parts, without_features
from scmc_torch import Ratings
from scmc_trainers import fit
from scmc_trainers.protocols import held_out

__all__ = ["run"]

Results = list[tuple[str, str]]

MODELS = ("mf", "attention", "ncf", "autoencoder")
ABLATIONS: dict[str, dict[str, Any]] = {
    "attention": {"neighbours": 0},
    "ncf": {"layers": ()},
    "autoencoder": {"depth": 0},
}
GROUP_SIZES = {"davis": (3,), "ml-100k": (2, 5, 8)}
SEEDS = 3
ALPHAS = (0.14, 0.12, 0.1, 0.08, 0.06)
"""Wide enough that some of them cover less than 90% in a split, and some more."""


def accuracy(parts: Parts, quick: bool) -> Results:
    train, test = parts
    results = [("mf, no features", fit_and_test("mf", without_features(train), test).describe())]
    for name in MODELS[:1] if quick else MODELS:
        results.append((name, fit_and_test(name, train, test).describe()))
    return results


def ablations(parts: Parts) -> Results:
    return [
        (f"{name}, {options}", fit_and_test(name, *parts, **options).describe())
        for name, options in ABLATIONS.items()
    ]


def _regions(ratings: Ratings, name: str, size: int, seed: int) -> dict[str, float]:
    trial = held_out(ratings, size, seed=seed)
    predictor = fit(
        trial.ratings, name, group_size=size, seed=seed, progress=False, **trial.weights
    )
    groups = predictor.layer.draw_groups(5000, seed=seed)
    found = [predictor.layer(groups, alpha=alpha).summary(trial.values(groups)) for alpha in ALPHAS]
    # One split's coverage is off by about a point, which would blur the comparison of widths.
    level = np.interp(0.9, *([run[key] for run in found] for key in ("coverage", "width")))
    return found[ALPHAS.index(0.1)] | {"level_width": float(level)}


def widths(parts: Parts, size: int, quick: bool) -> Results:
    """Joint regions at α = 0.1, with a random fifth of both parts together held out."""
    train, test = parts
    columns = zip(*((part.rows, part.cols, part.values) for part in parts), strict=True)
    features = {"user_features": train.user_features, "item_features": train.item_features}
    ids = {"user_ids": train.user_ids, "item_ids": train.item_ids}
    ratings = Ratings(*map(torch.cat, columns), test.shape, **ids, **features)
    results = []
    for name in ("mf",) if quick else ("mf", "attention"):
        runs = list(map(partial(_regions, ratings, name, size), range(1 if quick else SEEDS)))
        level = np.mean([run["level_width"] for run in runs])
        text = f"{describe(runs)}; width {level:.3f} at a coverage of exactly 0.9"
        results.append((f"K = {size}, {name}", text))
    return results


def run(quick: bool = False) -> Results:
    """A label and a result for each measurement."""
    results = []
    for name in ("davis",) if quick else DATA_SETS:
        parts = load_parts(name)
        if parts is None:
            results.append((name, f"skipped: set SCMC_DATA_DIR to a folder that holds {name}/"))
            continue
        if quick:
            train, test = (part.subset(part.cols % 3 == 0) for part in parts)
            parts = train, test
        found = accuracy(parts, quick)
        if name in GROUP_SIZES and not quick:
            found += ablations(parts)
        for size in GROUP_SIZES.get(name, ()):
            found += widths(parts, size, quick)
        results += [(f"{name}, {label}", result) for label, result in found]
    return results
