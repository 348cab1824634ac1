"""`read_ratings` beside `pandas.read_csv` on ten million clean rows. The target is at most 2×.

`read_ratings` does more: it also turns ids into indices, sorts the entries with their times, and
looks for repeats and for codes that mean "not rated".
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.measuring import timed
from scmc_torch.reading import read_ratings

__all__ = ["run"]


def _tables(n_rows: int) -> dict[str, pa.Table]:
    """Ratings shaped like MovieLens 10M, as GroupLens orders them and in harder forms."""
    rng = np.random.default_rng(0)
    n_users = max(n_rows // 140, 100)
    n_items = 10_000
    keys = rng.choice(n_users * n_items, n_rows, replace=False)
    columns = {
        "userId": keys // n_items + 1,
        "movieId": keys % n_items * 6 + 1,
        "rating": rng.integers(1, 11, n_rows) / 2,
        "timestamp": rng.integers(8 * 10**8, 12 * 10**8, n_rows),
    }
    shuffled = pa.table(columns)
    named = {
        name: pc.binary_join_element_wise(prefix, shuffled[name].cast(pa.string()), "")
        for name, prefix in (("userId", "user-"), ("movieId", "tt"))
    }
    return {
        "MovieLens layout": shuffled.take(keys.argsort()),
        "shuffled, three columns": shuffled.drop_columns("timestamp"),
        "shuffled, text ids": pa.table(named | {"rating": shuffled["rating"]}),
    }


def _compare(path: Path, repeats: int) -> str:
    jobs = lambda: read_ratings(path), lambda: pd.read_csv(path)
    ours, theirs = np.min([[timed(job)[1:] for job in jobs] for _ in range(repeats)], axis=0)
    wall, cpu = ours / theirs
    return f"{wall:.2f}× pandas ({ours[0]:.2f} s against {theirs[0]:.2f} s; {cpu:.2f}× in CPU time)"


def run(quick: bool = False) -> list[tuple[str, str]]:
    """A label and a result for each kind of file."""
    n_rows = 100_000 if quick else 10_000_000
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.csv"
        for label, table in _tables(n_rows).items():
            pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
            results.append(
                (f"read {n_rows:,} rows, {label}", _compare(path, repeats=2 if quick else 7))
            )
    return results
