"""Time for each group in a large batch, against the paper's formula in NumPy."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import gammaln

from benchmarks.measuring import best_time
from scmc_torch import ConformalLayer, Groups, calibrate, simulate, structured_split
from scmc_trainers import fit

K = 5
ALPHA = 0.1
COUNTS = 1000, 10_000


def literal_formula(layer: ConformalLayer, w: np.ndarray) -> Callable[[np.ndarray, int], float]:
    """One query's threshold for uniform w*, vectorised over the calibration groups.

    Whatever does not depend on the query is computed once, the sort of the scores included.
    """
    weighting, design = layer.weighting, layer.weighting.design
    order = layer.scores.argsort()
    scores = np.append(layer.scores[order], np.inf)
    rows, cols = weighting.rows[order].numpy(), weighting.cols[order].numpy()
    counts, missing = weighting.eligible.numpy(), design.mass.numpy()
    a, delta, own = float(design.h) * np.log(2), float(design.delta), w[rows, cols[:, None]]
    own_sum, own_seen, tail = (
        own.sum(1),
        np.log(-np.expm1(-a * own)).sum(1),
        np.arange(K - 1, 0, -1),
    )

    def bracket(n: np.ndarray) -> np.ndarray:
        return gammaln(n + 1) - gammaln(n - K + 1) - np.log(n - n % K)

    own_bracket = bracket(counts[cols])

    def threshold(members: np.ndarray, col: int) -> float:
        asked, same = w[members, col], cols == col
        d = own_sum - asked.sum()
        logs = -a * d + np.log1p(d / delta) + np.log(-np.expm1(-a * asked)).sum() - own_seen
        logs -= np.log((missing[cols] - K * same)[:, None] + tail).sum(1)
        logs += np.where(same, 0, own_bracket - bracket(counts[col] + K))
        logs = np.append(logs, -np.log(missing[col] - K + tail).sum())
        running = np.exp(logs - logs.max()).cumsum()
        return float(scores[np.searchsorted(running, (1 - ALPHA) * running[-1])])

    return threshold


def _per_group(layer: ConformalLayer, groups: Groups) -> float:
    return best_time(lambda: layer(groups, ALPHA)) / len(groups)


def _literal_per_group(layer: ConformalLayer, w: np.ndarray, groups: Groups) -> float:
    threshold = literal_formula(layer, w)
    queries = list(zip(groups.rows.numpy(), groups.cols.tolist(), strict=True))
    if [threshold(*query) for query in queries] != layer(groups, ALPHA).threshold.tolist():
        raise AssertionError("the layer and the literal formula disagree")
    return best_time(lambda: [threshold(*query) for query in queries]) / len(queries)


def run(quick: bool = False) -> list[tuple[str, str]]:
    size = (200, 100, 6000) if quick else (943, 1682, 100_000)
    counts = (30, 300) if quick else COUNTS
    simulation, batch = simulate(*size, unevenness=0.9, seed=0), 100 if quick else 400_000
    ratings, w = simulation.ratings, simulation.weights.columns(torch.arange(size[1])).T.numpy()
    table = torch.full(ratings.shape, 3.5).flatten()

    def model(rows: torch.Tensor, cols: torch.Tensor) -> torch.Tensor:
        return table.index_select(0, rows * ratings.shape[1] + cols)

    layers = [
        calibrate(model, structured_split(ratings, K, n, seed=0), sampling_weights=w)
        for n in counts
    ]
    groups = layers[0].draw_groups(batch, seed=0)
    literal = [_literal_per_group(layer, w, groups[:500]) for layer in layers]

    def against(pair: list[ConformalLayer], asked: Groups = groups) -> str:
        times = [_per_group(layer, asked) for layer in pair]
        ratios = zip(times, literal, strict=True)
        return "; ".join(f"{ours * 1e6:.2f} µs, {slow / ours:.0f}× faster" for ours, slow in ratios)

    rows = [
        ("; ".join(f"at n = {n:,}" for n in counts), ""),
        ("literal formula in NumPy", "; ".join(f"{time * 1e6:.0f} µs a group" for time in literal)),
        ("layer: paper's split, cube, table as model", against(layers)),
    ]
    for rule in ("cube", "adaptive"):
        settings = {"group_size": K, "rule": rule, "seed": 0, "progress": False, "device": "cpu"}
        fitted = [fit(ratings, n_groups=n, **settings).layer for n in counts]
        rows.append((f"layer from fit: {rule}, mf included", against(fitted)))
    pairs = Groups(groups.rows[:, :2], groups.cols)
    return [*rows, ("pairs from that K = 5 layer", against(fitted, pairs))]
