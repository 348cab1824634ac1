"""Save small models in the current file format, with the answers that they must always give."""

import argparse
import json
import shutil
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from scmc_torch import GroupPredictor, Ratings, ScmcWarning, simulate, worst_slab
from scmc_torch.storage import FORMAT_VERSION
from scmc_trainers import fit

FIXTURES = Path(__file__).parents[1] / "tests" / "core" / "storage"
ALPHA = 0.3
N_USERS = 40
N_ITEMS = 16


def _bounds(region: Any) -> np.ndarray:
    return region.to_frame()[["center", "lower", "upper"]].to_numpy()


def _members(predictor: GroupPredictor, users: list, items: list) -> np.ndarray:
    return _bounds(predictor.predict(users, items, alpha=ALPHA))


def _least_misery(predictor: GroupPredictor, users: list, items: list) -> np.ndarray:
    return _bounds(predictor.predict_aggregate(users, items, "least_misery", alpha=ALPHA))


def _chance(predictor: GroupPredictor, users: list, items: list) -> np.ndarray:
    return predictor.chance(users, items, at_least=3).numpy()


def _picks(predictor: GroupPredictor, users: list, items: list) -> np.ndarray:
    picks = predictor.recommend_many(users, 2, alpha=ALPHA)
    return picks[["group", "center", "lower", "upper"]].to_numpy()


def _average(predictor: GroupPredictor, users: list, items: list) -> np.ndarray:
    return _bounds(predictor.predict_aggregate(users, items, "average", ALPHA, one_sided=True))


def _selected(predictor: GroupPredictor, users: list, items: list) -> np.ndarray:
    chosen = predictor.select(users, items, 2, hit_rate=0.4)
    return chosen[["query", "chance", "p_value"]].to_numpy()


QUESTIONS: dict[str, Callable[[GroupPredictor, list, list], np.ndarray]] = {
    "members": _members,
    "least_misery": _least_misery,
    "chance": _chance,
    "picks": _picks,
    "average": _average,
    "selected": _selected,
}
"""Add to these when a format adds an output. A folder is asked those that it has answers to."""


def _ratings() -> Ratings:
    stars = simulate(N_USERS, N_ITEMS, 320, unevenness=0.3, seed=0).ratings
    films = pd.DataFrame(
        {
            "title": [f"Film nº {item}" for item in range(N_ITEMS)],
            "genres": ["A", "B", "A|B", "B"] * (N_ITEMS // 4),
            "year": range(1990, 1990 + N_ITEMS),
        }
    )
    users = [f"u{user}" for user in range(N_USERS)]
    return Ratings(
        stars.rows, stars.cols, stars.values, stars.shape, user_ids=users, item_features=films
    )


def cases() -> dict[str, dict[str, Any]]:
    """The arguments of `fit` for each file: every built-in model, rule and form of weights.

    `then` is not one of them: it holds favourites to update with.
    """
    ratings = _ratings()
    weights = np.random.default_rng(0).uniform(0.5, 2, ratings.shape)
    slab = worst_slab(
        weights[:, :2], weights.T[:, :2], ratings.rows, ratings.cols, ratings.values, 0.9
    )
    sparse = scipy.sparse.coo_array(weights * (weights > 0.6))
    larger = simulate(200, 24, 2800, unevenness=0.1, seed=0).ratings  # enough to calibrate picks
    couples = {f"couple {first // 2}": [first, first + 1] for first in range(0, 200, 2)}
    frame = ratings.to_frame().sort_values(["user", "item"], ignore_index=True)
    dated = Ratings.from_frame(frame.assign(timestamp=1_700_000_000 + 60 * frame.index))
    favourites = Ratings.from_frame({"user": "new", "item": [1, 2], "rating": 5})
    small = {"rank": 2}
    deep = {"rank": 2, "hidden": 4, "activity_rank": 2, "epochs": 20}
    settings: dict[str, dict[str, Any]] = {
        "mf": {"options": small},
        "mf-bundles": {"ratings": ratings.T, "options": small, "rule": "sphere"},
        "als": {"options": small, "rule": "cube", "test_weights": weights},
        "svt": {"rule": "rectangle", "test_weights": sparse},
        "nnm": {"split": "structured", "test_weights": slab},
        "autoencoder": {"options": deep, "rule": "scaled", "sampling_weights": "low_rank"},
        "ncf": {"options": deep, "rule": "lower"},
        "attention": {"options": {"rank": 2}},
        "mf-picks": {"ratings": larger, "options": small, "selection_bias": 2},
        "mf-folds": {"options": small, "folds": 3},
        "mf-updated": {"ratings": dated, "options": small, "then": favourites},
        "mf-couples": {"ratings": larger, "options": small, "groups": couples},
    }
    return {
        name: {"ratings": ratings, "model": name.partition("-")[0], "group_size": 3} | keywords
        for name, keywords in settings.items()
    }


def _answers(predictor: GroupPredictor) -> dict[str, list]:
    """A group of each size, and what the predictor says of them before it is saved."""
    users = []
    items = []
    for size in (3, 2, 1):
        group = predictor.layer.draw_groups(1, size, seed=size)
        users.append(predictor.layer.about.row_ids.take(group.rows[0]).tolist())
        items += predictor.layer.about.col_ids.take(group.cols).tolist()
    answers = {"users": users, "items": items}
    for name, ask in QUESTIONS.items():
        answers[name] = ask(predictor, users, items).round(6).tolist()
    return answers


def write_fixtures(parent: Path, chosen: dict[str, dict[str, Any]]) -> Path:
    """Make the folder of the current format in `parent`, whole or not at all."""
    folder = parent / f"format-{FORMAT_VERSION}"
    if folder.exists():
        raise SystemExit(
            f"{folder} exists, and stands for files that users have saved. Raise FORMAT_VERSION, "
            "or delete the folder if its format was never released."
        )
    lines = []
    with tempfile.TemporaryDirectory() as draft, warnings.catch_warnings():
        warnings.simplefilter("ignore", ScmcWarning)  # the data is small on purpose
        for name, arguments in chosen.items():
            for_fit = {key: value for key, value in arguments.items() if key != "then"}
            predictor = fit(**for_fit, seed=0, progress=False, device="cpu")
            if "then" in arguments:
                predictor = predictor.update(arguments["then"], favourites=True)
            answers = _answers(predictor)
            lines.append(f" {json.dumps(name)}: {json.dumps(answers)}")
            predictor.save(Path(draft, f"{name}.scmc"))
        Path(draft, "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
        shutil.copytree(draft, folder)
    return folder


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m scripts.write_fixtures", description=__doc__)
    parser.add_argument(
        "--into", type=Path, default=FIXTURES, metavar="DIR", help="where format-N/ is made"
    )
    print(f"Wrote {write_fixtures(parser.parse_args(argv).into, cases())}")


if __name__ == "__main__":
    main()
