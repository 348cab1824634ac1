"""The main job: split, train, calibrate."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from scmc_torch import GroupPredictor, Ratings, Rule, calibrate
from scmc_torch._internal import Device
from scmc_torch.data import check_ratings, check_varied
from scmc_torch.errors import InputError
from scmc_torch.predicting import titles_in
from scmc_torch.rules import as_rule
from scmc_torch.splits import choose_split
from scmc_trainers.plumbing.distributed import on_first_process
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
    parts = choose_split(
        ratings,
        group_size,
        n_groups,
        split=split,
        holdout=assigned,
        holdout_kind="assigned"
        if assigned is not None and holdout_kind == "random"
        else holdout_kind,
        sampling_weights=sampling_weights,
        test_weights=test_weights,
        selection_bias=selection_bias,
        groups=groups,
        seed=seed,
    )
    if not len(parts.train):
        raise InputError("the calibration groups take every rating and leave none to train on")
    trained = training.run(parts.train)
    # These were made before the replicas were aligned, and every process must learn one rule.
    holdout = trained.holdout, on_first_process(trainer, lambda: trained.holdout_predictions)
    layer = calibrate(trained.model, parts, rule=rule, holdout=holdout, seed=seed)
    return GroupPredictor(layer, parts, titles=titles_in(ratings))
