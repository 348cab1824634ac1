"""Pictures of results. Each function draws on the axes given, or on new ones, and returns them."""

import itertools
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter

from scmc_torch import InputError, Region
from scmc_torch._internal import as_tensor, joined, plot_text
from scmc_trainers.evaluation.tables import reliability_table, selection_table

__all__ = [
    "plot_calibration",
    "plot_group_sizes",
    "plot_ranking",
    "plot_region",
    "plot_reliability",
    "plot_selection",
    "plot_sensitivity",
]

_INK = "#12355b"
_BAR = "#8ab8e0"
_FAINT = "#dcdcdc"
_TRUTH = "#d55e00"
_GREY = "#555555"
_STYLES: dict[str, dict[str, Any]] = {
    "scmc": {"label": "SCMC", "color": "#0072b2", "marker": "o", "zorder": 3},
    "bonferroni": {"label": "Bonferroni", "color": "#e69f00", "marker": "s"},
    # These two often coincide, so the thinner is drawn on the thicker.
    "unadjusted": {"label": "unadjusted", "color": "#cc79a7", "marker": "^", "linewidth": 2.5},
    "gui": {"label": "Gui et al.", "color": "#444444", "marker": "x", "linewidth": 0.7},
    "average": {"label": "average", "color": "#009e73", "marker": "d"},
    "least_misery": {"label": "least misery", "color": "#d55e00", "marker": "v"},
    "most_pleasure": {"label": "most pleasure", "color": "#56b4e9", "marker": "P"},
}
_AGGREGATES = {"least_misery": "lowest", "most_pleasure": "highest", "average": "average"}


def _axes(ax: Axes | None, width: float = 6, height: float = 4.2) -> Axes:
    ax = ax or plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _label(value: Any, most: int = 42) -> str:
    text = joined(value) if isinstance(value, list) else str(value)
    return plot_text(text if len(text) <= most else text[: most - 1] + "…")


def _quantity(strategy: str | None) -> str:
    return f"the group's {_AGGREGATES.get(strategy or '', 'aggregate')} rating"


def _footnote(ax: Axes, note: str, share: float = 1) -> None:
    """Small text under the axes, wrapped to a share of the width of their column."""
    grid = ax.get_gridspec()
    inches = share * ax.figure.bbox.width / ax.figure.dpi / (grid.ncols if grid else 1)
    lines = textwrap.wrap(note, max(30, int(13.5 * inches)))
    ax.annotate(
        "\n".join(map(plot_text, lines)),
        (1, 0),
        (0, -7),
        xycoords=("axes fraction", ax.xaxis.label),
        textcoords="offset points",
        ha="right",
        va="top",
        multialignment="left",
        size=8,
        color=_GREY,
    )


def _intervals(frame: pd.DataFrame, names: Any, ax: Axes | None, truth: Any = None) -> Axes:
    """A bar for each row. An infinite end gets an arrowhead, and unbounded rows say so."""
    ax = _axes(ax, 7, 1.7 + 0.32 * len(frame))
    numbers = np.append(frame[["center", "lower", "upper"]], [] if truth is None else truth)
    finite = numbers[np.isfinite(numbers)] if np.isfinite(numbers).any() else np.zeros(1)
    # An endless bar must not seem to stop just past the prediction.
    margin = (0.04 if np.isfinite(numbers).all() else 0.3) * (np.ptp(finite) or 1)
    left = finite.min() - margin
    right = finite.max() + margin
    lower = frame["lower"].clip(left, right)
    upper = frame["upper"].clip(left, right)
    lines = np.arange(len(frame))
    endless = frame["unbounded"].to_numpy(bool)
    for part, color, label in ((~endless, _BAR, "bounds"), (endless, _FAINT, "unbounded")):
        if part.any():
            ax.barh(lines[part], (upper - lower)[part], 0.55, lower[part], color=color, label=label)
    for end, edge, marker in (("lower", left, "<"), ("upper", right, ">")):
        if len(open_lines := lines[np.isinf(frame[end].to_numpy(float))]):
            edges = np.full(len(open_lines), edge)
            ax.plot(edges, open_lines, marker, color=_GREY, clip_on=False, zorder=3)
    ax.plot(frame["center"], lines, "o", color=_INK, label="prediction")
    if truth is not None:
        ax.plot(truth, lines, "x", color=_TRUTH, markersize=8, markeredgewidth=2, label="truth")
    ax.set_yticks(lines, [_label(name) for name in names])
    ax.set(xlim=(left, right), ylim=(max(len(frame), 1) - 0.4, -0.6))
    ax.tick_params(axis="y", length=0, pad=7)
    ax.spines["left"].set_visible(False)
    ax.grid(axis="x", alpha=0.3)
    ax.set_axisbelow(True)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, frameon=False, fontsize="small")
    return ax


