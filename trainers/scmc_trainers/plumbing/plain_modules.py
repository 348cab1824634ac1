"""Training a plain `nn.Module`, which brings no loss and no optimiser."""

from typing import Any

import torch
from torch import Tensor, nn

from scmc_models.shared.base import Batch, Completer, check_number
from scmc_torch._internal import as_tensor, checked_indices, noise_edge
from scmc_torch.completer import Rescaled, as_column, model_device, predict_entries
from scmc_torch.data import Ratings, in_blocks, spaced
from scmc_torch.errors import ModelError
from scmc_torch.registry import one_line

__all__ = ["PlainTraining"]

PROBE = 4096
"""A judgement: enough outputs to tell what units a module answers in."""
_DWARFING = 1000
"""A judgement: outputs so many times as large as the ratings are not in the ratings' units."""


def _choose_units(outputs: Tensor, values: Tensor, mean: float, std: float) -> tuple[float, float]:
    """The `(shift, spread)` to apply to a module, judged by its outputs before training."""
    centre = float(outputs.mean())
    width = float(outputs.std(correction=0))
    if float(((outputs - values) / std).square().mean()) < 0.9:
        return 0.0, 1.0  # it has been trained before
    if abs(centre - mean) >= abs(centre) or abs(centre) < width / 4:
        return mean, std
    if abs(centre) > _DWARFING * (abs(mean) + std):
        return mean - std * centre, std
    # It adds the mean itself, or squashes its output into the scale. Stretch it about the mean
    # only if steps of ordinary size would take too long to cover the ratings' spread.
    return (mean - std * centre, std) if std > 10 and width < std / 50 else (0.0, 1.0)


def _units_of_levels(levels: Any, ratings: Ratings) -> tuple[float, float] | None:
    """The `(shift, spread)` that put a classifier's levels on the ratings' own, if any do."""
    levels = as_tensor(levels, "levels").cpu().double()
    blocks = in_blocks(ratings, "values")
    if all(levels.min() <= values.min() and values.max() <= levels.max() for (values,) in blocks):
        return 0.0, 1.0
    if ratings.levels is None or len(ratings.levels) != len(levels):
        return None
    spread = float((ratings.levels[-1] - ratings.levels[0]) / (levels[-1] - levels[0]))
    return float(ratings.levels[0] - spread * levels[0]), spread


class PlainTraining(Completer):
    """Fits a module by Adam on the squared error, and halves the rate when progress stalls.

    A module with `levels` and `predict_probabilities` has their log loss added.

    Args:
        module: Any module with `forward(rows, cols)` that returns `[n]` or `[n, 1]`.
        learning_rate: Adam's initial rate.
        weight_decay: The λ in a penalty λ s ‖table‖² on each table with a row for each user, each
            item or both, where s is the largest singular value that noise as large as the
            training errors would have. It therefore fades on clean data.
    """

    patience = 8

    def __init__(
        self,
        module: nn.Module,
        shape: tuple[int, int],
        learning_rate: float = 2e-2,
        weight_decay: float = 0.6,
    ) -> None:
        super().__init__(*shape)
        self.learning_rate = check_number(learning_rate, "learning_rate")
        self.weight_decay = check_number(weight_decay, "weight_decay", zero=True)
        self.rescaled = module if isinstance(module, Rescaled) else Rescaled(module)
        self.keeps_units = isinstance(module, Rescaled) or hasattr(module, "in_rating_units")
        if not any(parameter.requires_grad for parameter in module.parameters()):
            raise ModelError(
                f"{type(module).__name__} has no parameters to train; "
                "pass a finished model to conformalize or calibrate instead"
            )
        if any(parameter.dtype == torch.float16 for parameter in module.parameters()):
            raise ModelError(
                f"{type(module).__name__} has float16 parameters, in which Adam's steps overflow; "
                "keep them in float32 and pass a Trainer with precision='16-mixed'"
            )

    def prepare(self, ratings: Ratings) -> None:
        super().prepare(ratings)
        module = self.rescaled.module
        if callable(prepare := getattr(module, "prepare", None)):
            prepare(ratings)
        edge = noise_edge(ratings.user_counts.double(), ratings.item_counts.double())
        self.decay = 2 * self.weight_decay * edge / len(ratings)
        rows, cols, values = spaced(ratings, max(1, len(ratings) // PROBE))
        last_row, last_col = (rows.new_full((2,), size - 1) for size in ratings.shape)
        try:
            with checked_indices(model_device(module)):
                outputs = predict_entries(module, rows, cols)
                predict_entries(module, last_row, last_col)
        except (IndexError, TypeError, NotImplementedError) as error:
            raise ModelError(
                f"{type(module).__name__} needs a forward(rows, cols) that takes the indices of "
                f"{self.n_users:,} users and {self.n_items:,} items, but gave {one_line(error)}"
            ) from error
        if not self.keeps_units and outputs.isfinite().all():
            units = _choose_units(outputs, values, self.shift, self.spread)
            if hasattr(self.rescaled, "levels"):
                units = _units_of_levels(module.levels, ratings) or units
            self.rescaled.set_units(*units)

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        return as_column(self.rescaled(rows, cols), len(rows))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = super().training_step(batch, batch_idx)
        # The mean over processes, whose weights would otherwise decay apart.
        self.noise = self.trainer.strategy.reduce(loss.detach().clamp(max=1).sqrt())
        return loss + self._log_loss(batch) if hasattr(self.rescaled, "levels") else loss

    def _log_loss(self, batch: Batch) -> Tensor:
        """A classifier's own loss. The squared error alone would leave its spread untrained."""
        rows, cols, values = batch
        nearest_level = (values[:, None] - self.rescaled.levels).abs().argmin(1, keepdim=True)
        chances = self.rescaled.predict_probabilities(rows, cols).gather(1, nearest_level)
        return -chances.clamp(min=1e-12).log().mean()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        rate = self.decay * self.noise
        table_lengths = self.n_users, self.n_items, self.n_users + self.n_items
        for parameter in self.parameters():
            if parameter.grad is None:
                continue
            if parameter.grad.is_sparse:  # Adam refuses sparse gradients
                parameter.grad = parameter.grad.to_dense()
            if parameter.ndim and len(parameter) in table_lengths:
                parameter.grad.addcmul_(parameter.detach(), rate.to(parameter.dtype))

    def configure_optimizers(self) -> Any:
        # A short memory, or the huge first gradients of N(0, 1) embeddings would damp later steps.
        optimizer = torch.optim.Adam(self.parameters(), lr=self.learning_rate, betas=(0.9, 0.95))
        halving = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=2)
        scheduler = {"scheduler": halving, "monitor": "val_loss", "strict": False}
        return {"optimizer": optimizer, "lr_scheduler": scheduler}
