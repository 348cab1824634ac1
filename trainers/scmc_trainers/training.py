"""Training any completer: a registered name, a LightningModule or a plain module."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn

from scmc_models.neural.variational_training import VariationalCompleter
from scmc_models.shared.base import Completer
from scmc_models.shared.solver import Solver
from scmc_torch._internal import Device, derive_seed, on_cpu, pick_device
from scmc_torch.checks import remember
from scmc_torch.completer import predict_entries, uncompiled
from scmc_torch.data import Ratings
from scmc_torch.errors import InputError, ModelError
from scmc_trainers.plumbing.callbacks import DivergenceCheck, Progress, Stopping, WorkerSetup
from scmc_trainers.plumbing.copies import copy_of_module, spare_trainer
from scmc_trainers.plumbing.data_module import RatingsDataModule, training_part
from scmc_trainers.plumbing.distributed import (
    align_replicas,
    check_same_ratings,
    forks_workers,
    shard_of,
    shared_seed,
    starts_workers,
)
from scmc_trainers.plumbing.given_modules import note_earlier_training, run_lazy_layers
from scmc_trainers.plumbing.model_choice import Options, assemble
from scmc_trainers.plumbing.plain_modules import PlainTraining
from scmc_trainers.plumbing.quiet import RandomStream, quiet
from scmc_trainers.plumbing.trainer_run import (
    CheckpointPath,
    check_checkpoint,
    check_unused,
    default_trainer,
    run_trainer,
)

__all__ = ["Trained", "Training", "pick_device", "train", "train_with_holdout"]


@dataclass(frozen=True)
class Trained:
    """A trained completer, and its errors on ratings that it had not seen.

    Attributes:
        model: In evaluation mode, on the chosen device.
        fitted_on: The ratings in the training batches.
        holdout: The validation slice. It is empty for tiny data.
        holdout_predictions: `[len(holdout)]` float64 on the CPU, made before the model absorbed
            the slice.
    """

    model: nn.Module
    fitted_on: Ratings
    holdout: Ratings
    holdout_predictions: Tensor


def _predict_holdout(model: nn.Module, holdout: Ratings) -> Tensor:
    predictions = predict_entries(model, holdout.rows, holdout.cols)
    if not predictions.isfinite().all():
        at = (~predictions.isfinite()).nonzero()[0, 0]
        raise ModelError(
            f"the trained model predicts {float(predictions[at])} for "
            f"{holdout.user_ids.name(holdout.rows[at])} and "
            f"{holdout.item_ids.name(holdout.cols[at])}; training may have diverged"
        )
    return predictions


def _home_device(device: Device, trainer: Trainer | None) -> torch.device:
    """Where the trained model is left."""
    if trainer is None or device not in (None, "auto"):
        return pick_device(device)
    if forks_workers(trainer):  # once this process has used CUDA, it can never fork again
        return torch.device("cpu")
    if device is None or starts_workers(trainer):
        return trainer.strategy.root_device
    return pick_device(device)


class Training:
    """A run whose arguments are checked and whose model is built, before the ratings are split.

    It takes the arguments of `train`, with all the ratings. Only those given to `run` reach the
    model.

    Attributes:
        seed: The seed of the run. It is the same on every process, so split with it.
        device: Where the model will be left.
    """

    def __init__(
        self,
        ratings: Any,
        model: str | nn.Module = "mf",
        *,
        seed: int | None = None,
        trainer: Trainer | None = None,
        progress: bool = True,
        device: Device = None,
        options: Options = None,
        ckpt_path: CheckpointPath = None,
    ) -> None:
        self.ratings = training_part(ratings)
        self.seed = shared_seed(trainer, seed)
        self.trainer = trainer
        self.progress = progress
        self.ckpt_path = ckpt_path
        self.is_named = isinstance(model, str)
        self.label = model if isinstance(model, str) else type(uncompiled(model)).__name__
        self.device = _home_device(device, trainer)
        if trainer is not None:
            check_unused(trainer)
        check_checkpoint(ckpt_path)
        self.model = model
        self.options = options
        self.has_run = False
        self._build()

    @on_cpu()
    @torch.inference_mode(False)
    def _build(self) -> None:
        self.stream = RandomStream(derive_seed(self.seed, "training"))
        with self.stream.active():
            self.assembly = assemble(self.ratings.shape, self.model, self.options)

    def _callbacks(self, holdout: Ratings) -> list[Callback]:
        trainer = self.trainer
        patience = self.assembly.patience
        callbacks: list[Callback] = [DivergenceCheck()]
        if trainer is None:
            callbacks.append(Stopping(holdout, patience))
            return [*callbacks, Progress(self.label)] if self.progress else callbacks
        if starts_workers(trainer):
            callbacks.append(WorkerSetup(self.stream.seed))
        if isinstance(uncompiled(self.assembly.learner), Completer):
            # The caller's Trainer says how long to train, unless it sets no limit at all.
            endless = trainer.max_epochs is None and trainer.max_steps == -1
            callbacks.append(Stopping(holdout, patience if endless else None))
        return callbacks

    def _share_out(self) -> None:
        """Tell a model that can share the ratings that every process is about to call its hook."""
        if isinstance(module := uncompiled(self.assembly.module), Solver | VariationalCompleter):
            module.shard = shard_of(self.trainer)

    def _fit(self, data: RatingsDataModule) -> None:
        learner = self.assembly.learner
        self._share_out()
        if callable(prepare := getattr(learner, "prepare", None)):
            prepare(data.fitted_on)
        run_lazy_layers(learner, data.fitted_on)
        trainer = self.trainer or default_trainer(
            learner, self.device, self.assembly.max_epochs, resume=self.ckpt_path is not None
        )
        run_trainer(trainer, learner, data, self._callbacks(data.holdout), self.ckpt_path)
        if self.trainer is None:
            uncompiled(learner).trainer = None  # which would keep every batch alive

    def _device_to_seed(self) -> torch.device | None:
        if self.trainer is None:
            return self.device
        return None if starts_workers(self.trainer) else self.trainer.strategy.root_device

    @on_cpu()
    @torch.inference_mode(False)
    def run(self, train: Any) -> Trained:
        """Train on `train`: the ratings that this run was made with, or a part of them."""
        train = training_part(train)
        if train.shape != self.ratings.shape:
            raise InputError(f"expected ratings of shape {self.ratings.shape}, got {train.shape}")
        check_same_ratings(self.trainer, train, "training ratings")
        self.has_run = True
        module = self.assembly.module
        learner = self.assembly.learner
        data = RatingsDataModule(
            train,
            batch_size=self.assembly.batch_size,
            validation_share=self.assembly.validation_share,
            seed=self.seed,
        )
        with self.stream.active(self._device_to_seed()), quiet(banners=self.trainer is not None):
            if not self.is_named:
                note_earlier_training(module, self.ratings, train)
            self._fit(data)
            result = learner.rescaled if isinstance(learner, PlainTraining) else learner
            result.to(self.device).eval().zero_grad()
            predictions = _predict_holdout(result, data.holdout)
            self._share_out()
            if callable(absorb := getattr(module, "absorb", None)):
                absorb(train)
            align_replicas(self.trainer, result)
        remember(uncompiled(module), train, from_scratch=self.is_named)
        return Trained(result.eval(), data.fitted_on, data.holdout, predictions)

    @torch.inference_mode(False)
    def run_copy(self, train: Any) -> Trained:
        """What `run` would return, from copies of the untrained model and of the Trainer.

        Call it any number of times before `run`, on which it has no effect. A copy writes no
        logs or checkpoints, and resumes from none.
        """
        if self.has_run:
            raise RuntimeError("run_copy must come before run, which trains the model in place")
        twin = copy.copy(self)
        twin.ckpt_path = None
        if isinstance(self.model, nn.Module):
            twin.model = copy_of_module(self.model)
        twin._build()
        with spare_trainer(self.trainer) as twin.trainer:
            return twin.run(train)


def train_with_holdout(ratings: Any, model: str | nn.Module = "mf", **keywords: Any) -> Trained:
    """Like `train`, but also return the validation slice and the predictions for it."""
    return Training(ratings, model, **keywords).run(ratings)


def train(
    ratings: Any,
    model: str | nn.Module = "mf",
    *,
    seed: int | None = None,
    trainer: Trainer | None = None,
    progress: bool = True,
    device: Device = None,
    options: Options = None,
    ckpt_path: CheckpointPath = None,
) -> nn.Module:
    """Train a completer, and return a module that predicts in the ratings' own units.

    Args:
        ratings: `Ratings`, or a `Split`, of which only the training part is used. Most models hold
            a slice of it out for early stopping, and take it in afterwards if they can.
        model: A registered name; a `LightningModule`, which is trained with its own loss and
            optimiser; or a plain `nn.Module`, which comes back inside `Rescaled`. A module is
            trained in place.
        seed: Makes the result repeatable. The global random state is left as it was. Without
            one, the seed of Lightning's `seed_everything` is used, if that was called.
        trainer: Your own `Trainer`. The default one writes no files and prints no banners.
        progress: Whether the default Trainer shows a bar on standard error.
        device: Where to train and to leave the model. By default it is the Trainer's device, or
            an accelerator if there is one. A Trainer that forks leaves it on the CPU.
        options: Hyperparameters of a named model. For any model also `max_epochs`, `patience`,
            `batch_size` and `validation_share`, and for a plain module `learning_rate` and
            `weight_decay`.
        ckpt_path: A Lightning checkpoint to resume from. Pass the seed of the first run too.

    Examples:
        >>> from scmc_torch import simulate
        >>> ratings = simulate(n_users=60, n_items=40, n_ratings=1000, seed=0).ratings
        >>> model = train(ratings, "als", seed=0, progress=False, device="cpu")
        >>> model(ratings.rows[:5], ratings.cols[:5]).shape
        torch.Size([5])
    """
    return train_with_holdout(
        ratings,
        model,
        seed=seed,
        trainer=trainer,
        progress=progress,
        device=device,
        options=options,
        ckpt_path=ckpt_path,
    ).model