def plot_region(
    region: Region, group: int = 0, *, truth: Any = None, ax: Axes | None = None
) -> Axes:
    """One group's region, with its members' true ratings if they are known.

    For a region that is not a box, such as a sphere, the bars show the box that holds it.
    """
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
    if region.strategy:
        ax.set(xlabel=_quantity(region.strategy), ylabel=f"{member}s")
    else:
        ax.set(xlabel="rating", ylabel=member)
    return ax


def _item_names(frame: pd.DataFrame) -> pd.Series:
    """Each row's title, or its id where it has none."""
    names = frame.drop(columns=["group", "bias"], errors="ignore").iloc[:, 0].astype(str)
    return (
        frame["title"].where(frame["title"].fillna("") != "", names) if "title" in frame else names
    )


def _level(frame: pd.DataFrame) -> str:
    return f"{100 * (1 - frame.attrs['alpha']):.4g}% " if "alpha" in frame.attrs else ""


def _side_column(ax: Axes, heading: str, cells: list[str], points: float) -> None:
    """A column of text, so many points to the right of the bars."""
    place: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "color": _INK}
    ax.annotate(heading, (1, 1), (points, 3), xycoords="axes fraction", size="small", **place)
    for line, cell in enumerate(cells):
        beside = ax.get_yaxis_transform()
        ax.annotate(cell, (1, line), (points, 0), xycoords=beside, va="center", **place)


def _percent(chance: float) -> str:
    """Rounding must not make a chance look certain."""
    return ">99%" if 0.99 < chance < 1 else "<1%" if 0 < chance < 0.01 else f"{chance:.0%}"


def _rounded_down(bounds: pd.Series) -> pd.Series:
    """Lower bounds as text, with two decimals; or with three digits if they are all below 0.1."""
    largest = bounds[np.isfinite(bounds)].abs().max()
    is_small = 0 < largest < 0.1
    last_digit = 10 ** np.floor(np.log10(largest) - 2) if is_small else 0.01
    rounded = np.floor(bounds / last_digit + 1e-9) * last_digit
    return rounded.map(("{:.3g}" if is_small else "{:.2f}").format).astype(object)


