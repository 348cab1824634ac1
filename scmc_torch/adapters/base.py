"""What the adapters of torch models share."""

import copy
from collections.abc import Callable
from typing import Any, Self

from torch import Tensor, nn

from scmc_torch._internal.checks import as_tensor, quote
from scmc_torch.adapters.hooks import PassesHooks, rebound
from scmc_torch.completer import model_device, owner
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import ModelError

__all__ = ["Adapter", "check_callable", "first_output"]


def check_callable(model: object) -> None:
    if not callable(model) or isinstance(model, type):
        raise ModelError(f"expected a module, a method or a function, got {quote(model)}")


def first_output(output: Any) -> Tensor:
    output = output[0] if isinstance(output, tuple) and output else output
    return output if isinstance(output, Tensor) else as_tensor(output, "the model's output")


class Adapter(PassesHooks, nn.Module):
    """A completer round a model, which is trained, moved, saved and loaded along with it.

    Attributes:
        module: The model, or the module whose method it is. `None` for a plain function.
        static_buffers: The names of the tensors that it keeps, which training does not change.
    """

    static_buffers: frozenset[str] = frozenset()

    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__()
        check_callable(model)
        self.module = owner(model)
        # In a tuple, so that a module is not registered, and so saved, a second time.
        self._model = (model,)

    def call(self, *inputs: Any) -> Tensor:
        """The model's output. Of several, such as an autoencoder's, the first."""
        return first_output(self._model[0](*inputs))

    def _holder(self) -> Any:
        return self.module

    def _ask(self, function: Callable[..., Any], rows: Tensor, cols: Tensor) -> Tensor:
        return first_output(function(rows, cols))

    def _around(self, holder: Any, ratings: Ratings) -> Self:
        # The memo keeps the old model out of the copy.
        result = copy.deepcopy(self, {id(self.module): None, id(self._model): None})
        result.module = holder
        result._model = (rebound(self._model[0], self.module, holder),)
        return result

    def keep(self, name: str, tensor: Tensor) -> None:
        """Hold a copy of a tensor as a buffer, on the model's device."""
        self.register_buffer(name, tensor.to(model_device(self), copy=True))
        self.static_buffers |= {name}

    def prepare(self, ratings: Ratings) -> None:
        if callable(prepare := getattr(self.module, "prepare", None)):
            prepare(ratings)

    def absorb(self, ratings: Ratings) -> None:
        if callable(absorb := getattr(self.module, "absorb", None)):
            absorb(ratings)
