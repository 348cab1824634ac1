"""Estimated against true sampling weights, on the uniform and the heterogeneous simulation."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
import torch
from matplotlib.figure import Figure

from examples.paper.figures import Panel, grid
from examples.paper.methods import TEST_GROUPS, als, fit_groups, measure
from examples.paper.one_bit import one_bit
from examples.paper.runner import ALPHA, Experiment, Row
from examples.paper.synthetic import (
    HETEROGENEOUS,
    SMALL,
    UNIFORM,
    Setup,
    World,
    shifted_columns,
    sparse_columns,
)
from scmc_torch import NuclearNorm, as_weights


@dataclass(frozen=True)
class Settings:
    uniform: Setup = UNIFORM
    heterogeneous: Setup = HETEROGENEOUS
    mu: float = 15
    sizes: tuple[int, ...] = (2, 5, 8)
    rarities: tuple[float, ...] = (0.2, 0.14, 0.1)
    heterogeneous_size: int = 5
    guessed_ranks: tuple[int, ...] = (3, 5, 7)


def _rows(
    world: World, setup: Setup, sizes: tuple[int, ...], ranks: tuple[int, ...], seed: int
) -> Iterator[Row]:
    shares = world.ratings.item_counts.clamp(min=0.5) / setup.side
    choices = {
        "true": world.weights,
        **{f"authors', rank {rank}": one_bit(world.ratings, rank) for rank in ranks},
        "NuclearNorm": NuclearNorm(ranks[0], intercept=False),
        "RowByColumn (default)": "estimate",
        "column counts": -torch.log1p(-shares),
        "taken as uniform": "uniform",
    }
    weights = {name: as_weights(choice, world.ratings) for name, choice in choices.items()}
    for size in sizes:
        fitted = fit_groups(world.ratings, als(setup.fitted_rank), size, setup.n_groups, seed)
        groups = fitted.layer().draw_groups(TEST_GROUPS, seed=seed)
        for name, w in weights.items():
            yield measure(name, fitted.layer(w)(groups, ALPHA), world.values(groups))


def repeat(settings: Settings, seed: int) -> Iterator[Row]:
    setup, ranks = settings.uniform, settings.guessed_ranks
    world = shifted_columns(setup, settings.mu, seed)
    for row in _rows(world, setup, settings.sizes, ranks, seed):
        yield {"sampling": "uniform", "s": 1} | row
    setup, sizes = settings.heterogeneous, (settings.heterogeneous_size,)
    for s in settings.rarities:
        for row in _rows(sparse_columns(setup, s, seed), setup, sizes, ranks, seed):
            yield {"sampling": "heterogeneous", "s": s} | row


def draw(table: pd.DataFrame) -> Figure:
    even = table["sampling"] == "uniform"
    return grid([Panel("uniform", table[even]), Panel("heterogeneous", table[~even], "s")])


EXPERIMENT = Experiment(
    repeat,
    draw,
    full=Settings(),
    quick=Settings(SMALL, SMALL, sizes=(2,), rarities=(0.2,), guessed_ranks=(3,)),
    repetitions=20,
)