def plot_ranking(ranking: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """What `recommend` returned: titles, bounds and chances, with the note on the guarantee.

    Examples:
        >>> numbers = {"center": [4.1], "lower": [2.9], "upper": [5.0], "unbounded": [False]}
        >>> ax = plot_ranking(pd.DataFrame({"item": [7], "title": ["Up"], **numbers}))
        >>> ax.get_yticklabels()[0].get_text()
        'Up'
    """
    names = _item_names(ranking)
    if "group" in ranking:
        names = ranking["group"].astype(str) + ": " + names
    note = ranking.attrs.get("note", "This ranking has lost its note on the guarantee.")
    ax = _intervals(ranking, names, _axes(ax, 8.5, 1.9 + 0.32 * len(ranking) + len(note) / 750))
    ax.set_title(f"Picks, best first, with {_level(ranking)}bounds", loc="left", pad=22)
    ax.set_xlabel(_quantity(ranking.attrs.get("strategy")))
    bounds = _rounded_down(ranking["lower"].astype(float)).mask(ranking["unbounded"], "none")
    _side_column(ax, "lower\nbound", bounds.tolist(), 24)
    if "chance" in ranking:
        event = f"all ≥ {ranking.attrs['at_least']:.12g}" if "at_least" in ranking.attrs else ""
        _side_column(ax, f"chance\n{event}".strip(), [*map(_percent, ranking["chance"])], 68)
    _footnote(ax, note)
    return ax


def plot_sensitivity(sweep: pd.DataFrame, *, axes: Any = None) -> np.ndarray:
    """Lower bounds and ranks against the bias, from what `GroupPredictor.sensitivity` returned.

    A solid line is an item's bound as a pick. A dotted one is its plain bound, which it has at
    every bias. An item that is not a pick stands on the line "out".
    """
    if not len(sweep):
        raise InputError("there is nothing to plot, since no item is a pick at any bias")
    names = _item_names(sweep)
    items = sweep.groupby(sweep.columns[1], sort=False)
    if axes is None:
        size = 11, max(4, 1.4 + 0.22 * len(items))
        axes = plt.subplots(1, 2, figsize=size, layout="constrained")[1]
    bounds, ranks = map(_axes, axes)
    out = int(sweep["rank"].max()) + 1
    styles = itertools.cycle(itertools.product("os^Dv", plt.color_sequences["tab10"]))
    for (_, rows), (marker, color) in zip(items, styles, strict=False):
        style: dict[str, Any] = {"color": color, "marker": marker, "markersize": 5}
        plain = rows["plain_lower"].replace(-np.inf, np.nan)
        bounds.plot(rows["bias"], plain, ":", color=color, linewidth=1, alpha=0.7)
        bounds.plot(rows["bias"], rows["lower"].replace(-np.inf, np.nan), **style)
        places = rows["rank"].fillna(out).to_numpy(int)
        ranks.plot(rows["bias"], places, label=_label(names[rows.index[0]]), **style)
    biases = sweep["bias"].unique()
    for ax in axes:
        ax.set(xscale="log", xlabel="assumed selection bias")
        ax.set_xticks(biases, [f"{bias:g}" for bias in biases])
        ax.xaxis.set_minor_locator(NullLocator())
        ax.grid(alpha=0.3)
    bounds.set_title(f"{_level(sweep)}lower bounds (dotted: not as a pick)", loc="left")
    bounds.set_ylabel(_quantity(sweep.attrs.get("strategy")))
    ranks.set_title("Ranks", loc="left")
    ranks.set_yticks(range(1, out + 1), [*map(str, range(1, out)), "out"])
    ranks.set_ylim(out + 0.3, 0.7)
    ranks.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    _footnote(bounds, sweep.attrs.get("note", ""), share=0.75)
    return np.asarray(axes)


def plot_reliability(results: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """How often chances came true, by decile, from what `evaluate` or `reliability_table` gave."""
    table = results if "decile" in results else reliability_table(results)
    ax = _axes(ax, 5.4, 4.6)
    ax.axline((0, 0), slope=1, color="black", linestyle=":", linewidth=1)
    for size, rows in table.groupby("group_size"):
        first = rows.iloc[0]
        label = f"K = {size}: worst gap {first.worst_gap:.2f}, skill {first.brier_skill:.2f}"
        ax.plot(rows["chance"], rows["observed"], marker="o", label=label, clip_on=False)
    ax.set(
        xlim=(0, 1),
        ylim=(0, 1),
        xlabel=f"stated chance that everyone gives {table['at_least'].iloc[0]:.12g} or more",
        ylabel="share that came true (dotted: target)",
    )
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    return ax


def _selected_curve(selection: pd.DataFrame, ax: Axes) -> None:
    attrs = selection.attrs
    ax.plot(attrs["curve"]["hit_rate"], attrs["curve"]["selected"], color=_INK, clip_on=False)
    label = f"this list: {len(selection):,} at {100 * attrs['hit_rate']:.4g}%"
    ax.plot(attrs["hit_rate"], len(selection), "o", color=_TRUTH, label=label, clip_on=False)
    ax.set_ylabel(f"selected, of {attrs['n_queries']:,}")
    _footnote(ax, attrs["note"])


def _measured_curves(table: pd.DataFrame, ax: Axes) -> None:
    for size, rows in table.groupby("group_size"):
        style: dict[str, Any] = {"marker": "o", "label": f"K = {size}", "clip_on": False}
        (line,) = ax.plot(rows["hit_rate"], rows["selected"], **style)
        text: dict[str, Any] = {"textcoords": "offset points", "size": 8, "color": line.get_color()}
        for row in rows.dropna(subset="measured").itertuples():
            point = row.hit_rate, row.selected
            ax.annotate(_percent(row.measured), point, (4, 5), **text)
    ax.set_ylabel(f"selected, of {table['tested'].max():,} test groups")
    _footnote(ax, "Beside each point is the hit rate that was measured.")


def plot_selection(result: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """How many are selected against the hit rate asked.

    Args:
        result: What `select` returned. Or what `evaluate` or `selection_table` did, and then the
            measured hit rate stands beside each point.
    """
    if "curve" in result.attrs:
        ax = _axes(ax, 6.4, 4.8)
        _selected_curve(result, ax)
        goal = result.attrs
    else:
        table = result if "measured" in result else selection_table(result)
        ax = _axes(ax, 6.4, 4.4)
        _measured_curves(table, ax)
        goal = table.iloc[0].to_dict()
    side = "at_most" if "at_most" in goal else "at_least"
    ax.set_title(f"A hit is {side.replace('_', ' ')} {goal[side]:.12g}", loc="left")
    ax.set(xlabel="hit rate asked", ylim=(0, max(1.04 * ax.get_ylim()[1], 1)))
    ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.grid(alpha=0.3)
    ax.legend(loc="upper right", frameon=False, fontsize="small")
    return ax


def _lines(ax: Axes, results: pd.DataFrame, x: str, y: str, by: str) -> None:
    """A line for each method, and for each value of `by` if there are several."""
    # Dots are kept for the target.
    patterns = itertools.cycle(["-", "--", "-.", (0, (8, 2, 1, 2, 1, 2))])
    dashes = dict(zip(sorted(results[by].unique()), patterns, strict=False))
    for method, rows in results.groupby("method", sort=False):
        for value, part in rows.sort_values(x).groupby(by):
            style = dict(_STYLES.get(method, {"label": _label(method), "marker": "d"}))
            style["label"] += f", {'α' if by == 'alpha' else 'K'} = {value:g}" * (len(dashes) > 1)
            error = part["coverage_se"] if y == "coverage" else None
            endless = np.isinf(part[y])
            heights = part[y].mask(endless)
            line = ax.errorbar(part[x], heights, error, ls=dashes[value], elinewidth=1, **style)[0]
            if endless.any():
                # Left out, an infinite width would flatter its method.
                ax.plot(
                    part[x][endless],
                    np.full(endless.sum(), 1.03),
                    linestyle="",
                    marker=style["marker"],
                    color=line.get_color(),
                    fillstyle="none",
                    markersize=9,
                    clip_on=False,
                    transform=ax.get_xaxis_transform(),
                )
    if np.isinf(results[y]).any():
        ax.text(-0.02, 1.03, "∞", ha="right", va="center", size="large", transform=ax.transAxes)
    ax.grid(alpha=0.3)


def _legend(ax: Axes, beside: Axes) -> None:
    """Inside while it is short; a long one would cover the lines."""
    handles, labels = ax.get_legend_handles_labels()
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 3}
    if len(labels) <= 4:
        ax.legend(handles, labels, **style)
    else:
        beside.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), **style)


