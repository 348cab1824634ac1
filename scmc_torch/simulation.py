"""Simulated ratings whose missing entries are known, for demos, tests and benchmarks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.buffers import expect
from scmc_torch._internal.checks import as_real, as_tensor, check_count, quote
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.randomness import generator, keyed_uniform
from scmc_torch.data.groups import Groups
from scmc_torch.data.pattern import entry_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.limits import MAX_DRAWS, MAX_IDS, MAX_SCANNED_ENTRIES, check_dense
from scmc_torch.weights.base import BLOCK, Weights
from scmc_torch.weights.forms import DenseWeights, ProductWeights

__all__ = ["Simulation", "observe", "simulate"]


@on_cpu()
def observe(weights: Any, count: int, *, seed: int | None = None) -> tuple[Tensor, Tensor]:
    """Rows and columns of `count` entries, drawn by weight without replacement.

    Each cell waits an exponential time at the rate of its weight, and the first to arrive are
    observed. `weights` is a users × items array, or `Weights`, which are read a block at a time.

    Examples:
        >>> rows, cols = observe([[1, 0, 0], [0, 0, 5]], 2, seed=0)
        >>> rows.tolist(), cols.tolist()
        ([0, 1], [0, 2])
    """
    if not isinstance(weights, Weights):
        weights = DenseWeights(as_tensor(weights, "weights").cpu().double())
    count = check_count(count, "count", most=MAX_DRAWS)
    random = generator(seed, "observe")
    n_rows, n_cols = weights.shape
    # Candidates pile up, and now and then are cut back to the `count` that arrived first.
    times: list[Tensor] = []
    keys: list[Tensor] = []
    n_candidates = 0
    deadline = math.inf
    for cols, block in weights.blocks():
        uniform = torch.rand(block.shape, generator=random, dtype=block.dtype)
        arrival = uniform.log_().div_(block).neg_().flatten()
        early = (arrival < deadline).nonzero()[:, 0]
        times.append(arrival[early])
        keys.append(entry_keys(early % n_rows, cols[early // n_rows], n_rows))
        n_candidates += len(early)
        if n_candidates >= count + max(count // 2, BLOCK) or cols[-1] == n_cols - 1:
            if n_candidates < count:
                raise InputError(
                    f"cannot observe {count:,} entries: {n_candidates:,} have positive weight"
                )
            all_times = torch.cat(times)
            deadline = float(all_times.kthvalue(count).values)
            in_time = all_times <= deadline
            times = [all_times[in_time]]
            keys = [torch.cat(keys)[in_time]]
            n_candidates = count
    observed = keys[0][:count]
    return observed % n_rows, observed // n_rows


# The columns of a simulated user's or item's traits.
_BIAS = 0
_TASTES = slice(1, 5)
_LOG_NOISE = 5


class _StarRatings:
    """Ratings of 1 to 5, computed on demand so that no users × items array exists.

    Its numbers are judgements, which give stars a mean and a spread like those of real ratings.
    """

    def __init__(self, weights: ProductWeights, random: torch.Generator) -> None:
        self.users, self.items = (
            torch.randn(size, _LOG_NOISE + 1, generator=random) for size in weights.shape
        )
        self.noise_seed = int(torch.randint(2**60, (), generator=random))
        for traits, weight in ((self.users, weights.row), (self.items, weights.col)):
            # Whoever has few ratings is also noisier, so ignoring the weights is punished.
            scarcity = 1 - weight.argsort().argsort() / len(weight)
            from_scarcity = 0.5 * (scarcity - 0.5) * (weight.std() > 0)
            traits[:, _LOG_NOISE] = 0.15 * traits[:, _LOG_NOISE] + from_scarcity

    def __call__(self, rows: Tensor, cols: Tensor) -> Tensor:
        users = self.users[rows]
        items = self.items[cols]
        mean = 3.5 + 0.4 * (users[..., _BIAS] + items[..., _BIAS])
        mean += 0.22 * (users[..., _TASTES] * items[..., _TASTES]).sum(-1)
        deviation = 0.7 * (users[..., _LOG_NOISE] + items[..., _LOG_NOISE]).exp()
        uniform = keyed_uniform(entry_keys(rows, cols, len(self.users)) + self.noise_seed)
        return (mean + deviation * torch.special.ndtri(uniform)).round().clamp(1, 5)


@dataclass(frozen=True, eq=False)
class Simulation:
    """Observed ratings, with the truth behind them.

    Attributes:
        ratings: What was observed.
        weights: The true sampling weights.
        truth: A function from `(rows, cols)` to the ratings of any entries.
    """

    ratings: Ratings
    weights: Weights
    truth: Callable[[Tensor, Tensor], Tensor]

    def values(self, groups: Groups) -> Tensor:
        """`[m, K]` true ratings of some groups."""
        return self.truth(*groups.to("cpu").entries()).view(groups.rows.shape)


def _check_size(n_users: Any, n_items: Any, n_ratings: Any) -> None:
    """Refuse a simulation that cannot be made, before anything is drawn."""
    n_rows = check_count(n_users, "n_users", most=MAX_IDS)
    n_cols = check_count(n_items, "n_items", most=MAX_IDS)
    check_dense((n_rows, n_cols), "a simulation", MAX_SCANNED_ENTRIES)
    if check_count(n_ratings, "n_ratings", most=MAX_DRAWS) > n_rows * n_cols:
        raise InputError(f"cannot observe {n_ratings:,} entries of {n_rows:,} × {n_cols:,}")


@on_cpu()
def simulate(
    n_users: int = 600,
    n_items: int = 400,
    n_ratings: int = 30_000,
    *,
    unevenness: float = 0.7,
    activity: Any = None,
    popularity: Any = None,
    seed: int | None = None,
) -> Simulation:
    """Star ratings with biases, low-rank tastes and uneven noise, observed unevenly.

    Args:
        n_users: The number of rows.
        n_items: The number of columns.
        n_ratings: How many entries are observed.
        unevenness: The deviation of the log-normal weights of users and of items.
        activity: `[n_users]` weights, in place of the log-normal ones.
        popularity: `[n_items]` weights, likewise.
        seed: Makes the draw repeatable.

    Examples:
        >>> simulation = simulate(60, 40, 900, seed=0)
        >>> simulation.ratings
        Ratings(900 ratings, 60 users × 40 items, scale 1 to 5)
    """
    _check_size(n_users, n_items, n_ratings)
    if not math.isfinite(as_real(unevenness)):
        raise InputError(f"unevenness must be a finite number, got {quote(unevenness)}")
    random = generator(seed, "simulate")
    sides = []
    for size, given, name in ((n_users, activity, "n_users"), (n_items, popularity, "n_items")):
        drawn = (unevenness * torch.randn(size, generator=random)).exp()
        side = drawn if given is None else as_tensor(given, "weights").cpu()
        sides.append(expect(side.double(), f"the weights for {name}", size))
    weights = ProductWeights(*sides)
    truth = _StarRatings(weights, random)
    rows, cols = observe(weights, n_ratings, seed=seed)
    parts = zip(rows.split(BLOCK), cols.split(BLOCK), strict=True)
    values = torch.cat([truth(*part) for part in parts])
    return Simulation(Ratings(rows, cols, values, weights.shape, scale=(1, 5)), weights, truth)
