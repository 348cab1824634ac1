"""The callbacks that watch over training."""

import copy
import math
import sys
import time
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm import tqdm

from scmc_models.shared.base import Completer, moments
from scmc_torch.completer import predict_entries
from scmc_torch.data import Ratings
from scmc_torch.errors import ModelError
from scmc_trainers.plumbing.quiet import seed_accelerator

__all__ = ["DivergenceCheck", "Progress", "Stopping", "WorkerSetup", "copy_of_state", "setting"]

MAX_LOSS_GROWTH = 1e6
"""A judgement: far beyond any spike that training recovers from."""
SECONDS_BETWEEN_LINES = 30
"""A judgement: how often a log should hear that training goes on."""
_BAR = "{desc} |{bar:20}| epoch {n:.0f} of at most {total} [{elapsed}{postfix}]"


def setting(model: object, name: str) -> Any:
    """A module's own training setting, such as `patience`, or else the default."""
    return getattr(model, name, getattr(Completer, name))


def copy_of_state(module: LightningModule) -> dict[str, Any]:
    """Tensor by tensor, since `deepcopy` refuses compressed sparse ones."""
    state = module.state_dict()
    for key, value in state.items():
        is_tensor = isinstance(value, torch.Tensor) and not torch.nn.parameter.is_lazy(value)
        state[key] = value.clone() if is_tensor else copy.deepcopy(value)
    return state


class WorkerSetup(Callback):
    """Seeds the accelerator's generator in a forked or spawned worker."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.strategy.root_device.type != "cpu":
            seed_accelerator(trainer.strategy.root_device, self.seed)


class DivergenceCheck(Callback):
    """Ends training with an error when an epoch's last loss is not finite, or has exploded."""

    def __init__(self) -> None:
        self.first: torch.Tensor | None = None
        self.last: torch.Tensor | None = None

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        loss = outputs.get("loss") if isinstance(outputs, dict) else outputs
        if isinstance(loss, torch.Tensor):  # kept on the device: reading it would stall a GPU
            self.last = loss.detach().mean()
            self.first = self.last if self.first is None else self.first

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.first is None or self.last is None:
            return
        first = float(self.first)
        last = float(self.last)
        diverged = not math.isfinite(last) or last > MAX_LOSS_GROWTH * max(abs(first), 1.0)
        if trainer.strategy.reduce_boolean_decision(diverged, all=False):
            raise ModelError(
                f"training diverged: the loss went from {first:.3g} to {last:.3g} by epoch "
                f"{trainer.current_epoch + 1}; try a lower learning rate"
            )


class Stopping(Callback):
    """Follows the validation error, to stop early and to end on the best epoch's weights.

    Args:
        holdout: The validation slice, which is predicted here unless the module logs its error.
        patience: Epochs without a gain before stopping, or `None` to leave that to the Trainer.
    """

    def __init__(self, holdout: Ratings, patience: int | None) -> None:
        self.holdout = holdout
        self.patience = patience
        self.best = math.inf
        self.to_beat = math.inf  # the error that would count as a gain
        self.waited = 0  # epochs since the last gain
        self.weights: dict[str, Any] | None = None

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("best", "to_beat", "waited", "weights")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def _error(self, trainer: Trainer, model: LightningModule) -> float:
        monitor = model.monitor if isinstance(model, Completer) else ""
        logged = trainer.callback_metrics.get(monitor)
        if logged is not None and trainer.check_val_every_n_epoch == 1:
            return float(logged)
        holdout = self.holdout
        predictions = predict_entries(model, holdout.rows, holdout.cols)
        errors = (predictions - holdout.values) / moments(holdout.values)[1]
        return trainer.strategy.broadcast(float(errors.square().mean()))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if len(self.holdout):
            error = self._error(trainer, pl_module)
            if error < self.best:
                self.best = error
                if setting(pl_module, "keep_best"):
                    self.weights = copy_of_state(pl_module)
            self.waited += 1
            if error < self.to_beat:
                self.to_beat = error - abs(error) * setting(pl_module, "min_gain")
                self.waited = 0
        if self.patience is not None:
            done = self.waited >= self.patience or setting(pl_module, "converged") is True
            trainer.should_stop |= trainer.strategy.reduce_boolean_decision(done, all=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Here and not after `fit`, since spawned workers hand back the module's state alone.
        if self.weights is not None:
            pl_module.load_state_dict(self.weights)
            self.weights = None


def _can_redraw(stream: Any) -> bool:
    """Whether a carriage return redraws the line, as in a terminal or a notebook."""
    return stream.isatty() or type(stream).__module__.startswith("ipykernel")


class Progress(Callback):
    """One bar on standard error for the whole run. A pipe or a file gets a few plain lines."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.bar: Any = None
        self.last_line = -math.inf

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if sys.stderr is not None and _can_redraw(sys.stderr):
            self.bar = tqdm(
                desc=f"Training {self.label}",
                total=trainer.max_epochs,
                initial=trainer.current_epoch,
                file=sys.stderr,
                leave=False,
                miniters=0,
                mininterval=0.2,
                bar_format=_BAR,
            )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self.bar is not None:
            done = trainer.current_epoch + (batch_idx + 1) / trainer.num_training_batches
            self.bar.update(max(0, min(done, self.bar.total) - self.bar.n - 1e-9))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        rmse = trainer.callback_metrics.get("val_rmse")
        error = "" if rmse is None else f"validation RMSE {float(rmse):.4g}"
        if self.bar is not None:
            self.bar.set_postfix_str(error, refresh=False)
        elif sys.stderr is not None and time.monotonic() > self.last_line + SECONDS_BETWEEN_LINES:
            self.last_line = time.monotonic()
            epoch = f"epoch {trainer.current_epoch + 1} of at most {trainer.max_epochs}"
            print(f"Training {self.label}: {epoch}, {error}".rstrip(", "), file=sys.stderr)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.on_train_end(trainer, pl_module)
