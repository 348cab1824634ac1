"""The base class of the built-in completers, which plug-ins may use too."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.parallel import DistributedDataParallel

from scmc_torch._internal import check_count, has_float64, needs_double, quote
from scmc_torch.completer import as_column
from scmc_torch.data import Ratings, in_blocks
from scmc_torch.errors import InputError, ModelError

__all__ = ["Batch", "Completer", "check_number", "check_size", "moments"]

Batch = tuple[Tensor, Tensor, Tensor]
"""`(rows, cols, values)`, each `[n]`."""


def check_size(value: Any, name: str, most: int, least: int = 1) -> int:
    """A whole-number hyperparameter between `least` and `most`."""
    if check_count(value, name, least) > most:
        raise InputError(f"{name} must be at most {most:,}, got {quote(value)}")
    return int(value)


def check_number(value: Any, name: str, *, zero: bool = False, below: float = math.inf) -> float:
    """A real hyperparameter above 0, or from 0 if `zero`, and less than `below`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 0 <= value < below or (value == 0 and not zero):
        wanted = "at least 0" if zero else "above 0"
        wanted += f" and below {below:g}" if below < math.inf else ""
        raise InputError(f"{name} must be a finite number {wanted}, got {quote(value)}")
    return float(value)


def moments(values: Tensor | Ratings) -> tuple[float, float]:
    """The mean and standard deviation. Constant values get a small positive deviation."""
    summaries = []
    for (block,) in in_blocks(values, "values") if isinstance(values, Ratings) else [(values,)]:
        size = float(block.abs().max())  # divided by it, squares neither overflow nor vanish
        spread, mean = map(float, torch.std_mean(block / (size or 1.0), correction=0))
        summaries.append((len(block) / len(values), size, mean, spread))
    shares, sizes, means, spreads = np.array(summaries).T
    size = float(sizes.max()) or 1.0
    means, spreads = means * (sizes / size), spreads * (sizes / size)
    mean = float(means[0] + shares @ (means - means[0]))
    spread = math.sqrt(shares @ (spreads**2 + (means - mean) ** 2))
    return mean * size, (spread if spread > 1e-14 else 1e-2) * size


def _ends(ratings: Ratings) -> tuple[float, float]:
    """What to clip predictions to. An end that float32 cannot hold is left open."""
    low, high = ratings.scale or (-math.inf, math.inf)
    largest = torch.finfo(torch.float32).max
    return low if abs(low) < largest else -math.inf, high if abs(high) < largest else math.inf


