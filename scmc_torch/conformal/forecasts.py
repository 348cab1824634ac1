"""The completer's side of the layer: its outputs, and a watch on whether they have changed."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from scmc_torch.completer import (
    Model,
    model_tensors,
    predict_entries,
)
from scmc_torch.errors import ModelError, StaleModelError
from scmc_torch.part import Part, expect
from scmc_torch.rules import Forecast
from scmc_torch.rules.reach import predict_reach

__all__ = ["Forecaster", "as_forecast"]

_PROBE = 128


def as_forecast(rows: Tensor, cols: Tensor, outputs: Tensor) -> Forecast:
    reach = outputs[..., 1:] if outputs.shape[-1] > 1 else None
    return Forecast(rows, cols, outputs[..., 0], reach)


def model_outputs(model: Model, rows: Tensor, cols: Tensor, with_reach: bool) -> Tensor:
    """`[m, k, 1]` predictions for `[m, k]` rows, or `[m, k, 3]` with the reach below and above."""
    flat = rows.reshape(-1), cols[:, None].expand_as(rows).reshape(-1)
    outputs = predict_entries(model, *flat)[:, None]
    if with_reach:
        outputs = torch.cat([outputs, predict_reach(model, *flat, outputs[:, 0])], 1)
    return outputs.view(*rows.shape, outputs.shape[1])


def check_finite(outputs: Tensor, rows: Tensor, cols: Tensor, name: Callable[..., str]) -> None:
    if not outputs.sum().isfinite() and not outputs.isfinite().all():
        group, member, kind = (~outputs.isfinite()).nonzero()[0]
        value = float(outputs[group, member, kind])
        raise ModelError(
            f"the model's {'spread' if kind else 'prediction'} is "
            f"{'NaN' if value != value else value} for {name(rows[group, member], cols[group])}"
        )


class Forecaster(Part):
    """A completer, with the outputs that it gave for the calibration groups.

    Scores are only valid for the model that made them. A change to any of its tensors prompts a
    comparison of all those outputs. A few are compared on every call, which also catches a model
    whose state cannot be seen, such as a plain function.
    """

    def __init__(self, model: Model, rows: Tensor, cols: Tensor, outputs: Tensor, values: Tensor):
        super().__init__()
        self.model: Any = model
        self.rows, self.cols = rows, cols
        self.outputs = expect(outputs, "outputs", *rows.shape, None)
        self.with_reach = outputs.shape[2] > 1
        # Room for rounding, which differs between devices and batch sizes, and for no more.
        center = outputs[..., 0]
        self.tolerance = 2e-3 * (values - center).abs().median() + 2e-6 * center.abs().max()
        self.verified = self._versions()

    def _versions(self) -> list[tuple[int, int]]:
        tensors = model_tensors(self.model)
        return [(id(tensor), 0 if tensor.is_inference() else tensor._version) for tensor in tensors]

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        return model_outputs(self.model, rows, cols, self.with_reach)

    def calibration(self, size: int) -> Forecast:
        """The forecast for the first `size` members of each calibration group."""
        return as_forecast(self.rows[:, :size], self.cols, self.outputs[:, :size])

    def check_unchanged(self, thorough: bool = False) -> None:
        versions = self._versions()
        whole = thorough or versions != self.verified
        part = slice(None if whole else max(1, _PROBE // self.rows.shape[1]))
        change = (self(self.rows[part], self.cols[part]) - self.outputs[part]).abs().max()
        if not change <= self.tolerance:
            raise StaleModelError(
                f"the model has changed since it was calibrated, or is not repeatable (an output "
                f"moved by {float(change):.3g}); calibrate it again"
            )
        self.verified = versions
