"""A user's script for test_distributed.py: `ddp_job.py STRATEGY FOLDER`, on two CPU processes."""

import os
import runpy
import signal
import sys
from pathlib import Path
from unittest import mock

import lightning.pytorch as pl
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torchmetrics import MetricCollection

from scmc_models.factorization import mf, variational
from scmc_torch import InputError, Ratings
from scmc_torch.adapters import FromFields
from scmc_torch.completer import predict_entries
from scmc_torch.data import blocks
from scmc_torch.splits import choose_split
from scmc_torch.weights import RowByColumn, as_weights
from scmc_trainers import RatingsDataModule, RegionMonitor, fit, train
from scmc_trainers.evaluation.metrics import Coverage, Width
from scmc_trainers.plumbing.distributed import on_first_process, shard_of
from scmc_trainers.training import Training

SHAPE = 60, 40


class Normed(nn.Module):
    def __init__(self):
        super().__init__()
        self.users, self.items = (nn.Embedding(n, 2) for n in SHAPE)
        self.head = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 1))

    def forward(self, rows, cols):
        return self.head(torch.cat([self.users(rows), self.items(cols)], 1))


class Recorder(pl.Callback):
    def __init__(self):
        self.keys = []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if trainer.current_epoch == 0:
            self.keys += (batch[1] * SHAPE[0] + batch[0]).tolist()


def ratings():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(SHAPE[0], 2)) @ rng.normal(size=(2, SHAPE[1]))
    full += 0.2 * rng.normal(size=SHAPE)
    return Ratings.from_dense(np.where(rng.random(SHAPE) < 0.5, full, np.nan))


def narrow():
    """So few items that the users are solved in several bands."""
    return Ratings.from_frame(ratings().to_frame().query("item < 12"))


def trainer(strategy="auto", devices=1, callbacks=(), max_epochs=4):
    return pl.Trainer(
        accelerator="cpu",
        strategy=strategy,
        devices=devices,
        max_epochs=max_epochs,
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=any(isinstance(one, ModelCheckpoint) for one in callbacks),
        enable_progress_bar=False,
    )


def everywhere(model):
    return predict_entries(model, *torch.from_numpy(np.indices(SHAPE)).flatten(1))


class Threaded(pl.Callback):
    """Runs an operation that is large enough for torch to share it between threads."""

    def on_train_start(self, trainer, module):
        torch.ones(1 << 20).exp()


class Holdings(pl.Callback):
    """Notes how many ratings and how many users' features a process of `mf` holds."""

    def on_train_epoch_end(self, trainer, module):
        self.entries = [len(side.ratings.values) for side in module.problem]
        self.users = len(module.problem[0].features)


class Broadcasts(pl.Callback):
    """Notes the names of the buffers that DDP sent before the last step."""

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        self.names = list(trainer.strategy.model.named_module_buffers)


