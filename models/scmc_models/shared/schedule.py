"""The optimiser and the learning-rate schedule of the deep completers."""

import math
from typing import Any

import torch
from torch import Tensor

from scmc_models.shared.base import Completer, check_number, check_size
from scmc_models.shared.tables import table_shapes
from scmc_torch._internal import derive_seed
from scmc_torch.data import Ratings
from scmc_torch.errors import ModelError

__all__ = ["MAX_DEPTH", "MAX_WIDTH", "ScheduledCompleter", "drop_out"]

MAX_WIDTH = 4096
MAX_DEPTH = 16
"""Limits on a network's size, far above any default, that catch a slip before it takes memory."""
MAX_STRETCH = 3
"""How many times its default length a schedule may grow to. A budget of time."""
LOOK_AHEAD = 3.2
"""After a gain at step t, the schedule lasts to LOOK_AHEAD · t and the rate holds for half that.
Just over 3, so that after a gain in the second epoch the rate holds through the third."""
FINAL_RATE = 0.02
"""The share of the learning rate that is left when the schedule ends. A judgement."""
_NO_GAIN = (0, math.inf)
"""A step, and the validation error there."""


def drop_out(units: Tensor, share: float, generator: torch.Generator | None) -> Tensor:
    """Dropout that draws from `generator`, and does nothing without one."""
    if generator is None or not share:
        return units
    kept = torch.rand(units.shape, generator=generator, device=units.device) >= share
    return units * kept / (1 - share)


class ScheduledCompleter(Completer):
    """A completer trained by AdamW, at a rate that is constant for half the run and then falls.

    Unless `epochs` is given, the validation error says when to stop: the rate is held for as long
    as that error keeps falling, within limits.

    A subclass defines `default_steps`, and takes its randomness from `batch_generator`.
    """

    validation_share = 0.05
    keep_best = False
    min_gain = 2e-3
    weight_decay = 0.0

    def __init__(
        self, n_users: int, n_items: int, epochs: int | None, learning_rate: float
    ) -> None:
        super().__init__(n_users, n_items)
        self.epochs = None if epochs is None else check_size(epochs, "epochs", 1_000_000)
        self.max_epochs = self.patience = self.epochs or self.max_epochs
        self.learning_rate = check_number(learning_rate, "learning_rate")
        self._n_fitted = 0
        self._noise_seed = 0
        self._least_steps = 0
        self._most_steps = 0
        self._last_gain = _NO_GAIN

    def default_steps(self, per_epoch: int) -> int:
        """The length of the schedule when `epochs` is not given."""
        raise NotImplementedError

    def get_config(self) -> dict[str, Any]:
        """Keyword arguments that rebuild this model, up to its `state_dict`."""
        return dict(self.hparams) | {"shapes": table_shapes(self)}

    def prepare(self, ratings: Ratings) -> None:
        super().prepare(ratings)
        self._n_fitted = len(ratings)
        self._last_gain = _NO_GAIN
        # Taken from the initial weights, which follow the caller's seed, to draw nothing here.
        self._noise_seed = abs(hash(float(sum(p.detach().sum() for p in self.parameters()))))

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and not self.prepared:
            raise ModelError(
                f"{type(self).__name__} has not seen its training ratings: use a "
                "RatingsDataModule, or call prepare(ratings) first"
            )

    def _versions(self) -> list[tuple[int, int]]:
        """What tells that a weight has changed, to a cache of results."""
        return [(id(w), 0 if w.is_inference() else w._version) for w in self.parameters()]

    def batch_generator(self, batch_idx: int) -> torch.Generator:
        """Keyed by batch, so that a resumed run draws the noise of an uninterrupted one."""
        key = f"{self.current_epoch} {batch_idx} {self.global_rank}"
        return torch.Generator(self.device).manual_seed(derive_seed(self._noise_seed, key))

    @property
    def _steps(self) -> int:
        """The length of the schedule, as it stands."""
        wanted = max(self._least_steps, int(LOOK_AHEAD * self._last_gain[0]))
        return min(wanted, self._most_steps)

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        error = self.trainer.callback_metrics.get("val_loss")
        holding = 0 < 2 * self.global_step <= self._steps
        if holding and error is not None and error < self._last_gain[1] * (1 - self.min_gain):
            self._last_gain = self.global_step, float(error)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["last_gain"] = self._last_gain

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._last_gain = checkpoint.get("last_gain", _NO_GAIN)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.converged = self.global_step >= self._steps

    def parameter_groups(self) -> list[dict[str, Any]]:
        """The optimiser's groups of parameters."""
        return [{"params": [weights for weights in self.parameters() if weights.requires_grad]}]

    def configure_optimizers(self) -> Any:
        trainer = self.trainer
        limit = trainer.estimated_stepping_batches  # which also counts the batches of an epoch
        if math.isinf(trainer.num_training_batches):
            trainer.fit_loop.setup_data()
        batches = min(trainer.num_training_batches, self._n_fitted)
        per_epoch = max(1, math.ceil(batches / trainer.accumulate_grad_batches))
        least = self.epochs * per_epoch if self.epochs else self.default_steps(per_epoch)
        most = least if self.epochs else MAX_STRETCH * least
        self._least_steps = least
        self._most_steps = int(min(most, limit) if limit > 0 else most)
        # The fused kernel cannot clip gradients under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and not trainer.gradient_clip_val
        optimizer = torch.optim.AdamW(
            self.parameter_groups(),
            self.learning_rate,
            betas=(0.9, 0.99),
            weight_decay=self.weight_decay,
            fused=fused or None,
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1.0, max(FINAL_RATE, 2 * (1 - step / self._steps)))
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]
