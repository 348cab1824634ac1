"""The hit rate of `select`, how many of the right queries it finds, and the time of a campaign."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from benchmarks import jester, worlds
from benchmarks.measuring import interleaved
from benchmarks.real_data import load_parts
from scmc_torch import GroupPredictor, Groups, calibrate, pooled_split, simulate
from scmc_trainers import fit
from scmc_trainers.protocols import held_out

RATES = 0.7, 0.8, 0.9
Figures = Iterator[tuple[str, dict[str, float]]]


def _figures(label: str, right: np.ndarray, n_right: float, rate: float) -> Figures:
    """An empty list makes no false claim, as the false discovery rate counts it."""
    figures = {"hits": right.mean() if len(right) else 1, "rows": len(right), "right": right.sum()}
    yield f"{label}, at {rate}", figures | {"found": right.sum() / n_right}


def _of_queries(
    label: str, predictor: GroupPredictor, groups: Groups, values: np.ndarray, at_least: float
) -> Figures:
    users, items = predictor.user_ids.take(groups.rows), predictor.item_ids.take(groups.cols)
    is_right = values.min(1) >= at_least
    for rate in RATES:
        chosen = predictor.select(users, items, at_least, hit_rate=rate, progress=False)
        yield from _figures(label, is_right[chosen["query"]], is_right.sum(), rate)


def _of_world(
    label: str, predictor: GroupPredictor, world: worlds.World, at_least: float, seed: int
) -> Figures:
    drawn = predictor.layer.draw_groups(5000, seed=seed)
    values = world.truth(drawn.rows.numpy(), drawn.cols.numpy()[:, None])
    yield from _of_queries(label, predictor, drawn, values, at_least)
    groups = world.strangers(predictor.group_size, 100, np.random.default_rng(seed))
    for how, limit in (("every item", None), ("five items each", 5)):
        chosen = predictor.select(groups, None, at_least, hit_rate=0.8, limit=limit, progress=False)
        values = world.truth(groups[chosen["group"]], chosen["item"].to_numpy()[:, None])
        right = values.min(1) >= at_least
        yield from _figures(f"{label}, {how}", right, np.nan, 0.8)


def _trials(seed: int, quick: bool) -> Figures:
    random = np.random.default_rng(seed)
    likes = worlds.of_jester("likes", 500 if quick else 3000, random)
    yield from _of_world("Jester as likes, pairs", likes.fit(2, seed), likes, 1, seed)
    if quick:
        return
    noise = torch.tensor(random.random(likes.ratings.shape))
    split = pooled_split(likes.ratings, 2, seed=seed)
    layer = calibrate(lambda rows, cols: noise[rows, cols], split, rule="cube")
    yield from _of_world("The same, by noise", GroupPredictor(layer), likes, 1, seed)
    if worlds.real_pattern("movietweetings") is not None:
        world = worlds.of_real_pattern("movietweetings", random)
        yield from _of_world(
            "MovieTweetings' pattern, pairs, 7", world.fit(2, seed), world, 7, seed
        )
    if (ratings := worlds.real_pattern("ml-100k")) is not None:
        trial = held_out(ratings, 3, seed=seed)
        predictor = fit(trial.ratings, group_size=3, seed=seed, progress=False, **trial.weights)
        drawn = predictor.layer.draw_groups(5000, seed=seed)
        values = trial.values(drawn).numpy()
        yield from _of_queries("MovieLens 100K, trios, 3", predictor, drawn, values, 3)
    if (davis := load_parts("davis")) is not None:
        train, test = davis
        predictor = fit(train, group_size=1, seed=seed, progress=False)
        queries = Groups(test.rows[:, None], test.cols)
        yield from _of_queries("Davis, 7", predictor, queries, test.values.numpy()[:, None], 7)


def _describe(runs: list[dict[str, float]]) -> str:
    frame = pd.DataFrame(runs)
    mean = frame.mean()
    found = f", {mean['found']:.0%} of the right ones" * bool(frame["found"].notna().any())
    pooled = f" ({mean['right'] / mean['rows']:.3f} of all rows)" if mean["rows"] else ""
    return f"hit rate {mean['hits']:.3f}{pooled}, {mean['rows']:.0f} rows{found}"


def campaign(predictor: GroupPredictor, count: int) -> list[tuple[str, str]]:
    lists, rows = predictor.layer.draw_groups(count, seed=0).rows.tolist(), []
    for at_least, limit in ((4, None), (3, None), (3, 10)):

        def select(at_least: int = at_least, limit: int | None = limit) -> pd.DataFrame:
            return predictor.select(lists, None, at_least, limit=limit, progress=False)

        def rank() -> pd.DataFrame:
            return predictor.recommend_many(lists, progress=False)

        ours, yardstick = interleaved(select, rank, repeats=1)
        label = f"{count:,} groups, at least {at_least}, limit {limit}, against recommend_many"
        rows.append((label, f"{ours:.2f} s, {ours / yardstick:.1f}×, {len(select()):,} rows"))
    return rows


def run(quick: bool = False) -> list[tuple[str, str]]:
    if not jester.is_here():
        return jester.SKIPPED
    runs = defaultdict(list)
    for seed in range(1 if quick else 20):
        for label, figures in _trials(seed, quick):
            runs[label].append(figures)
    size = (200, 50, 4000) if quick else (6000, 3700, 1_000_000)
    ratings = simulate(*size, unevenness=1.0, seed=0).ratings
    predictor = fit(ratings, group_size=4, seed=0, progress=False)
    rows = [(label, _describe(found)) for label, found in runs.items()]
    return rows + campaign(predictor, 20 if quick else 2000)
