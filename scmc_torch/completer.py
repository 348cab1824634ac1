"""Calling a completer: any function from `(rows, cols)` to ratings."""

import copy
import inspect
import threading
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import UninitializedBuffer, UninitializedParameter

from scmc_torch._internal.checks import as_tensor
from scmc_torch._internal.precision import dtype_for_units, is_reduced, switch_to_full
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import ModelError

__all__ = ["Rescaled", "predict_entries"]

Model = Callable[[Tensor, Tensor], Any]

CHUNK = 1 << 16
"""A budget: the entries in one call of a model, whose activations may be wide."""
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")

_ABSENT = {type(None), UninitializedParameter, UninitializedBuffer}
_IS_TRAINING = attrgetter("training")
_mode_lock = threading.RLock()
_open_blocks: dict[int, int] = {}
"""By the `id` of each module that `evaluating` took out of training mode: its open blocks."""
_process = SimpleNamespace(n_blocks=0, restore_precision=None)
"""All the open blocks, and how to put back the precision that the first of them changed."""


def owner(model: Model) -> nn.Module | None:
    """The module behind a completer, which may be a bound method such as `net.predict`."""
    if isinstance(model, nn.Module):
        return model
    module = getattr(model, "__self__", None)
    return module if isinstance(module, nn.Module) else None


def uncompiled(model: Any) -> Any:
    """The module that was given to `torch.compile`, or else the model itself."""
    return getattr(model, "_orig_mod", model)


def accepts(function: Callable[..., Any], n_arguments: int) -> bool:
    """Whether a function's signature allows so many arguments. One without a signature may."""
    try:
        inspect.signature(function).bind(*range(n_arguments))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def model_parts(model: Model) -> list[nn.Module]:
    """The module and all those inside it. Every query asks, and `modules()` is much slower."""
    module = model if isinstance(model, nn.Module) else owner(model)
    parts = [] if module is None else [module]
    seen = {id(module), id(None)}
    for part in parts:  # the list grows as it is walked
        for child in part._modules.values():
            if id(child) not in seen:
                seen.add(id(child))
                parts.append(child)  # type: ignore[arg-type]
    return parts


def model_tensors(model: Model) -> list[Tensor]:
    """The parameters and then the buffers, less those of lazy layers that have not yet run."""
    parts, found = model_parts(model), []
    for kind in ("_parameters", "_buffers"):
        for part in parts:
            for tensor in getattr(part, kind).values():
                if type(tensor) not in _ABSENT:
                    found.append(tensor)
    return found


def model_device(model: Model, parts: list[nn.Module] | None = None) -> torch.device | None:
    """Where a module's tensors are, or `None` for a completer that has none.

    Args:
        parts: Its `model_parts`, if the caller has them.
    """
    parts = model_parts(model) if parts is None else parts
    for kind in ("_parameters", "_buffers"):
        for part in parts:
            for tensor in getattr(part, kind).values():
                if type(tensor) not in _ABSENT:
                    return tensor.device
    return None


def _borrow_from_training(parts: list[nn.Module]) -> list[nn.Module]:
    """Put a model's parts in evaluation mode, and return those that must go back to training."""
    # A part that another thread has switched looks like one in evaluation mode, but is not.
    borrowed = [part for part in parts if part.training or id(part) in _open_blocks]
    if any(part.training for part in borrowed):
        parts[0].eval()
    for part in borrowed:
        _open_blocks[id(part)] = _open_blocks.get(id(part), 0) + 1
    return borrowed


def _return_to_training(borrowed: list[nn.Module]) -> None:
    for part in borrowed:
        _open_blocks[id(part)] -= 1
        if not _open_blocks[id(part)]:
            del _open_blocks[id(part)]
            part.training = True