class Completer(LightningModule):
    """A completer that learns standardised ratings and answers in the ratings' own units.

    A subclass is built as `cls(n_users, n_items, **hyperparameters)`, calls
    `save_hyperparameters()` and defines `score`. Then

        forward(rows, cols) = shift + spread * score(rows, cols),

    clipped in evaluation mode to the scale of the training ratings. By default it is trained by
    AdamW on the squared error of `score`, and logs `train_loss`, `val_loss` (both on the
    standardised scale) and `val_rmse` (in the ratings' units).

    Attributes:
        validation_share: The share of the training ratings that is held out.
        batch_size: Ratings in a batch; `None` for all of them and `"auto"` to suit their number.
        max_epochs: Where the default Trainer stops at the latest.
        patience: Epochs without a gain in validation error after which it stops.
        min_gain: The relative fall in mean squared validation error that counts as a gain.
        keep_best: Whether training ends on the weights of the best epoch.
        converged: Set it to stop the default Trainer after this epoch.
        monitor: The logged validation error, which spares a second pass over the held-out slice.
        mixed_precision: Whether the default Trainer uses bfloat16 on a GPU that has it.
    """

    validation_share: float = 0.1
    batch_size: int | str | None = "auto"
    max_epochs: int = 100
    patience: int = 5
    min_gain: float = 1e-4
    keep_best: bool = True
    converged: bool = False
    monitor: str = "val_loss"
    mixed_precision: bool = False
    learning_rate: float = 1e-2
    weight_decay: float = 1e-2

    def __init__(self, n_users: int, n_items: int) -> None:
        super().__init__()
        self.n_users = check_count(n_users, "n_users")
        self.n_items = check_count(n_items, "n_items")
        self.shift = 0.0
        self.spread = 1.0
        self.low, self.high = -math.inf, math.inf
        self.prepared = False

    # The units are extra state, not buffers, so that they stay exact whatever the module is cast
    # to, and do not stop it from moving to a device without float64.
    def get_extra_state(self) -> Tensor:
        units = [self.shift, self.spread, self.low, self.high]
        return torch.tensor(units, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.shift, self.spread, self.low, self.high = state.tolist()

    def prepare(self, ratings: Ratings) -> None:
        """Called before training with the ratings to fit, without the validation slice."""
        if ratings.shape != (self.n_users, self.n_items):
            raise ModelError(
                f"the model was built for {self.n_users:,} × {self.n_items:,} ratings, "
                f"but these are {ratings.shape[0]:,} × {ratings.shape[1]:,}"
            )
        self.shift, self.spread = moments(ratings)
        self.low, self.high = _ends(ratings)
        self.prepared = True
        self.converged = False

    def absorb(self, ratings: Ratings) -> None:
        """Called after training with all training ratings, the validation slice included."""
        self.low, self.high = _ends(ratings)

    def score(self, rows: Tensor, cols: Tensor) -> Tensor:
        """`[n]` predictions of the standardised ratings."""
        raise NotImplementedError(f"{type(self).__name__} must define score or forward")

    def standardise(self, values: Tensor) -> Tensor:
        """`(values - shift) / spread`, in the dtype of `values`."""
        return (values - self.shift) / self.spread

    def to_units(self, scores: Tensor) -> Tensor:
        """`shift + spread * scores` in float32 or wider, clipped in evaluation mode."""
        if needs_double(self.shift, self.spread) and has_float64(scores.device):
            scores = scores.double()
        elif scores.element_size() < 4:
            scores = scores.float()
        values = scores * self.spread + self.shift
        return values if self.training else values.clamp(self.low, self.high)

    def factors_in_units(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """From factors whose product is a score, new ones whose product is the unclipped rating."""
        # The precision that `to_units` answers in.
        wide = needs_double(self.shift, self.spread) and has_float64(left.device)
        dtype = torch.promote_types(left.dtype, torch.float64 if wide else torch.float32)
        left = pad(left.detach().to(dtype) * self.spread, (0, 1), value=self.shift)
        return left, pad(right.detach().to(dtype), (0, 1), value=1.0)

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        """`[n]` predicted ratings for `[n]` user and item indices."""
        return self.to_units(self.score(rows, cols))

    def squared_error(self, batch: Batch) -> Tensor:
        """The mean squared error of a batch, on the standardised scale."""
        rows, cols, values = batch
        errors = (as_column(self(rows, cols), len(rows)) - values) / self.spread
        return errors.square().mean()

    def setup(self, stage: str) -> None:
        # So that `trainer.fit(model, RatingsDataModule(...))` works without our `train`.
        ratings = getattr(getattr(self.trainer, "datamodule", None), "fitted_on", None)
        if stage == "fit" and not self.prepared and ratings is not None:
            self.prepare(ratings)

    def on_fit_start(self) -> None:
        # DDP sends every buffer at every step, and a part's `static_buffers` need that only once.
        # It has just done so, which `_ddp_params_and_buffers_to_ignore` would have prevented.
        if isinstance(wrapper := self.trainer.strategy.model, DistributedDataParallel):
            wrapper.parameters_to_ignore.update(
                f"{path}.{name}".removeprefix(".")
                for path, part in wrapper.module.named_modules()
                for name in getattr(part, "static_buffers", ())
            )
            wrapper._assign_modules_buffers()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self.squared_error(batch)
        self._log_training(loss, len(batch[0]))
        return loss

    def _log_training(self, loss: Tensor, batch_size: int) -> None:
        # Logging takes an eighth of a small fit, and our default Trainer has no use for each step.
        if getattr(self._trainer, "logs_each_step", True) or self.trainer.is_last_batch:
            self.log("train_loss", loss, batch_size=batch_size)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("val_loss", self.squared_error(batch), batch_size=len(batch[0]), sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        loss = self.trainer.callback_metrics.get("val_loss")
        if loss is not None:
            self.log("val_rmse", loss.sqrt() * self.spread, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(
            self.parameters(), lr=self.learning_rate, weight_decay=self.weight_decay
        )
