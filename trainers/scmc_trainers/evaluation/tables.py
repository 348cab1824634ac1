"""From the rows of each repeat to the tables that `evaluate` gives."""

from typing import Any

import numpy as np
import pandas as pd

from scmc_torch import InputError
from scmc_trainers.evaluation.reliability import by_decile
from scmc_trainers.evaluation.study import Study

__all__ = ["BREAKDOWN", "picks_table", "reliability_table", "selection_table", "to_results"]

BREAKDOWN = [
    "coverage_bounded",
    "coverage_light_users",
    "coverage_heavy_users",
    "coverage_rare_items",
    "coverage_popular_items",
    "coverage_top",
    "coverage_worst",
    "width_worst",
]
"""The columns of `evaluate` that describe a part of the test groups, and have no guarantee."""

_PICK_SCORES = ["coverage", "lower", "width", "unbounded", "truth", "noise"]
_PICK_COUNTS = ["guaranteed", "shortlist", "tested"]
_REACH = ["reach", "plain_reach"]
_OF_THOSE_ABOVE = ["coverage_above", "lower_above"]


def _averaged(runs: pd.DataFrame, keys: list[str], beside: str) -> pd.DataFrame:
    """The mean over repeats, with the standard error of the coverage.

    The repeat with the lowest coverage also gives that, and its figure for `beside`.
    """
    runs = runs.sort_values("group_size", kind="stable")
    grouped = runs.groupby(keys, sort=False)
    result = grouped.mean()
    coverage = result["coverage"]
    # A few repeats can agree by luck, so the noise of calibration and testing is the floor.
    alpha = result.index.get_level_values("alpha").to_numpy()
    variance = np.maximum(coverage * (1 - coverage), alpha * (1 - alpha))
    floor = (variance * result.pop("noise") / grouped["coverage"].count()) ** 0.5
    result.insert(1, "coverage_se", np.fmax(grouped["coverage"].sem(), floor))
    worst = runs.sort_values("coverage", kind="stable").drop_duplicates(keys).set_index(keys)
    return result.join(worst[["coverage", beside]].add_suffix("_worst")).reset_index()


def _picks(study: Study, by: str) -> pd.DataFrame:
    """The rows that have a value for `by`, which is `"items"` or `"place"`."""
    keys = [by, "group_size", "alpha", "tested_on"]
    figures = [*_PICK_SCORES, *_PICK_COUNTS, "above_bottom", *_OF_THOSE_ABOVE, *_REACH]
    rows = [row for row in study.picks if row.get(by) is not None]
    runs = pd.DataFrame(rows, columns=[*keys, *figures]).astype(dict.fromkeys(figures, float))
    # One fit may have a handful of bounds above the bottom and another thousands, so pool them.
    runs["n_above"] = (runs["above_bottom"] * runs["tested"]).fillna(0)
    runs[_OF_THOSE_ABOVE] = runs[_OF_THOSE_ABOVE].fillna(0).mul(runs["n_above"], axis=0)
    table = _averaged(runs, keys, "lower")
    table[_OF_THOSE_ABOVE] = table[_OF_THOSE_ABOVE].div(table.pop("n_above"), axis=0)
    table["guaranteed"] = table["guaranteed"] == 1
    table["tested"] = table["tested"].round().astype(int)
    table["tested_on"] = table.pop("tested_on")
    return table if by == "items" else table.drop(columns=["guaranteed", "shortlist", *_REACH])


def _selections(study: Study) -> pd.DataFrame:
    selecting = study.selecting
    assert selecting is not None
    runs = pd.DataFrame(study.selections)
    # A repeat that selects nothing has no hit rate, so the repeats' selections are pooled.
    grouped = runs.groupby(["group_size", "hit_rate"])
    sums = grouped.sum()
    measured = sums["hits"] / sums["selected"]
    asked = sums.index.get_level_values("hit_rate").to_numpy()
    variance = np.maximum(measured * (1 - measured), asked * (1 - asked))
    columns = {
        "measured": measured,
        "measured_se": (variance * sums["noise"]) ** 0.5 / sums["selected"],
        "selected": grouped["selected"].mean(),
        "found": sums["hits"] / sums["right"],
        "base_rate": sums["right"] / sums["tested"],
        "tested": grouped["tested"].mean().round().astype(int),
    }
    table = pd.DataFrame(columns).reset_index()
    table.insert(1, selecting.side, selecting.rating)
    return table