@dataclass
class evaluating:  # a generator's context manager would cost as much as a small model's call
    """Switch off gradients, autocast, TF32, dropout and batch statistics, then restore them.

    With any of the last four, predictions would not be those that were calibrated. Threads may
    share the model, and they all share TF32: each is restored once the last of them has left the
    block. With no model, the block guards arithmetic on what a model has already given.
    """

    model: Model | None = None

    def __enter__(self) -> list[nn.Module]:
        """Enter the block, and give the `model_parts`."""
        parts = [] if self.model is None else model_parts(self.model)
        with _mode_lock:
            is_switched = _open_blocks or any(map(_IS_TRAINING, parts))
            self.borrowed = _borrow_from_training(parts) if is_switched else []
            if _process.restore_precision is None and is_reduced():
                _process.restore_precision = switch_to_full()
            _process.n_blocks += 1
        self.had_gradients = torch.is_grad_enabled()
        if self.had_gradients:
            torch.set_grad_enabled(False)
        self.had_autocast = list(filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES))
        for kind in self.had_autocast:
            torch.set_autocast_enabled(kind, False)
        return parts

    def __exit__(self, *error: object) -> None:
        for kind in self.had_autocast:
            torch.set_autocast_enabled(kind, True)
        if self.had_gradients:
            torch.set_grad_enabled(True)
        with _mode_lock:
            _process.n_blocks -= 1
            if _process.restore_precision is not None and not _process.n_blocks:
                _process.restore_precision()
                _process.restore_precision = None
            if self.borrowed:
                _return_to_training(self.borrowed)


def as_column(output: Any, n: int, what: str = "the model") -> Tensor:
    """An output of shape `[n]` or `[n, 1]` as `[n]`. Nothing is ever broadcast."""
    if isinstance(output, dict | tuple) or output is None:
        raise ModelError(f"{what} must return one tensor, got {type(output).__name__}")
    tensor = output if isinstance(output, Tensor) else as_tensor(output, f"the output of {what}")
    if tensor.shape not in ((n,), (n, 1)) and (n, tensor.ndim) != (1, 0):
        raise ModelError(
            f"{what} must return shape [{n}] or [{n}, 1] for {n} entries, got {list(tensor.shape)}"
        )
    return tensor if tensor.ndim == 1 else tensor.reshape(n)


def call_on_entries(function: Model, rows: Tensor, cols: Tensor) -> Any:
    """`function(rows, cols)`, except that a single entry is asked about twice.

    A model's own `.squeeze()` would drop the dimension of a batch of one.
    """
    if rows.shape != (1,):
        return function(rows, cols)
    output = function(rows.repeat(2), cols.repeat(2))
    is_batch = isinstance(output, list) or getattr(output, "ndim", 0) > 0
    return output[:1] if is_batch and len(output) == 2 else output


def predict_entries(model: Model, rows: Tensor, cols: Tensor, what: str = "the model") -> Tensor:
    """`[n]` float64 predictions on the device of `rows`, made in chunks and in evaluation mode.

    Examples:
        >>> predict_entries(lambda rows, cols: rows + cols, torch.arange(3), torch.arange(3))
        tensor([0., 2., 4.], dtype=torch.float64)
    """
    n_entries, home = rows.shape[0], rows.device
    with evaluating(model) as parts:
        if not 0 < n_entries <= CHUNK:
            predictions = rows.new_empty(n_entries, dtype=torch.float64)
            for start in range(0, n_entries, CHUNK):
                chunk = slice(start, start + CHUNK)
                predictions[chunk] = predict_entries(model, rows[chunk], cols[chunk], what)
            return predictions
        device = model_device(model, parts) or home
        if device != home:
            rows, cols = rows.to(device), cols.to(device)
        output = as_column(call_on_entries(model, rows, cols), n_entries, what)
        # Moved before it is widened, since the model's device may have no float64.
        return (output if output.device == home else output.to(home)).to(torch.float64, copy=True)


def _standardised(ratings: Ratings, shift: float, spread: float) -> Ratings:
    """The same entries, ids and features, with `(value - shift) / spread` for each value."""
    result = copy.copy(ratings)
    vars(result).pop("levels", None)
    result.values = (ratings.values - shift) / spread
    if ratings.scale is None:
        result._scale = None
    else:
        low, high = ratings.scale
        result._scale = (low - shift) / spread, (high - shift) / spread
    return result


