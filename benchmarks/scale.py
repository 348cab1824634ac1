"""`fit` with its defaults on many ratings: in memory, on disk, and on two processes.

Each fit has processes of its own. `--millions` chooses the number of ratings.
With `--model ncf`, that model is trained for one epoch, since more take no more memory.
"""

import os
import socket
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import pandas as pd
import torch
from torch import Tensor

from benchmarks.measuring import apart, best_time, peak_mib, private_peak, timed
from scmc_torch import load, read_ratings
from scmc_torch.completer import predict_entries
from scmc_torch.reading.disk import convert_ratings
from scmc_torch.reading.disk.stored import open_stored
from scmc_trainers import fit

Size = tuple[int, int, int]
QUICK = 300, 60, 4000
SIZES = {
    10: (70_000, 10_700, 10_000_000),
    30: (200_000, 15_000, 30_000_000),
    100: (480_000, 17_800, 100_000_000),
    300: (2_000_000, 30_000, 300_000_000),
}
"""Users, items and ratings, by the millions of ratings. The largest is fitted only from disk."""
IN_A_PART = 2_000_000
K = 6


class Population:
    """Users and items with a long tail. Unlike `simulate`, it takes no time for an empty cell."""

    def __init__(self, size: Size) -> None:
        self.size = size
        self.random = torch.Generator().manual_seed(0)
        self.users, self.items = (torch.randn(n, 6, generator=self.random) for n in size[:2])

    def stars(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Biases, four tastes and fresh noise."""
        users, items = self.users[rows], self.items[cols]
        mean = 3.5 + 0.4 * (users[..., 1] + items[..., 1]) + 0.22 * (users * items)[..., 2:].sum(-1)
        return (mean + 0.7 * torch.randn(mean.shape, generator=self.random)).round().clamp(1, 5)

    def write_parts(self, folder: Path) -> None:
        """Each part has a run of users, whose cells are drawn by weight until there are enough."""
        _, n_items, n_ratings = self.size
        activity, popularity = ((1.1 * side[:, 0]).exp() for side in (self.users, self.items))
        n_parts = max(2, n_ratings // IN_A_PART)
        folder.mkdir()
        for number, users in enumerate(torch.arange(len(activity)).tensor_split(n_parts)):
            cells = users[:0]
            while (wanted := n_ratings // n_parts - len(cells)) > n_ratings // n_parts // 1000:
                draw = partial(torch.multinomial, replacement=True, generator=self.random)
                drawn = users[draw(activity[users], wanted)] * n_items + draw(popularity, wanted)
                cells = torch.from_numpy(pd.unique(torch.cat([cells, drawn]).numpy()))
            rows, cols = cells // n_items, cells % n_items
            part = {"user": rows, "item": cols, "rating": self.stars(rows, cols)}
            pd.DataFrame(part).to_parquet(folder / f"part-{number}.parquet")


def _convert(folder: Path) -> str:
    with private_peak() as memory:
        ratings, _, cpu = timed(partial(convert_ratings, folder / "parts", folder / "ratings"))
    return f"{len(ratings):,} ratings in {cpu:.0f} s of CPU, peak {memory.growth / 2**30:.2f} GiB"


def _trainer(epochs: int | None, n_processes: int, rank: int, port: int) -> pl.Trainer:
    """As `torchrun` would start it."""
    settings = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "LOCAL_RANK": rank}
    os.environ.update({name: str(value) for name, value in settings.items()})
    return pl.Trainer(
        accelerator="cpu",
        devices=n_processes,
        strategy="ddp",
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def _quality(predictor: Any, size: Size) -> dict[str, float]:
    """On random groups of unrated entries."""
    groups = predictor.layer.draw_groups(20_000, seed=0)
    rows, cols = groups.entries()
    users, items = predictor.split.train.user_ids, predictor.split.train.item_ids
    truth = Population(size).stars(torch.tensor(users.take(rows)), torch.tensor(items.take(cols)))
    errors = predict_entries(predictor.model, rows, cols) - truth
    summary = predictor.layer(groups).summary(truth.view(-1, K))
    return dict(summary) | {"rmse": float(errors.square().mean().sqrt())}


def _fit(model: str, size: Size, folder: Path, mapped: bool, *process: int) -> dict[str, float]:
    epochs = None if model == "mf" else 1
    trainer = _trainer(epochs, *process) if process else None
    with private_peak() as memory:
        stored = folder / "ratings"
        ratings = read_ratings(stored) if mapped else open_stored(stored, mapped=False)[0]
        settings = {"trainer": trainer, "progress": False, "device": "cpu"}
        settings["options"] = epochs and {"max_epochs": epochs}
        predictor, _, cpu = timed(partial(fit, ratings, model, group_size=K, seed=0, **settings))
    found = {"cpu": cpu, "bytes": memory.growth / len(ratings), "peak": memory.peak / 2**30}
    found["resident"] = peak_mib() / 2**10
    found |= _quality(predictor, size)
    if mapped and not process:
        found["first"] = timed(partial(predictor.recommend, range(K)))[2]
        found["later"] = best_time(partial(predictor.recommend, range(K)), 30)
        found["save"] = timed(partial(predictor.save, folder / "model.scmc"))[2]
    return found


def _load(path: Path, mapped: bool) -> str:
    with private_peak() as memory:
        predictor, _, cpu = timed(partial(load, path, mapped=mapped))
        predictor.recommend(range(K))
    sizes = memory.growth / 2**20, path.stat().st_size / 2**20
    return f"{cpu:.1f} s of CPU, " + "peak {:.0f} MiB, for a file of {:.0f} MiB".format(*sizes)


def _on_two_processes(model: str, size: Size, folder: Path) -> list[dict[str, float]]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        return list(
            pool.map(partial(apart, _fit, model, size, folder, True, 2), (0, 1), (port, port))
        )


def _line(found: dict[str, float]) -> str:
    return (
        "{cpu:.0f} s of CPU, {bytes:.1f} bytes a rating, {peak:.2f} GiB with the imports, "
        "{resident:.2f} with mapped pages; RMSE {rmse:.4f}, "
        "coverage {coverage:.3f}, width {width:.3f}, {unbounded:.1%} unbounded"
    ).format(**found)


def run(quick: bool = False, millions: int = 10, model: str = "mf") -> list[tuple[str, str]]:
    size = QUICK if quick else SIZES[millions]
    call = (lambda job, *arguments: job(*arguments)) if quick else apart
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        call(Population(size).write_parts, folder / "parts")
        rows = [("convert {:,} × {:,}".format(*size), call(_convert, folder))]
        on_disk = call(_fit, model, size, folder, True)
        serving = "{first:.1f} s; {later:.4f} s; {save:.1f} s".format(**on_disk)
        rows += [
            ("fit on disk", _line(on_disk)),
            ("  first recommend; later ones; save", serving),
            ("  load and recommend", call(_load, folder / "model.scmc", False)),
            ("  the same, mapped", call(_load, folder / "model.scmc", True)),
        ]
        if size == SIZES[max(SIZES)]:
            return rows
        for rank, found in enumerate([] if quick else _on_two_processes(model, size, folder)):
            share = found["bytes"] / on_disk["bytes"]
            rows.append((f"  process {rank} of two, {share:.3f}× the memory", _line(found)))
        in_memory = call(_fit, model, size, folder, False)
        rows.append(("fit in memory, ratings included", _line(in_memory)))
    return rows
