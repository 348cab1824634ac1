"""Pictures of results. Each function draws on the axes given, or on new ones, and returns them."""

import itertools
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from scmc_torch import InputError, Region
from scmc_torch.checks import as_tensor
from scmc_torch.display import joined, plot_text

__all__ = ["plot_calibration", "plot_group_sizes", "plot_ranking", "plot_region"]

_INK, _BAR, _FAINT, _TRUTH = "#12355b", "#8ab8e0", "#dcdcdc", "#d55e00"
_STYLES = {
    "scmc": ("SCMC", "#0072b2", "o"),
    "bonferroni": ("Bonferroni", "#e69f00", "s"),
    "unadjusted": ("unadjusted", "#cc79a7", "^"),
    "gui": ("Gui et al.", "#777777", "x"),
}


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
    ax = ax or plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _label(value: Any, most: int = 42) -> str:
    text = joined(value) if isinstance(value, list) else str(value)
    return plot_text(text if len(text) <= most else text[: most - 1] + "…")


def _intervals(frame: pd.DataFrame, names: Any, ax: Axes | None, truth: Any = None) -> Axes:
    """A bar for each row. An infinite end runs off the side, and unbounded rows say so."""
    ax = _axes(ax, 7, 1.6 + 0.32 * len(frame))
    numbers = np.append(frame[["center", "lower", "upper"]], [] if truth is None else truth)
    finite = numbers[np.isfinite(numbers)] if len(frame) else np.zeros(1)
    margin = 0.06 * (np.ptp(finite) or 1)
    left, right = finite.min() - margin, finite.max() + margin
    lower, upper = frame["lower"].clip(left, right), frame["upper"].clip(left, right)
    y, endless = np.arange(len(frame)), frame["unbounded"].to_numpy(bool)
    for part, color, label in ((~endless, _BAR, "region"), (endless, _FAINT, "unbounded")):
        if part.any():
            ax.barh(y[part], (upper - lower)[part], 0.55, lower[part], color=color, label=label)
    ax.plot(frame["center"], y, "o", color=_INK, label="prediction")
    if truth is not None:
        ax.plot(truth, y, "x", color=_TRUTH, markersize=8, markeredgewidth=2, label="truth")
    ax.set_yticks(y, [_label(name) for name in names])
    ax.set(xlim=(left, right), ylim=(max(len(frame), 1) - 0.4, -0.6))
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", alpha=0.3)
    ax.set_axisbelow(True)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, frameon=False, fontsize="small")
    return ax


def plot_region(
    region: Region, group: int = 0, *, truth: Any = None, ax: Axes | None = None
) -> Axes:
    """One group's region, with its members' true ratings if they are known."""
    if not 0 <= group < len(region):
        raise InputError(f"group must lie between 0 and {len(region) - 1}, got {group}")
    frame = region.to_frame().query("group == @group")
    if truth is not None:
        truth = as_tensor(truth, "truth").cpu().double().flatten().numpy()
        if len(truth) != len(frame):
            raise InputError(f"truth must hold this group's {len(frame)} values, got {len(truth)}")
    member, target = ("user", "item") if region.ids is None else (ids.role for ids in region.ids)
    ax = _intervals(frame, frame[member + "s" * bool(region.strategy)], ax, truth)
    kind = "interval" if region.strategy else "joint region"
    name = _label(frame[target].iloc[0])
    ax.set_title(f"{100 * (1 - region.alpha):.4g}% {kind} for {target} {name}", loc="left", pad=22)
    ax.set(xlabel=(region.strategy or "rating").replace("_", " "), ylabel=member)
    return ax


def plot_ranking(ranking: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """What `recommend` returned: each item's prediction and bounds, best first."""
    names = ranking.iloc[:, 0].astype(str)
    if "title" in ranking:
        names = ranking["title"].where(ranking["title"] != "", names)
    ax = _intervals(ranking, names, ax)
    level = f"{100 * (1 - ranking.attrs['alpha']):.4g}% " if "alpha" in ranking.attrs else ""
    ax.set_title(f"Ranked by the {level}interval's lower bound", loc="left", pad=22)
    meaning = {"least_misery": "lowest", "most_pleasure": "highest", "average": "average"}
    strategy = meaning.get(ranking.attrs.get("strategy", ""), "aggregate")
    ax.set_xlabel(f"the group's {strategy} rating")
    return ax


def _lines(ax: Axes, results: pd.DataFrame, x: str, y: str, by: str) -> None:
    """A line for each method, and for each value of `by` if there are several."""
    dashes = dict(zip(results[by].unique(), itertools.cycle(["-", "--", ":", "-."])))
    for (method, value), part in results.sort_values(x).groupby(["method", by], sort=False):
        name, color, marker = _STYLES.get(method, (_label(method).replace("_", " "), None, "d"))
        name += f", {'α' if by == 'alpha' else 'K'} = {value:g}" * (len(dashes) > 1)
        error = part["coverage_se"] if y == "coverage" else None
        heights = part[y].replace(np.inf, np.nan)
        ax.errorbar(
            part[x], heights, error, color=color, marker=marker, ls=dashes[value], label=name
        )
    ax.grid(alpha=0.3)


def plot_group_sizes(results: pd.DataFrame, *, axes: Any = None) -> np.ndarray:
    """Coverage and width against K, side by side, from what `evaluate` returned."""
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1]
    for ax, column in zip(axes, ("coverage", "width"), strict=True):
        _lines(_axes(ax, 0, 0), results, "group_size", column, "alpha")
        ax.set(xlabel="group size K", xticks=sorted(results["group_size"].unique()))
    for alpha in results["alpha"].unique():
        axes[0].axhline(1 - alpha, color="black", linestyle=":", linewidth=1)
    axes[0].set_ylabel("joint coverage ± s.e. (dotted: target)")
    axes[0].legend(frameon=False, fontsize="small")
    endless = np.isinf(results["width"]).any()
    axes[1].set_ylabel("mean width" + " (infinite ones not drawn)" * endless)
    return np.asarray(axes)


def plot_calibration(results: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Measured against nominal coverage, from what `evaluate` returned for several α."""
    ax = _axes(ax, 5, 4.4)
    _lines(ax, results.assign(nominal=1 - results["alpha"]), "nominal", "coverage", "group_size")
    ax.axline((1 - results["alpha"].min(),) * 2, slope=1, color="black", linestyle=":", linewidth=1)
    ax.set(xlabel="nominal coverage, 1 − α", ylabel="measured joint coverage ± s.e.")
    ax.legend(frameon=False, fontsize="small")
    return ax
