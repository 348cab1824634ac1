"""Coverage and unbounded shares on truly missing entries, in simulations."""

import itertools
import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from scmc_torch import (
    Focus,
    Ratings,
    Simulation,
    conformalize,
    observe,
    read_ratings,
    simulate,
)
from scmc_torch.weights.forms import DenseWeights
from scmc_trainers import fit, train

Runs = dict[str, list[dict[str, float]]]


def describe(runs: list[dict[str, float]]) -> str:
    frame = pd.DataFrame(runs)
    mean = frame.mean()
    error = f" ± {frame.coverage.sem():.3f}" if len(runs) > 1 else ""
    return (
        f"coverage {mean.coverage:.3f}{error}, width {mean.width:.2f}, "
        f"unbounded {mean.unbounded:.1%}, coverage if bounded {mean.bounded_coverage:.3f}"
    )


def clustered(seed: int) -> Simulation:
    """Two camps that mostly rate their own genre, and are noisier about the other."""
    base, home = (
        simulate(600, 400, 10, unevenness=0, seed=seed),
        torch.arange(600)[:, None] % 2 == torch.arange(400) % 2,
    )
    matrix = base.truth(*torch.meshgrid(torch.arange(600), torch.arange(400), indexing="ij"))
    noise = torch.randn(matrix.shape, generator=torch.Generator().manual_seed(seed))
    matrix = (matrix + ~home * noise).round().clamp(1, 5)
    weights = DenseWeights(torch.where(home, 1, 0.1).double())
    rows, cols = observe(weights, 40_000, seed=seed)
    ratings = Ratings(rows, cols, matrix[rows, cols], (600, 400))
    return Simulation(ratings, weights, lambda rows, cols: matrix[rows, cols])


def _conformalized(simulation: Simulation, seed: int) -> dict[str, float]:
    ratings = simulation.ratings
    held = torch.rand(len(ratings), generator=torch.Generator().manual_seed(seed)) < 0.2
    model = train(ratings.subset(~held), "als", seed=seed, progress=False)
    parts = ratings.subset(~held), ratings.subset(held)
    layer = conformalize(model, *parts, group_size=3, seed=seed).layer
    groups = layer.draw_groups(5000, seed=seed)
    return layer(groups).summary(simulation.values(groups))


def _trial(runs: Runs, label: str, simulation: Simulation, seed: int, **keywords: Any) -> None:
    predictor = fit(simulation.ratings, seed=seed, progress=False, **keywords)
    sizes = {label: keywords["group_size"]}
    if keywords["group_size"] == 5 and label.startswith("K = 5"):
        sizes[f"{label}, pairs"] = 2
    for name, size in sizes.items():
        groups = predictor.layer.draw_groups(5000, size, seed=seed)
        runs[name].append(predictor.layer(groups).summary(simulation.values(groups)))


def run(quick: bool = False) -> list[tuple[str, str]]:
    runs: Runs = defaultdict(list)
    rows, seeds = [], range(1 if quick else 15)
    variants: dict[str, dict[str, Any]] = {
        "defaults": {},
        "paper's split": {"split": "structured", "n_groups": 2000},
        "uniform w": {"sampling_weights": "uniform"},
    }
    if os.environ.get("SCMC_DATA_DIR"):
        pattern = read_ratings("ml-100k")
        if quick:
            corner = (pattern.rows < 200) & (pattern.cols < 200)
            pattern = Ratings.from_frame(pattern.to_frame()[corner.numpy()])
        counts = {"activity": pattern.user_counts, "popularity": pattern.item_counts}
        for seed in seeds:
            simulation = simulate(*pattern.shape, len(pattern), **counts, seed=seed)
            values = simulation.truth(pattern.rows, pattern.cols)
            as_rated = Ratings(pattern.rows, pattern.cols, values, pattern.shape, scale=(1, 5))
            simulation = replace(simulation, ratings=as_rated)
            runs["K = 3, conformalize on a random 80%"].append(_conformalized(simulation, seed))
            for size, (films, focus), (name, keywords) in itertools.product(
                (5,) if quick else (2, 5, 8),
                {"any film": None, "films with 20+": Focus(min_ratings=20)}.items(),
                list(variants.items())[: 1 if quick else None],
            ):
                if name != "defaults" and (size != 5 or focus):
                    continue
                label = f"K = {size}, {films}, {name}"
                _trial(
                    runs, label, simulation, seed, group_size=size, test_weights=focus, **keywords
                )
    else:
        rows.append(("MovieLens's pattern", "skipped: SCMC_DATA_DIR is not set"))
    others: dict[str, tuple[Callable[[int], Simulation], dict[str, Any]]] = {
        "300 × 300, 8% observed": (lambda s: simulate(300, 300, 7200, unevenness=0.5, seed=s), {}),
        "2,000 × 100, 8% observed": (
            lambda s: simulate(2000, 100, 16_000, unevenness=0.5, seed=s),
            {},
        ),
        "clustered": (clustered, {}),
        "clustered, row by column": (clustered, {"sampling_weights": "row_column"}),
    }
    for label, (make, keywords) in list(others.items())[:: 2 if quick else 1]:
        for seed in range(1 if quick else 30):
            _trial(runs, f"{label}, K = 5", make(seed), seed, group_size=5, **keywords)
    return rows + [(label, describe(found)) for label, found in runs.items()]
