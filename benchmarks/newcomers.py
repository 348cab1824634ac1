"""The parts of the `updates` benchmark about newcomers who are unlike those at the fit."""

import warnings

import numpy as np
import pandas as pd
import torch

from benchmarks import jester
from benchmarks.real_data import DATA_SETS, load_parts
from scmc_torch import GroupPredictor, Groups, Ratings, simulate
from scmc_trainers import fit

__all__ = ["false_alarms", "favourites", "launched_items", "listed"]

Rows = list[tuple[str, str]]
Random = np.random.Generator
N_FAVOURITES = 5
BATCHES = (1, 3, 10, 30, 100)
"""The numbers of people who join at once."""


def listed(truth: np.ndarray, flags: np.ndarray) -> Ratings:
    """The flagged entries of a matrix. Their ids are their indices."""
    rows, cols = flags.nonzero()
    return Ratings.from_frame({"user": rows, "item": cols, "rating": truth[flags]})


def _updated(predictor: GroupPredictor, new: Ratings, told: bool = False) -> GroupPredictor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the findings are read instead
        return predictor.update(new, favourites=told)


def _is_named(predictor: GroupPredictor) -> bool:
    return ("favourites", "flaw") in [found[:2] for found in predictor.layer.about.findings]


def _trios(
    predictor: GroupPredictor, truth: np.ndarray, n_old: int, n_new: int, random: Random
) -> dict[str, float]:
    """How the bounds of trios with `n_new` newcomers fare."""
    ends = np.array([[n_old, len(truth)]] * n_new + [[0, n_old]] * (3 - n_new))
    members, items = random.integers(*ends.T, (5000, 3)), random.integers(truth.shape[1], size=5000)
    askable = predictor.problems(members, items) == ""
    members, items = members[askable], items[askable]
    values = truth[members, items[:, None]]
    average = predictor.predict_aggregate(members, items, "average", one_sided=True)
    held = values.mean(1) >= average.lower.numpy() - 1e-9
    return predictor.predict(members, items).summary(values) | {"average": held.mean()}


def _favourites_trial(seed: int, assigned: bool) -> dict[str, dict[str, float]]:
    random = np.random.default_rng(seed)
    truth, n_old = jester.people(2300, random), 2000
    is_new = np.arange(len(truth))[:, None] >= n_old
    seen = jester.pattern(truth.shape, 0.15, random, 5 ** (truth / 20) if assigned else 1)
    drawn = ~seen & ~is_new & (random.random(truth.shape) < 0.05)
    keywords = {"assigned": listed(truth, drawn)} if assigned else {}
    old = Ratings.from_dense(np.where(seen, truth, np.nan)[:n_old], scale=(-10, 10))
    before = fit(old, group_size=3, seed=seed, progress=False, device="cpu", **keywords)

    figures = {"honest": {"named": _is_named(_updated(before, listed(truth, seen & is_new)))}}
    for among, known in {"all 100": np.ones_like(seen), "about 15": seen}.items():
        places = np.where(known, -truth, np.inf).argsort(1).argsort(1)
        named = known & is_new & (places < N_FAVOURITES)
        for told in (False, True):
            after = _updated(before, listed(truth, named), told)
            for n_new in (1, 3):
                label = f"best of {among}, {'told' if told else 'not told'}, {n_new} of 3 new"
                figures[label] = _trios(after, truth, n_old, n_new, random)
                figures[label]["named"] = _is_named(after)
    return figures


def favourites(n_seeds: int, assigned: bool) -> Rows:
    """300 people join a fit on 15% of Jester, each by naming five favourites."""
    trials = [pd.DataFrame(_favourites_trial(seed, assigned)).T for seed in range(n_seeds)]
    rows = []
    for label, figures in pd.concat(trials).astype(float).groupby(level=0, sort=False):
        text = f"named {figures['named'].sum():.0f} of {n_seeds}"
        if label != "honest":
            mean, error = figures.mean(), figures.sem()
            text += (
                f", coverage {mean['coverage']:.3f} ± {error['coverage']:.3f}, width "
                f"{mean['width']:.1f}, unbounded {mean['unbounded']:.1%}, an average's lower bound "
                f"{mean['average']:.3f} ± {error['average']:.3f}"
            )
        rows.append((f"{'assigned' if assigned else 'favourites'}: {label}", text))
    return rows


