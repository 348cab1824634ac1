"""`fit` with its defaults on one and ten million ratings, each in a process of its own."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from benchmarks.measuring import apart, best_time, peak_mib, timed
from scmc_torch import Ratings, simulate
from scmc_torch.completer import predict_entries
from scmc_trainers import fitting

SIZES = [(22_000, 3400, 1_000_000), (70_000, 10_700, 10_000_000)]
QUICK = [(600, 100, 10_000), (1200, 200, 30_000)]
K = 6


def _write(size: tuple[int, int, int], path: Path) -> None:
    ratings = simulate(*size, unevenness=1.1, seed=0).ratings
    torch.save([ratings.rows, ratings.cols, ratings.values], path)


def _measure(size: tuple[int, int, int], path: Path) -> dict[str, float]:
    ratings, found, train = Ratings(*torch.load(path), size[:2]), {}, fitting.train_with_holdout

    def timed_training(*arguments: Any, **keywords: Any) -> Any:
        trained, found["training"], _ = timed(partial(train, *arguments, **keywords))
        return trained

    with mock.patch.object(fitting, "train_with_holdout", timed_training):
        job = partial(fitting.fit, ratings, group_size=K, seed=0, progress=False, device="cpu")
        predictor, found["fit"], _ = timed(job)
    found["memory"] = peak_mib() / 2**10
    numbers = torch.rand(len(ratings))
    found["sort"] = best_time(numbers.sort, 3)

    groups = predictor.layer.draw_groups(5000, seed=0)
    found["unbounded"] = float(predictor.layer(groups).unbounded.double().mean())
    users, item = groups.rows[0].tolist(), int(groups.cols[0])
    for members in (users, users[:3]):
        items = torch.tensor(predictor.recommend(members, size[1])["item"].sort_values().to_numpy())
        rows, cols = torch.tensor(members).repeat(len(items)), items.repeat_interleave(len(members))
        bare = best_time(partial(predict_entries, predictor.model, rows, cols), 30)
        ranked = best_time(partial(predictor.recommend, members), 30)
        found |= {f"recommend {len(members)}": ranked, f"bare {len(members)}": bare}
    found["predict"] = best_time(lambda: predictor.predict([users], [item]), 50)
    return found


def run(quick: bool = False) -> list[tuple[str, str]]:
    results = []
    for size in QUICK if quick else SIZES:
        with tempfile.TemporaryDirectory() as folder:
            apart(_write, size, Path(folder, "ratings"))
            results.append(apart(_measure, size, Path(folder, "ratings")))
    small, large = results
    rest = large["fit"] - large["training"]
    rows = [
        (
            "fit: {:,} × {:,}, {:,} ratings".format(*size),
            "{fit:.0f} s, peak {memory:.2f} GiB, {unbounded:.1%} unbounded".format(**large),
        ),
        ("all of it but training", f"{rest:.2f} s, {rest / large['sort']:.1f}× one torch.sort"),
        (
            "growth from the smaller size",
            ", ".join(f"{key} {large[key] / small[key]:.1f}×" for key in ("fit", "memory")),
        ),
    ]
    for members in (K, 3):
        seconds = large[f"recommend {members}"]
        result = (
            f"{seconds * 1e3:.1f} ms, {seconds / large[f'bare {members}']:.1f}× bare predictions"
        )
        rows.append((f"recommend for {members} over the catalogue", result))
    growth = large["predict"] / small["predict"]
    return [
        *rows,
        ("predict one group", f"{large['predict'] * 1e3:.2f} ms, {growth:.2f}× the smaller"),
    ]
