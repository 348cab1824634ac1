"""What `update` gives against a refit, on Jester; how unusual newcomers fare; and its time."""

import io
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import torch

from benchmarks import jester
from benchmarks import newcomers as unusual
from benchmarks.measuring import timed
from scmc_torch import GroupPredictor, Ratings, load, simulate
from scmc_trainers import fit

NEWCOMERS = 200
HIDDEN = 0.3
"""The share of all ratings that neither fit sees, and that coverage is measured on."""


def _fit(ratings: Ratings, size: int, seed: int, **keywords: object) -> GroupPredictor:
    return fit(ratings, group_size=size, seed=seed, progress=False, device="cpu", **keywords)


def _trios(hidden: np.ndarray, newcomers: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """`[m, 4]`: a newcomer, two other people, and an item with a hidden rating from each."""
    n_users, n_items = hidden.shape
    count = 1_000_000
    others = random.integers(n_users, size=(2, count))
    draws = np.stack(
        [random.choice(newcomers, count), *others, random.integers(n_items, size=count)], 1
    )
    distinct = (np.diff(np.sort(draws[:, :3]), axis=1) > 0).all(1)
    return draws[distinct & ~np.isnan(hidden[draws[:, :3], draws[:, 3:]]).any(1)]


def _first_picks(predictor: GroupPredictor, groups: np.ndarray) -> pd.Series:
    picks = predictor.recommend_many(groups, top=1, progress=False)
    return picks.set_index("group")["item"].reindex(range(len(groups)), fill_value=-1)


def _trial(ratings: Ratings, seed: int) -> dict[str, float]:
    random = np.random.default_rng(seed)
    is_hidden = torch.from_numpy(random.random(len(ratings)) < HIDDEN)
    hidden = np.full(ratings.shape, np.nan)
    hidden[ratings.rows[is_hidden], ratings.cols[is_hidden]] = ratings.values[is_hidden]
    seen = ratings.subset(~is_hidden)
    frame = pd.DataFrame({"user": seen.rows, "item": seen.cols, "rating": seen.values})
    newcomers, regulars = np.split(random.permutation(ratings.shape[0]), [NEWCOMERS])
    is_new = frame["user"].isin(newcomers)

    before = _fit(Ratings.from_frame(frame[~is_new], scale=ratings.scale), 3, seed)
    updated = before.update(Ratings.from_frame(frame[is_new]))
    refit = _fit(Ratings.from_frame(frame, scale=ratings.scale), 3, seed)

    trios = _trios(hidden, newcomers, random)
    members, items = trios[:, :3], trios[:, 3]
    truth = hidden[members, items[:, None]]
    others = random.permutation(regulars)[: len(regulars) // 3 * 3].reshape(-1, 3)
    first = _first_picks(before, others)
    figures = {}
    for name, predictor in {"update": updated, "refit": refit}.items():
        summary = predictor.predict(members, items).summary(truth)
        summary["kept"] = float((_first_picks(predictor, others) == first)[first >= 0].mean())
        figures |= {f"{name} {key}": value for key, value in summary.items()}
    alone = before.update(Ratings.from_frame(frame[frame["user"] == newcomers[0]]))
    return figures | {"one kept": float((_first_picks(alone, others) == first)[first >= 0].mean())}


def _against_refit(ratings: Ratings, n_seeds: int) -> list[tuple[str, str]]:
    trials = pd.DataFrame([_trial(ratings, seed) for seed in range(n_seeds)])
    mean = trials.mean()
    rows = [
        (
            f"trios with a newcomer, by {name}",
            f"coverage {mean[f'{name} coverage']:.3f} ± {trials[f'{name} coverage'].sem():.3f}, "
            f"width {mean[f'{name} width']:.2f}, unbounded {mean[f'{name} unbounded']:.1%}",
        )
        for name in ("update", "refit")
    ]
    ratio = trials["update width"] / trials["refit width"]
    kept = f"{mean['update kept']:.1%} (lowest {trials['update kept'].min():.1%})"
    return [
        *rows,
        ("width, update over refit", f"{ratio.mean():.3f} ± {ratio.sem():.3f}"),
        ("other trios that keep their first pick", f"{kept}; {mean['refit kept']:.0%} by refit"),
        (
            "the same after one newcomer",
            f"{mean['one kept']:.1%} (lowest {trials['one kept'].min():.1%})",
        ),
    ]


def _after_other_calls(random: np.random.Generator) -> list[tuple[str, str]]:
    """400 known people get ten more ratings each. Does it matter what was asked before?"""
    truth = jester.people(3600, random)
    seen = jester.pattern(truth.shape, 0.15, random)
    more = (random.random(truth.shape) + seen).argsort(1).argsort(1) < 10
    more[400:] = False
    groups = jester.strangers(len(truth), 3, 100, random)
    bounds = []
    for earlier in (repr, lambda p: p.recommend(groups[0]), lambda p: p.save(io.BytesIO())):
        predictor = _fit(jester.observed(truth, seen), 3, 0)
        earlier(predictor)
        updated = predictor.update(unusual.listed(truth, more & ~seen))
        bounds.append(updated.recommend_many(groups, progress=False)["lower"].to_numpy())
    differing = (bounds[0] != bounds[1]) | (bounds[0] != bounds[2])
    return [("bounds that depend on earlier calls", f"{differing.sum()} of {len(differing):,}")]


def _served(shape: tuple[int, int], count: int) -> GroupPredictor:
    """A loaded predictor. Two sweeps will do, since an update's time does not depend on them."""
    file = io.BytesIO()
    _fit(simulate(*shape, count, seed=0).ratings, 4, 0, options={"max_epochs": 2}).save(file)
    file.seek(0)
    return load(file)


def _one_person(
    small: GroupPredictor, large: GroupPredictor, n_turns: int
) -> list[tuple[str, str]]:
    """The CPU time of one newcomer with 30 ratings, and of the first answers after that.

    Each update builds on the last, as a service's do. The first also indexes the loaded ratings.
    """
    counts = " and ".join(f"{len(each.layer.pattern.keys):,}" for each in (small, large))
    served, times = {"small": small, "large": large}, []
    for turn, name in product(range(n_turns), served):
        user = len(served[name].user_ids)
        new = {"user": user, "item": np.arange(1, 31), "rating": np.arange(30) % 5 + 1}
        served[name], _, adding = timed(partial(served[name].update, Ratings.from_frame(new)))
        region = timed(partial(served[name].predict, [0, 1, 2, user], 0, errors="mark"))[2]
        ranking = timed(partial(served[name].recommend, [0, 1, 2, user]))[2]
        steps = {"adding one person": adding, "the next region": region}
        steps |= {"the next ranking": ranking, "all three": adding + region + ranking}
        steps = steps if turn else {"all three, the first time": steps["all three"]}
        times += [(name, step, seconds) for step, seconds in steps.items()]
    frame = pd.DataFrame(times, columns=["size", "step", "seconds"])
    medians = frame.pivot_table("seconds", "step", "size", "median", sort=False)
    return [
        (f"{step}, at {counts} ratings", f"{one:.0f} and {two:.0f} ms, {two / one:.1f}×")
        for step, (one, two) in (1e3 * medians[["small", "large"]]).iterrows()
    ]


def run(quick: bool = False) -> list[tuple[str, str]]:
    if quick:
        rows = _against_refit(simulate(1300, 20, 16_000, unevenness=0, seed=0).ratings, 2)
        served = _served((300, 100), 3000), _served((900, 100), 9000)
        return rows + unusual.launched_items(2, 200) + _one_person(*served, 2)
    rows = jester.SKIPPED
    if jester.is_here():
        rows = _against_refit(Ratings.from_dense(jester.people(3600, np.random.default_rng(0))), 10)
        rows += _after_other_calls(np.random.default_rng(0))
        rows += unusual.favourites(20, assigned=False) + unusual.favourites(20, assigned=True)
    rows = rows + unusual.false_alarms(20) + unusual.launched_items(20, 200)
    return rows + _one_person(_served((6040, 3706), 10**6), _served((69_878, 10_677), 10**7), 15)
