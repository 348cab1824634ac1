"""From the rows of each repeat to the tables that `evaluate` gives."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from scmc_torch import InputError
from scmc_trainers.evaluation.reliability import by_decile

if TYPE_CHECKING:  # plots read these tables, and should not wait for Lightning
    from scmc_trainers.evaluation.study import Study

__all__ = ["picks_table", "reliability_table", "to_results"]

_PICK_SCORES = ["coverage", "lower", "width", "unbounded", "truth", "noise"]


def _averaged(runs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The mean over repeats, with the standard error of the coverage."""
    grouped = runs.sort_values("group_size", kind="stable").groupby(keys, sort=False)
    result = grouped.mean()
    coverage = result["coverage"]
    # A few repeats can agree by luck, so the noise of calibration and testing is the floor.
    alpha = result.index.get_level_values("alpha").to_numpy()
    variance = np.maximum(coverage * (1 - coverage), alpha * (1 - alpha))
    floor = (variance * result.pop("noise") / grouped["coverage"].count()) ** 0.5
    result.insert(1, "coverage_se", np.fmax(grouped["coverage"].sem(), floor))
    return result.reset_index()


def _picks(study: "Study") -> pd.DataFrame:
    keys = ["items", "group_size", "alpha", "tested_on"]
    counts = ["guaranteed", "shortlist", "tested"]
    runs = pd.DataFrame(study.picks, columns=[*keys, *_PICK_SCORES, *counts])
    table = _averaged(runs.astype(dict.fromkeys(_PICK_SCORES + counts, float)), keys)
    table["guaranteed"] = table["guaranteed"] == 1
    table["tested"] = table["tested"].round().astype(int)
    table["tested_on"] = table.pop("tested_on")
    return table


def _reliability(study: "Study") -> pd.DataFrame:
    tables = {
        (size, study.at_least): by_decile(cases["chance"].to_numpy(), cases["reached"].to_numpy())
        for size, cases in pd.concat(study.chances).groupby("size")
    }
    return pd.concat(tables, names=["group_size", "at_least"]).reset_index([0, 1])


def _plain(table: pd.DataFrame) -> dict[str, list[Any]]:
    """Columns as lists without NaN, since pandas compares and copies `attrs`."""
    return table.astype(object).where(table.notna(), None).to_dict("list")


def to_results(study: "Study") -> pd.DataFrame:
    """The table of regions, with the other two in its `attrs`."""
    if not study.regions:
        raise InputError(
            f"too few ratings to evaluate the known groups on {study.tested_on}: hardly any item "
            "there was rated by a whole group"
        )
    results = _averaged(pd.DataFrame(study.regions), ["method", "group_size", "alpha"])
    results.attrs = {"tested_on": study.tested_on, "reliability": _plain(_reliability(study))}
    if study.picks:
        results.attrs["picks"] = _plain(_picks(study))
    return results


def _attached(results: pd.DataFrame, name: str, hint: str = "") -> pd.DataFrame:
    if name not in getattr(results, "attrs", {}):
        raise InputError(f"these results hold no {name}; pass the frame that evaluate gave{hint}")
    columns = results.attrs[name].items()
    return pd.DataFrame(
        {key: [np.nan if cell is None else cell for cell in cells] for key, cells in columns}
    )


def picks_table(results: pd.DataFrame) -> pd.DataFrame:
    """Picks beside random items, from what `evaluate` returned.

    Returns:
        For each `group_size` and `alpha`, three rows of `items`: `"random"`, the `"picks"`, and
        the `"first pick"` alone. Each has `coverage` and `coverage_se`; the mean `lower` bound and
        `width` of the bounded ones; the `unbounded` share; the mean `truth`; whether every fit
        said that they were `guaranteed`, and over how long a `shortlist`; how many draws were
        `tested` in a repeat; and what they were `tested_on`. Scores are NaN if there were none.
    """
    return _attached(results, "picks", ", with a top")


def reliability_table(results: pd.DataFrame) -> pd.DataFrame:
    """How often `chance` came true, from what `evaluate` returned.

    Returns:
        For each `group_size`, a row for each `decile` of the chances that everyone gives
        `at_least` a rating: their mean `chance`, the share `observed`, the number `tested` and the
        `gap`. A size's `worst_gap` and `brier_skill` stand in all its rows. The skill is 0 for
        always saying the base rate, and 1 for certainty that is always right.
    """
    return _attached(results, "reliability")
