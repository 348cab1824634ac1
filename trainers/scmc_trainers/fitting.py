"""The main job: split, train, calibrate."""

from collections.abc import Mapping
from contextlib import nullcontext
from itertools import chain
from os import PathLike
from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from scmc_torch import GroupPredictor, Ratings, Rule, calibrate
from scmc_torch._internal import Device, return_freed_memory
from scmc_torch.data import check_ratings, check_varied
from scmc_torch.errors import InputError
from scmc_torch.predicting import titles_in
from scmc_torch.rules import as_rule
from scmc_torch.splits import Split, choose_split
from scmc_trainers.plumbing.distributed import check_same_ratings, on_first_process, shard_of
from scmc_trainers.training import Training

__all__ = ["fit"]


def fit(
    ratings: Ratings,
    model: str | nn.Module = "mf",
    *,
    group_size: int,
    n_groups: int | None = None,
    sampling_weights: Any = "estimate",
    test_weights: Any = None,
    split: str = "balanced",
    rule: str | Rule = "adaptive",
    seed: int | None = None,
    trainer: Trainer | None = None,
    progress: bool = True,
    device: Device = None,
    options: Mapping[str, Any] | None = None,
    ckpt_path: str | PathLike[str] | None = None,
    assigned: Ratings | None = None,
    selection_bias: Any = None,
    groups: Any = None,
    holdout_kind: str = "random",
    folds: int | None = None,
) -> GroupPredictor:
    """Set a pool of ratings aside, train a completer on the rest, and calibrate it.

    Args:
        ratings: The observed ratings; `ratings.T` for bundles of items.
        model: A registered name, a `LightningModule` or a plain `nn.Module`. A module must not
            have seen these ratings.
        group_size: K, the largest group that will be asked about.
        n_groups: The number of calibration groups for random queries; by default the pool's.
        sampling_weights: `w`: `"estimate"`, `"low_rank"`, `"nuclear_norm"`, `"uniform"`, or any
            form that `as_weights` takes. With an estimate the guarantee is approximate.
        test_weights: `w*`, which says what groups the guarantee is about, such as a `Focus`.
        split: `"balanced"` for a pool, or `"structured"` for the paper's, which cannot calibrate
            picks.
        rule: `"adaptive"`, `"scaled"`, `"cube"`, `"rectangle"`, `"sphere"`, `"lower"` or a `Rule`.
        seed: Makes the result repeatable. The global random state is left as it was.
        trainer: Your own Lightning `Trainer`.
        progress: Whether to show a bar while training.
        device: Where to train and to leave the predictor; an accelerator if there is one.
        options: Hyperparameters, as for `train`.
        ckpt_path: A Lightning checkpoint to resume from. It needs the seed of the first run,
            since with another split the checkpoint would have seen calibration ratings.
        assigned: Ratings of items that were assigned at random, matched by id. They calibrate,
            and `ratings` only train, so the guarantee holds however people choose what to rate.
        selection_bias: Without those: how many times likelier a top rating is to be given than a
            bottom one, log-linear between; or a function of the rating.
        groups: The groups that will be asked about: lists of user ids, or a dict of them by name.
        holdout_kind: `"latest"` calibrates on each user's latest ratings, which needs times.
        folds: Waste no rating: serve a model of them all, and calibrate on so many others that
            each leave a fold out. It trains `folds + 1` models, or two for `"latest"`, and the
            guarantee is approximate. 5 is usual.

    Examples:
        >>> from scmc_torch import simulate
        >>> ratings = simulate(300, 100, 9000, seed=0).ratings
        >>> predictor = fit(ratings, group_size=3, seed=0, progress=False)
        >>> predictor.recommend([0, 1, 2], top=5).attrs["guarantee"]["status"]
        'approximate'
    """
    # Whatever can be refused is refused before training starts.
    check_ratings(ratings)
    check_varied(ratings)
    rule = as_rule(rule)
    if ckpt_path is not None and seed is None:
        raise InputError("resuming needs the seed of the first run, so that the split is the same")
    if assigned is not None and holdout_kind == "latest":
        raise InputError(
            "only one kind of rating can calibrate: give assigned or holdout_kind='latest'"
        )
    training = Training(
        ratings,
        model,
        seed=seed,
        trainer=trainer,
        progress=progress,
        device=device,
        options=options,
        ckpt_path=ckpt_path,
    )
    seed = training.seed
    check_same_ratings(trainer, ratings, "ratings")
    check_same_ratings(trainer, assigned, "assigned ratings")
    if assigned is not None and holdout_kind == "random":
        holdout_kind = "assigned"
    processes = shard_of(trainer)
    with processes.sharing():
        parts = choose_split(
            ratings,
            group_size,
            n_groups,
            split=split,
            holdout=assigned,
            holdout_kind=holdout_kind,
            sampling_weights=sampling_weights,
            test_weights=test_weights,
            selection_bias=selection_bias,
            groups=groups,
            folds=folds,
            seed=seed,
        )
    if not all(map(len, chain([parts.train], parts.fold_parts()))):
        raise InputError("the calibration groups take every rating and leave none to train on")
    with nullcontext() if parts.pool is None else parts.pool.shared_out(processes):
        return_freed_memory(len(ratings))
        fold_models = _train_folds(training, parts)
        trained = training.run(parts.train)
        return_freed_memory(len(ratings))
    # A module may keep plain tensors on the device, and these did not go along to the CPU.
    fold_models = [one.to(training.device) for one in fold_models]
    # These were made before the replicas were aligned, and every process must learn one rule.
    holdout = trained.holdout, on_first_process(trainer, lambda: trained.holdout_predictions)
    layer = calibrate(
        trained.model, parts, rule=rule, holdout=holdout, fold_models=fold_models, seed=seed
    )
    return GroupPredictor(layer, parts, titles=titles_in(ratings))


def _train_folds(training: Training, split: Split) -> list[nn.Module]:
    """A fresh model for each fold, if there are any. They wait on the CPU, to spare the device."""
    name, models = training.label, []
    for fold, part in enumerate(split.fold_parts(), 1):
        training.label = f"{name}, fold {fold} of {split.n_folds}"
        models.append(training.run_copy(part).model.cpu())
    training.label = name
    return models
