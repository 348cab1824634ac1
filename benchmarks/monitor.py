"""How often `check` raises an alarm, with drift and without: `python -m benchmarks.monitor`.

Each run has a fit of its own, so the noise of calibration counts. Drift swaps a share of the new
ratings among themselves, chosen once for each data set so that trios are covered about 80% of the
time. Jester is from Goldberg, Roeder, Gupta and Perkins (2001), and MovieLens from GroupLens.
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from scmc_torch import GroupPredictor, Ratings, observe, read_ratings
from scmc_trainers import fit

GROUP_SIZE = 3
COUNTS = (500, 5000)
SMALL_DRAWS = 3
Scene = tuple[Ratings, dict[str, Ratings]]
"""What the fit sees, and what arrives afterwards, by the way that it was chosen."""


def some(ratings: Ratings, count: int) -> Ratings:
    return ratings.subset(torch.randperm(len(ratings)) < count)


def parted(ratings: Ratings, count: int) -> tuple[Ratings, Ratings]:
    later = torch.randperm(len(ratings)) < count
    return ratings.subset(~later), ratings.subset(later)


def jester_scene(matrix: torch.Tensor, seed: int) -> Scene:
    """15% of the matrix, observed at log-normal rates for users and for jokes."""

    def entries(rows: torch.Tensor, cols: torch.Tensor) -> Ratings:
        return Ratings(rows, cols, matrix[rows, cols], matrix.shape, scale=(-10, 10))

    rates = torch.outer(*((0.6 * torch.randn(size)).exp() for size in matrix.shape))
    seen = entries(*observe(rates, round(0.15 * matrix.numel()), seed=seed))
    missing = torch.ones_like(rates).index_put_((seen.rows, seen.cols), torch.tensor(0.0))
    ways = {"self-selected": rates * missing, "uniform": missing}
    return seen, {
        way: entries(*observe(weights, max(COUNTS), seed=seed + 10**6))
        for way, weights in ways.items()
    }


def drifted(ratings: Ratings, share: float) -> Ratings:
    others = ratings.values[torch.randperm(len(ratings))]
    values = others.where(torch.rand(len(ratings)) < share, ratings.values)
    ids = {"user_ids": ratings.user_ids, "item_ids": ratings.item_ids}
    return Ratings(ratings.rows, ratings.cols, values, ratings.shape, **ids)


def scene(name: str, data: Any, seed: int) -> tuple[GroupPredictor, dict[str, Ratings]]:
    torch.manual_seed(seed)
    if name == "jester":
        seen, arrivals = jester_scene(data, seed)
    else:
        seen, later = parted(data, max(COUNTS))
        arrivals = {"self-selected": later}
    return fit(seen, group_size=GROUP_SIZE, seed=seed, progress=False), arrivals


def share_for_drift(name: str, data: Any) -> float:
    """The share of swapped ratings at which trios are covered 80% of the time, in other runs."""
    coverages = []
    for seed in range(1000, 1005):
        predictor, arrivals = scene(name, data, seed)
        for share in (0.0, 0.4):
            report = predictor.check(drifted(arrivals["self-selected"], share), top=None)
            coverages.append(report.checks[-1].coverage)
    before, after = torch.tensor(coverages).view(-1, 2).mean(0).log().tolist()
    return 0.4 * (float(torch.tensor(0.8).log()) - before) / (after - before)


def outcomes(name: str, data: Any, n_runs: int) -> Iterator[dict[str, Any]]:
    share = share_for_drift(name, data)
    for seed in range(n_runs):
        predictor, arrivals = scene(name, data, seed)
        for way, arrived in arrivals.items():
            for drift, new in ((False, arrived), (True, drifted(arrived, share))):
                for count in (*[COUNTS[0]] * SMALL_DRAWS, COUNTS[1]):
                    report = predictor.check(some(new, count), top=None)
                    yield {
                        "new": way,
                        "ratings": count,
                        "drift": drift,
                        "singles": report.checks[0].coverage,
                        "groups": report.checks[-1].coverage,
                        "size": report.checks[-1].group_size,
                        "alarms": report.refit,
                        "unclear": report.status == "unclear",
                    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=["jester", "ml-100k"])
    parser.add_argument("--runs", type=int, default=40)
    arguments = parser.parse_args()
    if arguments.name == "jester":
        file = Path(os.environ["SCMC_DATA_DIR"]) / "jester" / "ratings.csv.gz"
        data = torch.tensor(pd.read_csv(file, index_col=0, nrows=3000).to_numpy())
    else:
        data = read_ratings("ml-100k")
    runs = pd.DataFrame(outcomes(arguments.name, data, arguments.runs))
    print(runs.groupby(["new", "ratings", "drift"]).mean().round(3).to_string())


if __name__ == "__main__":
    main()