def plot_group_sizes(results: pd.DataFrame, *, axes: Any = None) -> np.ndarray:
    """Coverage and width against K, side by side, from what `evaluate` returned."""
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1]
    for ax, column in zip(axes, ("coverage", "width"), strict=True):
        _lines(_axes(ax), results, "group_size", column, "alpha")
        ax.set(xlabel="group size K", xticks=sorted(results["group_size"].unique()))
    for alpha in results["alpha"].unique():
        axes[0].axhline(1 - alpha, color="black", linestyle=":", linewidth=1)
    axes[0].set_ylabel("joint coverage ± s.e. (dotted: target)")
    axes[1].set_ylabel("mean width")
    _legend(axes[0], axes[1])
    return np.asarray(axes)


def plot_calibration(results: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Measured against nominal coverage, from what `evaluate` returned for several α."""
    ax = _axes(ax)
    _lines(ax, results.assign(nominal=1 - results["alpha"]), "nominal", "coverage", "group_size")
    ax.axline((1 - results["alpha"].min(),) * 2, slope=1, color="black", linestyle=":", linewidth=1)
    ax.set(xlabel="nominal coverage, 1 − α", ylabel="joint coverage ± s.e. (dotted: target)")
    ax.locator_params(axis="x", nbins=6)
    _legend(ax, ax)
    return ax
