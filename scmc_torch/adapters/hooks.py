"""Passing a model's optional hooks through an adapter. `docs/completers.md` lists them."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

from torch import Tensor

from scmc_torch.completer import accepts
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import ModelError

__all__ = ["HOOKS", "PassesHooks", "rebound"]

_ABOUT_ENTRIES = ("predict_spread", "predict_quantiles", "predict_probabilities")
HOOKS = (*_ABOUT_ENTRIES, "levels", "predict_factors", "fold_in")


def rebound(function: Any, old: Any, new: Any) -> Any:
    """What `function`, which is `old` or one of its methods, is for `new`."""
    return new if function is old else getattr(new, function.__name__)


class PassesHooks:
    """An adapter that has a hook exactly if the model inside it does."""

    n_inputs = 2
    """How many arguments the model takes."""

    def _holder(self) -> Any:
        """The object that may have hooks: the model, or the one whose method it is."""
        raise NotImplementedError

    def _ask(self, function: Callable[..., Any], rows: Tensor, cols: Tensor) -> Any:
        """The answer for `[n]` entries of a function that takes what the model takes."""
        raise NotImplementedError

    def _around(self, holder: Any, ratings: Ratings) -> Self:
        """A copy of this adapter round another holder, for the grown matrix of `ratings`."""
        raise NotImplementedError

    def _hook(self, name: str) -> Any:
        """The hook as a completer offers it, or `None`."""
        hook = getattr(self._holder(), name, None)
        if hook is None or name not in (*_ABOUT_ENTRIES, "fold_in"):
            return hook
        if name == "fold_in":
            return partial(self._fold_in, hook)
        # The hook may take what the model takes, or else `(rows, cols)` as any completer's does.
        return partial(self._ask, hook) if accepts(hook, self.n_inputs) else hook

    def _fold_in(self, hook: Any, ratings: Ratings, rows: Tensor, cols: Tensor) -> Self:
        holder = hook(ratings, rows, cols)
        if holder is None:
            raise ModelError("fold_in must return the updated model, got NoneType")
        return self._around(holder, ratings)

    def __getattr__(self, name: str) -> Any:
        if name in HOOKS and (hook := self._hook(name)) is not None:
            return hook
        if hasattr(super(), "__getattr__"):  # a module's own parameters, buffers and parts
            return super().__getattr__(name)  # type: ignore[misc]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