def _joinings(ratings: Ratings, n_draws: int) -> pd.DataFrame:
    """Whether batches of the last fifth of the users are named, by how they join."""
    random = np.random.default_rng(0)
    frame = ratings.to_frame().sort_values(["user", "item"]).sample(frac=1, random_state=0)
    users = frame["user"].drop_duplicates().sort_values().to_numpy()
    later = users[-len(users) // 5 :]
    old = Ratings.from_frame(frame[~frame["user"].isin(later)], scale=ratings.scale)
    before = fit(old, group_size=2, seed=0, progress=False, device="cpu")
    frame = frame[frame["item"].isin(old.item_ids)]
    outcomes = []
    for size in np.repeat(BATCHES, n_draws):
        theirs = frame[frame["user"].isin(random.permutation(later)[:size])]
        best = theirs.sort_values("rating", ascending=False, kind="stable")
        best = best[best.groupby("user")["user"].transform("size") >= 3 * N_FAVOURITES]
        ways = {
            "honest": theirs if len(outcomes) % 2 else theirs.groupby("user").head(N_FAVOURITES),
            "favourites": best.groupby("user").head(N_FAVOURITES),
        }
        ways["favourites"] = ways["favourites"][: len(best) * (best["user"].nunique() >= 10)]
        named = {
            way: _is_named(_updated(before, Ratings.from_frame(new))) if len(new) else np.nan
            for way, new in ways.items()
        }
        outcomes.append(named)
    return pd.DataFrame(outcomes, dtype=float)


def false_alarms(n_draws: int) -> Rows:
    """Honest newcomers bring all their ratings, or any five. Others bring the best five of at
    least fifteen, and are counted where ten or more of them join."""
    rows = []
    for name in DATA_SETS:
        if (parts := load_parts(name)) is not None:
            named = _joinings(parts[0], n_draws)
            counts = [f"{way} {named[way].sum():.0f} of {named[way].count()}" for way in named]
            rows.append((f"batches named, {name}", ", ".join(counts)))
    return rows


def _launch(seed: int, count: int) -> dict[str, float]:
    random = np.random.default_rng(seed)
    n_users, n_old, n_items = 600, 360, 400
    world = simulate(n_users, n_items, 30_000, seed=seed)
    everyone = torch.arange(n_users).expand(n_items, -1)
    truth = world.values(
        Groups(everyone.reshape(-1, 1), torch.arange(n_items).repeat_interleave(n_users))
    )
    truth = truth.view(n_items, n_users).T.numpy()
    seen = np.zeros(truth.shape, bool)
    seen[world.ratings.rows, world.ratings.cols] = True
    old = Ratings.from_dense(np.where(seen, truth, np.nan)[:, :n_old])
    before = fit(old, group_size=3, seed=seed, progress=False, device="cpu")
    raters = random.random(truth.shape).argsort(0) < count
    after = _updated(before, listed(truth, raters & (np.arange(n_items) >= n_old)))
    members = jester.strangers(n_users, 3, 10_000, random)
    items = random.integers(n_old, n_items, len(members))
    region = after.predict(members, items, errors="mark")
    return region.summary(truth[members, items[:, None]])


def launched_items(n_seeds: int, count: int) -> Rows:
    """Forty simulated items arrive with `count` ratings each. The median old one has about 65."""
    trials = pd.DataFrame([_launch(seed, count) for seed in range(n_seeds)])
    coverage = trials["coverage"]
    text = (
        f"coverage {coverage.mean():.3f} ± {coverage.sem():.3f} (lowest {coverage.min():.3f}), "
        f"width {trials['width'].mean():.2f}, unbounded {trials['unbounded'].mean():.1%}"
    )
    return [(f"new items with {count} ratings", text)]