class Death(pl.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1 and not trainer.is_global_zero:
            os.kill(os.getpid(), signal.SIGKILL)


def resumed(model, folder):
    """Stopped after two epochs of four, and taken up again."""
    saver = ModelCheckpoint(folder)
    fit(ratings(), model(), group_size=2, seed=0, trainer=trainer("ddp", 2, [saver], 2))
    settings = {"trainer": trainer("ddp", 2), "ckpt_path": saver.best_model_path}
    return fit(ratings(), model(), group_size=2, seed=0, **settings).model


def splits():
    """The weights and the pool of several kinds of split, and the refusal of a zero weight."""
    everything = ratings()
    one_item = Ratings(range(40), [1] * 40, range(40), (60, 2))  # a process gets no rating
    uneven = np.outer(np.arange(SHAPE[0]) % 5, np.arange(SHAPE[1]) + 1)
    found = []
    for source, options in (
        (everything, {}),
        (everything, {"test_weights": uneven, "selection_bias": 2, "groups": [[0, 1]]}),
        (everything, {"folds": 2}),
        (
            everything.subset(everything.rows > 9),
            {"holdout": everything.along(0, torch.arange(10))},
        ),
        (one_item, {"sampling_weights": "uniform"}),
    ):
        with mock.patch("scmc_torch.splits.column_rates._SAMPLE", 170):
            split = choose_split(source, 2, seed=0, **options)
        found.append([split.train.keys, split.pool.state_dict(), split.design.state_dict()])
    try:
        choose_split(everything, 2, sampling_weights=np.arange(SHAPE[1]) < 39, seed=0)
    except InputError as error:
        return found, str(error)


def weighed_by_fit(trainer):
    """The columns of the ratings that this process weighs in one pass of `fit`'s split."""
    columns = []

    class Watched(RowByColumn):
        def fit(self, ratings):
            weights = as_weights("uniform", ratings)
            weights.register_forward_hook(lambda _, entries, w: columns.append(entries[1]))
            return weights

    fit(ratings(), "als", group_size=2, sampling_weights=Watched(), seed=0, trainer=trainer)
    return columns[0]


def shared_ncf(folder, callback):
    """What a process holds of a fit, and the same fit resumed after its second epoch."""
    share_of_sides, held = mf.share_of_sides, []

    def noting(*arguments):
        sides = share_of_sides(*arguments)
        held.append(len(sides[0].values) / sides[0].n_entries)
        return sides

    saver = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    with mock.patch.object(mf, "share_of_sides", noting), mock.patch.object(blocks, "BLOCK", 256):
        whole = train(ratings(), "ncf", seed=0, trainer=trainer("ddp", 2, [saver, callback]))
        settings = {"trainer": trainer("ddp", 2), "ckpt_path": folder / "epoch=1.ckpt"}
        again = train(ratings(), "ncf", seed=0, **settings)
    return {
        "ncf": everywhere(whole),
        "resumed ncf": (everywhere(whole), everywhere(again)),
        "held by ncf": held,
        "state of ncf": whole.state_dict(),
    }


def seeded_module():
    torch.manual_seed(0)
    return Normed()


def refuse():
    raise InputError("only the first process knows")


def refusals(rank):
    """What is said when the second process has other ratings, or settings that select others."""
    same = ratings()
    fewer = same.subset(torch.arange(len(same)) >= rank)
    shifted = Ratings(same.rows, same.cols, same.values + rank, SHAPE)
    moved = Ratings((same.rows + rank) % SHAPE[0], same.cols, same.values, SHAPE)
    names = [f"user {row + rank}" for row in range(SHAPE[0])]
    renamed = Ratings(same.rows, same.cols, same.values, SHAPE, user_ids=names)
    model = mf.MatrixFactorization(*SHAPE)
    calls = {
        "number": lambda ddp: fit(fewer, group_size=2, trainer=ddp),
        "values": lambda ddp: train(shifted, "ncf", trainer=ddp),
        "ids": lambda ddp: fit(renamed, group_size=2, trainer=ddp),
        "entries": lambda ddp: ddp.fit(model, RatingsDataModule(moved)),
        "assigned": lambda ddp: fit(same, group_size=2, assigned=shifted, trainer=ddp),
        "settings": lambda ddp: fit(
            same, group_size=2 + rank, split="structured", seed=0, trainer=ddp
        ),
    }
    said = {}
    for name, call in calls.items():
        ddp = trainer("ddp", 2)
        try:
            call(ddp)
        except InputError as error:
            said[name] = str(error), ddp.global_step
    return said


class TableReader(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1))

    def forward(self, fields):
        return self.head(fields)


def adapted(rank):
    """A module whose table differs between the processes, as that table is in the last step."""
    module = FromFields(TableReader(), item_fields=torch.full(SHAPE[1:], float(rank)))
    sent, tables = Broadcasts(), []
    module.module.register_forward_hook(
        lambda part, inputs, _: tables.append(inputs[0][:, 2]) if part.training else None
    )
    train(ratings(), module, seed=0, trainer=trainer("ddp", 2, [sent], 1))
    return sent.names, torch.cat(tables)


