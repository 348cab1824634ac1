"""The completer's side of the layer: its outputs, and a watch on whether they have changed."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch._internal.caching import BOOKKEEPING
from scmc_torch._internal.precision import typical_size
from scmc_torch.completer import CHUNK, Model, model_tensors, predict_entries
from scmc_torch.errors import ModelError, StaleModelError
from scmc_torch.rules import Forecast, Rule

__all__ = ["Forecaster", "as_forecast"]

_PROBE = 128
"""The calibration entries that a query predicts again. So few cost no more than one."""
_RIDES_ALONG = 512
"""Up to so many entries, the cost of calling the model matters more than that of predicting."""

Namer = Callable[[Tensor, Tensor], str]


def as_forecast(rows: Tensor, cols: Tensor, outputs: Tensor) -> Forecast:
    reach = outputs[..., 1:] if outputs.shape[-1] > 1 else None
    return Forecast(rows, cols, outputs[..., 0], reach)


def _entry_outputs(model: Model, rule: Rule, rows: Tensor, cols: Tensor) -> Tensor:
    """`[n]` predictions, or `[n, 1 + d]` with what else the rule asks for."""
    # A model may keep what it computes, and train on it later.
    with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
        center = predict_entries(model, rows, cols)
        further = rule.ask(model, rows, cols, center)
    return center if further is None else torch.cat([center[:, None], further], 1)


def model_outputs(model: Model, rule: Rule, rows: Tensor, cols: Tensor) -> Tensor:
    """`[m, k, 1 + d]` for `[m, k]` rows: the predictions, and what else the rule asks for."""
    count, size = rows.shape
    step = max(1, CHUNK // size)
    if count > step:
        parts = zip(rows.split(step), cols.split(step), strict=True)
        return torch.cat([model_outputs(model, rule, *part) for part in parts])
    outputs = _entry_outputs(model, rule, rows.reshape(-1), cols.repeat_interleave(size))
    return outputs.view(count, size, 1 if outputs.ndim == 1 else outputs.shape[1])


def check_finite(outputs: Tensor, rows: Tensor, cols: Tensor, name: Namer) -> None:
    if not outputs.isfinite().all():
        group, member, kind = (~outputs.isfinite()).nonzero()[0]
        value = float(outputs[group, member, kind])
        raise ModelError(
            f"the model's {'spread or distribution' if kind else 'prediction'} is "
            f"{'NaN' if value != value else value} for {name(rows[group, member], cols[group])}"
        )


def _rounding(model: Model, center: Tensor, values: Tensor) -> Tensor:
    """How far rounding may move an output, since it differs between devices and batch sizes."""
    dtypes = {tensor.dtype for tensor in model_tensors(model) if tensor.is_floating_point()}
    inner_precision = max([2e-6, *(2 * torch.finfo(dtype).eps for dtype in dtypes)])
    output_precision = 1e-14 if (center.float() != center).any() else 3e-7
    if inner_precision > 2e-6:  # half precision rounds the output too
        output_precision = inner_precision
    typical_error = (values - center).abs().median()
    span = center.max() - center.min()
    return 2e-3 * typical_error + inner_precision * span + output_precision * center.abs().max()


class Forecaster(BufferModule):
    """A completer, with the outputs that it gave for the calibration groups.

    Scores are only valid for the model that made them. All those outputs are compared again after
    a change to any of its tensors. Otherwise a few are, in rotation, since a write through `.data`
    or a change inside a plain function leaves no other trace.

    Attributes:
        typical_size: That of the calibration ratings. It says how far rounding can move a rating.
    """

    rule: Rule
    typical_size = 1.0

    def __init__(
        self,
        model: Model,
        rule: Rule,
        rows: Tensor,
        cols: Tensor,
        outputs: Tensor,
        values: Tensor,
        name: Namer,
    ) -> None:
        super().__init__()
        self.model: Any = model
        vars(self)["rule"] = rule  # not as a submodule: the layer owns it
        self.name = name
        self.rows = rows
        self.cols = cols
        self.outputs = expect(outputs, "outputs", *rows.shape, None)
        self.typical_size = typical_size(values)
        rounding = _rounding(model, outputs[..., 0], values)
        # Chances are not in the ratings' units, and round like numbers near 1.
        further = rounding if rule.uses_reach else rounding / values.std(correction=0) + 1e-3
        self.tolerance = torch.cat([rounding[None], further.expand(outputs.shape[2] - 1)]).clamp(
            min=1e-300
        )
        # Each probe is every so-many-th group. All are equally long, since a model's rounding
        # depends on the size of its batch.
        stride = -(-len(rows) // max(_PROBE // rows.shape[1], 1))
        steps = torch.arange(0, len(rows), stride, device=rows.device)
        probed = (torch.arange(stride, device=rows.device)[:, None] + steps) % len(rows)
        self.probe_rows = rows[probed].flatten(1)
        self.probe_cols = cols[probed].repeat_interleave(rows.shape[1], 1)
        self.probe_outputs = outputs[probed].flatten(1, 2).squeeze(2)
        self.watch = _Watch(self._versions())

    def _versions(self) -> list[int]:
        """What tells the model's tensors apart, and counts the writes to each."""
        versions: list[int] = []
        for tensor in model_tensors(self.model):
            try:
                versions += id(tensor), tensor._version
            except RuntimeError:  # a tensor that was made in inference mode counts no writes
                versions += id(tensor), 0
        return versions

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        return model_outputs(self.model, self.rule, rows, cols)

    def forecast(self, rows: Tensor, cols: Tensor, asked: int | None = None) -> Forecast:
        """The forecast for `[m, k]` rows. It refuses a NaN.

        Given how many groups are `asked` about in all, it also does `check_unchanged`, in the same
        call of the model if they are few.
        """
        count, size = rows.shape
        is_small = asked is not None and max(asked, count * size) <= _RIDES_ALONG
        if not is_small or self._versions() != self.watch.verified:
            if asked is not None:
                self.check_unchanged(asked=asked)
            outputs = self.forward(rows, cols)
        else:
            turn = (self.rows.shape[0] - self.watch.next_probe()) % self.probe_rows.shape[0]
            expected = self.probe_outputs[turn]
            # Member by member, which is how the rules read them.
            all_rows = torch.cat([rows.T.reshape(-1), self.probe_rows[turn]])
            all_cols = torch.cat([cols] * size + [self.probe_cols[turn]])
            outputs = _entry_outputs(self.model, self.rule, all_rows, all_cols)
            outputs, probed = outputs.split_with_sizes([count * size, expected.shape[0]])
            if not torch.equal(probed, expected):
                self._compare(probed, expected)
            outputs = outputs.view(size, count, self.outputs.shape[2]).transpose(0, 1)
        if not math.isfinite(outputs.sum()):
            check_finite(outputs, rows, cols, self.name)
        return as_forecast(rows, cols, outputs)

    def calibration(self, size: int) -> Forecast:
        """The forecast for the first `size` members of each calibration group."""
        return as_forecast(self.rows[:, :size], self.cols, self.outputs[:, :size])

    def check_unchanged(self, thorough: bool = False, asked: int = 0) -> None:
        """Compare calibration outputs: all of them, or a share that suits `asked` groups."""
        versions = self._versions()
        n_groups = len(self.rows)
        stride = -(-n_groups // max(_PROBE // self.rows.shape[1], asked // 8, 1))
        stride = stride if versions == self.watch.verified and not thorough else 1
        part = slice((n_groups - self.watch.next_probe()) % stride, None, stride)
        self._compare(self.forward(self.rows[part], self.cols[part]), self.outputs[part])
        if stride == 1:
            self.watch.note(versions)

    def _compare(self, found: Tensor, expected: Tensor) -> None:
        change = found.sub(expected).abs_().div_(self.tolerance)
        if not float(change.max()) <= 1:
            self.watch.note(None)  # so that the next probe cannot miss what this one found
            moved = float(change.mul_(self.tolerance).max())
            raise StaleModelError(
                f"the model has changed since it was calibrated, or is not repeatable (an output "
                f"moved by {moved:.3g}); calibrate it again"
            )


class _Watch:
    """The versions of the model's tensors when all outputs last agreed, and the probes since."""

    def __init__(self, verified: list[int] | None) -> None:
        self.verified = verified
        self.probes = 0

    def next_probe(self) -> int:
        """A new number for each probe, so that all the groups get a turn."""
        with BOOKKEEPING:
            self.probes += 1
            return self.probes

    def note(self, verified: list[int] | None) -> None:
        with BOOKKEEPING:
            self.verified = verified
