"""Training and test parts of the real data sets under `SCMC_DATA_DIR`."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from scmc_torch import Ratings
from scmc_torch.reading import read_features

__all__ = ["DATA_SETS", "Parts", "load_parts", "without_features"]

Parts = tuple[Ratings, Ratings]
"""Training ratings, with their features if there are any, and test ratings."""


def _given_folds(frames: list[pd.DataFrame], users: pd.DataFrame, items: pd.DataFrame) -> Parts:
    train, test = (
        Ratings.from_frame(f, user_ids=users.index, item_ids=items.index) for f in frames
    )
    return train.with_features(users, items), test


def _random_parts(ratings: Ratings, test_share: float) -> Parts:
    tested = torch.from_numpy(np.random.default_rng(0).random(len(ratings)) < test_share)
    return ratings.subset(~tested), ratings.subset(tested)


def _movielens_100k(folder: Path) -> Parts:
    columns = ["user", "item", "rating"]
    frames = [
        pd.read_csv(folder / name, sep="\t", names=columns, usecols=range(3))
        for name in ("u1.base", "u1.test")
    ]
    users, items = (read_features("ml-100k", role=role) for role in ("user", "item"))
    return _given_folds(frames, users, items)


def _latest_small(folder: Path) -> Parts:
    frame = pd.read_csv(folder / "ratings.csv").set_axis(["user", "item", "rating", "t"], axis=1)
    films = pd.read_csv(folder / "movies.csv", index_col=0)
    return _random_parts(Ratings.from_frame(frame.iloc[:, :3], item_features=films), 0.2)


def _movietweetings(folder: Path) -> Parts:
    frame, films = (
        pd.read_csv(folder / f"{name}.dat.gz", sep="::", header=None, engine="python")
        for name in ("ratings", "movies")
    )
    frame = frame.iloc[:, :3].set_axis(["user", "item", "rating"], axis=1)
    genres = films.set_axis(["item", "title", "genres"], axis=1).set_index("item")[["genres"]]
    return _random_parts(Ratings.from_frame(frame, item_features=genres), 0.2)


def _jester(folder: Path) -> Parts:
    table = pd.read_csv(folder / "ratings.csv.gz", index_col=0)
    return _random_parts(Ratings.from_dense(table.to_numpy()), 0.85)


def _davis(folder: Path) -> Parts:
    frames = [pd.read_csv(folder / f"{name}.csv.gz") for name in ("train", "test")]
    drugs, kinases = (
        pd.read_csv(folder / f"{n}.csv.gz", index_col=0) for n in ("drugs", "kinases")
    )
    return _given_folds(frames, drugs, kinases)


DATA_SETS: dict[str, Callable[[Path], Parts]] = {
    "ml-100k": _movielens_100k,
    "ml-latest-small": _latest_small,
    "movietweetings": _movietweetings,
    "jester": _jester,
    "davis": _davis,
}


def load_parts(name: str) -> Parts | None:
    """The data set in the folder of this name, or `None` if it is not there."""
    home = os.environ.get("SCMC_DATA_DIR")
    return DATA_SETS[name](Path(home) / name) if home and (Path(home) / name).is_dir() else None


def without_features(ratings: Ratings) -> Ratings:
    return Ratings(ratings.rows, ratings.cols, ratings.values, ratings.shape)