def notebook(folder):
    """Fits that fork, one after another, on a machine with an accelerator and many cores."""
    device = runpy.run_path(str(Path(__file__).parents[1] / "simulated_device.py"))
    if device["SUPPORTED"]:
        device["register"]()
    os.sched_getaffinity = lambda _: range(8)  # by which Lightning gives each worker four threads
    torch.set_num_threads(max(2, torch.get_num_threads()))
    Threaded().on_train_start(None, None)

    def forking(max_epochs=1):
        return trainer("ddp_notebook", 2, [Threaded()], max_epochs)

    forking().fit(mf.MatrixFactorization(*SHAPE), RatingsDataModule(ratings(), seed=0))
    new = Ratings.from_frame({"user": SHAPE[0], "item": range(8), "rating": 1.0})
    settings = {"group_size": 2, "seed": 0, "options": {"validation_share": 0.2}}
    folded = fit(ratings(), "ncf", folds=2, trainer=forking(), **settings)
    updated = fit(ratings(), "autoencoder", trainer=forking(), **settings).update(new)
    predictor = fit(ratings(), group_size=2, seed=0, trainer=forking(4))
    heads = [one.model.head.filled for one in (folded, updated)]
    torch.save((everywhere(predictor.model), heads), folder / "parent.pt")


def main(strategy, folder):
    if strategy != "ddp":
        notebook(folder)
        return

    recorder = Recorder()
    first = trainer(strategy, 2, [recorder])
    copied = Training(ratings(), "als", seed=0, trainer=first).run_copy(ratings())
    predictor = fit(ratings(), Normed(), group_size=2, trainer=first)  # unseeded on purpose
    report = {
        "copy": everywhere(copied.model),
        "seen": recorder.keys,
        "train": predictor.split.train.keys,
        "plain": everywhere(predictor.model),
        "upper": predictor.recommend([0, 1], top=3).to_csv(),
    }
    with shard_of(first).sharing():
        report["splits"] = splits()
    report["weighed"] = weighed_by_fit(trainer(strategy, 2, max_epochs=1))
    sent = {name: Broadcasts() for name in ("mf", "als", "attention", "autoencoder", "ncf")}
    for name in ("mf", "als"):
        model = train(ratings(), name, seed=0, trainer=trainer(strategy, 2, [sent[name]]))
        report[name] = everywhere(model)
    holdings = Holdings()
    for name, model, callbacks in (("mf", lambda: "mf", [holdings]), ("own", seeded_module, [])):
        whole = fit(ratings(), model(), group_size=2, seed=0, trainer=trainer("ddp", 2, callbacks))
        again = resumed(model, folder / name)
        report[f"resumed {name}"] = everywhere(whole.model), everywhere(again)
    report["pool"] = whole.split.pool.state_dict()
    report["held"] = holdings.entries, holdings.users, len(whole.split.train)
    with mock.patch.object(variational, "BAND", 1):
        report["in bands"] = train(
            narrow(), "mf", seed=0, trainer=trainer(strategy, 2)
        ).state_dict()
    monitor = RegionMonitor(2)
    watched = trainer(strategy, 2, [monitor])
    model = train(ratings(), "als", seed=0, trainer=watched)
    report["logged"] = {name: float(value) for name, value in watched.callback_metrics.items()}
    # The first process gets three of the regions, and the second all the others.
    mine = slice(3) if first.global_rank == 0 else slice(3, None)
    metrics = MetricCollection([Coverage(), Width()])
    metrics.update(monitor.regions(model, mine), monitor.values[mine])
    report["metrics"] = {name: float(value) for name, value in metrics.compute().items()}
    report["summary"] = monitor.regions(model).summary(monitor.values)
    for name, options in (("attention", {"folds": 2}), ("autoencoder", {})):
        watched = trainer(strategy, 2, [sent[name]])
        model = train(ratings(), name, seed=0, trainer=watched, options=options)
        report[name] = everywhere(model)
    report |= shared_ncf(folder / "ncf", sent["ncf"])
    report["sent"] = {name: callback.names for name, callback in sent.items()}
    report["adapted"] = adapted(first.global_rank)
    report["refusals"] = refusals(first.global_rank)
    folded = fit(ratings(), group_size=2, folds=2, seed=0, trainer=trainer(strategy, 2))
    report["out of fold"] = folded.layer.set_aside.out_of_fold
    try:
        on_first_process(first, refuse)
    except InputError as error:
        report["error"] = str(error)
    torch.save(report, folder / f"{first.global_rank}.pt")
    try:
        train(ratings(), "mf", seed=0, trainer=trainer(strategy, 2, [Death()]))
    except RuntimeError as error:
        (folder / "survivor.txt").write_text(str(error))
        raise


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