class Rescaled(nn.Module):
    """A module that was trained on standardised ratings, answering in the original units.

    It predicts `shift + spread * module(rows, cols)`. It has each of these hooks, in the original
    units too, if the module does: `predict_spread`, `predict_quantiles`, `levels`,
    `predict_probabilities`, `predict_factors` and `fold_in`.

    Examples:
        >>> class Difference(nn.Module):
        ...     def forward(self, rows, cols):
        ...         return rows - cols
        >>> Rescaled(Difference(), shift=3, spread=0.5)(torch.tensor([0, 2]), torch.tensor([1, 0]))
        tensor([2.5000, 4.0000])
    """

    shift: Tensor
    spread: Tensor
    static_buffers = ("shift", "spread")

    def __init__(self, module: nn.Module, shift: float = 0.0, spread: float = 1.0) -> None:
        super().__init__()
        self.module = module
        self.set_units(shift, spread)

    def set_units(self, shift: float, spread: float) -> None:
        """Take another shift and spread, in a precision that does not blur the ratings."""
        device, dtype = model_device(self.module), dtype_for_units(shift, abs(spread))
        self.register_buffer("shift", torch.tensor(float(shift), device=device, dtype=dtype))
        self.register_buffer("spread", torch.tensor(float(spread), device=device, dtype=dtype))

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        output = call_on_entries(self.module, rows, cols)
        return self._to_units(as_column(output, len(rows)))

    def _stretch(self, output: Tensor) -> Tensor:
        # Half precision, as under autocast, would round ratings in the thousands to tens.
        wide = torch.promote_types(self.shift.dtype, torch.float32)
        return output.to(torch.promote_types(output.dtype, wide)) * self.spread

    def _to_units(self, output: Tensor) -> Tensor:
        return self._stretch(output) + self.shift

    # If the module lacks a hook, the AttributeError makes the wrapper lack it too.
    def _hook(self, name: str) -> Any:
        hook = getattr(self.module, name)
        if hook is None:
            raise AttributeError(name)
        return hook

    @property
    def predict_spread(self) -> Model:
        hook = self._hook("predict_spread")
        return lambda rows, cols: self._stretch(call_on_entries(hook, rows, cols))

    @property
    def predict_quantiles(self) -> Model:
        hook = self._hook("predict_quantiles")
        return lambda rows, cols: self._to_units(call_on_entries(hook, rows, cols))

    @property
    def predict_probabilities(self) -> Model:
        hook = self._hook("predict_probabilities")
        return lambda rows, cols: call_on_entries(hook, rows, cols)

    @property
    def levels(self) -> Tensor:
        self._hook("predict_probabilities")  # without it, `levels` may mean anything
        return self._to_units(torch.as_tensor(self._hook("levels"), device=self.shift.device))

    @property
    def predict_factors(self) -> Callable[[], tuple[Tensor, Tensor]]:
        hook = self._hook("predict_factors")

        def predict_factors() -> tuple[Tensor, Tensor]:
            left, right = hook()
            left = self._stretch(left)
            right = right.to(left.dtype)
            # One more factor carries the shift.
            shifts = self.shift.to(left.dtype).expand(len(left), 1)
            ones = right.new_ones(len(right), 1)
            return torch.cat([left, shifts], 1), torch.cat([right, ones], 1)

        return predict_factors

    @property
    def fold_in(self) -> Callable[[Ratings, Tensor, Tensor], "Rescaled"]:
        hook = self._hook("fold_in")

        def fold_in(ratings: Ratings, rows: Tensor, cols: Tensor) -> Rescaled:
            standardised = _standardised(ratings, float(self.shift), float(self.spread))
            result = Rescaled(hook(standardised, rows, cols))
            result.shift = self.shift.clone()
            result.spread = self.spread.clone()
            return result.train(self.training)

        return fold_in