def _reliability(study: Study) -> pd.DataFrame:
    tables = {
        (size, study.at_least): by_decile(cases["chance"].to_numpy(), cases["reached"].to_numpy())
        for size, cases in pd.concat(study.chances).groupby("size")
    }
    return pd.concat(tables, names=["group_size", "at_least"]).reset_index([0, 1])


def _plain(table: pd.DataFrame) -> dict[str, list[Any]]:
    """Columns as lists without NaN, since pandas compares and copies `attrs`."""
    return table.astype(object).where(table.notna(), None).to_dict("list")


def to_results(study: Study) -> pd.DataFrame:
    """The table of regions, with the others in its `attrs`."""
    if not study.regions:
        raise InputError(
            f"too few ratings to evaluate the known groups on {study.tested_on}: hardly any item "
            "there was rated by a whole group"
        )
    results = _averaged(pd.DataFrame(study.regions), ["method", "group_size", "alpha"], "width")
    results.attrs = {"tested_on": study.tested_on, "reliability": _plain(_reliability(study))}
    if study.picks:
        results.attrs["picks"] = _plain(_picks(study, "items"))
        results.attrs["places"] = _plain(_picks(study, "place"))
    if study.selections:
        results.attrs["selections"] = _plain(_selections(study))
    return results


def _attached(results: pd.DataFrame, name: str, hint: str = "") -> pd.DataFrame:
    if name not in getattr(results, "attrs", {}):
        raise InputError(f"these results hold no {name}; pass the frame that evaluate gave{hint}")
    columns = results.attrs[name].items()
    return pd.DataFrame(
        {key: [np.nan if cell is None else cell for cell in cells] for key, cells in columns}
    )


def picks_table(results: pd.DataFrame, *, by_place: bool = False) -> pd.DataFrame:
    """Picks beside random items, from what `evaluate` returned.

    Args:
        by_place: Give a row for each `place` in the ranking instead, counted from 1.

    Returns:
        For each `group_size` and `alpha`, three rows of `items`: `"random"`, the `"picks"`, and
        the `"first pick"` alone. Each has `coverage` and `coverage_se`; the mean `lower` bound and
        `width` of the bounded ones; the `unbounded` share; the mean `truth`; whether every fit
        said that they were `guaranteed`, and over how long a `shortlist`; how many draws were
        `tested` in a repeat; and what they were `tested_on`. Scores are NaN if there were none.

        `above_bottom` is the share of lower bounds above the bottom of the scale, and those have
        `coverage_above` and the mean `lower_above`. `coverage_worst` and `lower_worst` are of the
        fit that covered least. `reach` counts the distinct items that 300 random groups were
        shown, and `plain_reach` those in their top by the model's predictions alone.
    """
    return _attached(results, "places" if by_place else "picks", ", with a top")


def selection_table(results: pd.DataFrame) -> pd.DataFrame:
    """How `select` fared among the test groups, from what `evaluate` returned.

    Returns:
        A row for each `group_size` and each `hit_rate` asked, with the rating under `at_least` or
        `at_most`. `measured` is the share of all the repeats' selections that was right, or NaN if
        there were none, and `measured_se` is the error of testing those. Of the groups `tested` in
        a repeat, `selected` is the mean number returned and `base_rate` the share that is right.
        `found` is the share of the right ones that was selected.
    """
    return _attached(results, "selections", ", with a hit_rate")


def reliability_table(results: pd.DataFrame) -> pd.DataFrame:
    """How often `chance` came true, from what `evaluate` returned.

    Returns:
        For each `group_size`, a row for each `decile` of the chances that everyone gives
        `at_least` a rating: their mean `chance`, the share `observed`, the number `tested` and the
        `gap`. A size's `worst_gap` and `brier_skill` stand in all its rows. The skill is 0 for
        always saying the base rate, and 1 for certainty that is always right.
    """
    return _attached(results, "reliability")
