"""The base class of everything that the conformal layer is made of."""

from collections.abc import Callable
from itertools import chain, islice
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from scmc_torch._internal.devices import float64_device
from scmc_torch.errors import InputError


def expect(
    tensor: Any, name: str, *shape: int | None, dtype: torch.dtype = torch.float64
) -> Tensor:
    """The tensor, if it has this dtype and shape (`None` is any size) and holds no NaN."""
    if (
        not isinstance(tensor, Tensor)
        or tensor.dtype != dtype
        or tensor.ndim != len(shape)
        or any(want not in (None, size) for want, size in zip(shape, tensor.shape, strict=True))
        or (tensor.is_floating_point() and tensor.isnan().any())
    ):
        got = f"{tensor.dtype} {list(tensor.shape)}" if isinstance(tensor, Tensor) else type(tensor)
        raise InputError(f"{name} must be {dtype} of shape {list(shape)} without NaN, got {got}")
    return tensor


def gather(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]`, by a kernel that is several times faster than general indexing."""
    if table.requires_grad and not table.is_cpu:
        return table[index]  # on CUDA, only this one's gradient is the same in every run
    if index.ndim == 1:
        return table.index_select(0, index)
    # These two make one call in place of three. MPS has no `take`.
    if table.ndim == 1 and table.is_cpu and index.numel() < 2048 and index.dtype == torch.long:
        return table.take(index)
    if table.ndim == 2:
        return torch.embedding(table, index)
    return table.index_select(0, index.reshape(-1)).view(index.shape + table.shape[1:])


def _tell_lightning_modules(root: nn.Module) -> None:
    """A LightningModule notes its device and dtype in its own `.to()`, which a parent's skips."""
    for module in root.modules():
        if {"_device", "_dtype"} <= vars(module).keys():
            for tensor in islice(chain(module.parameters(), module.buffers()), 1):
                dtype = tensor.dtype if tensor.is_floating_point() else module._dtype
                vars(module).update(_device=tensor.device, _dtype=dtype)


class BufferModule(nn.Module):
    """A module whose tensor attributes are buffers that change device but never dtype.

    `saved` names the constructor's arguments, each of which is kept as an attribute of that
    name. They are all that a model file holds; the constructor checks them and derives the rest.
    """

    saved: ClassVar[tuple[str, ...]] = ()

    def _expose(self, name: str) -> None:
        """Make a buffer or a part a plain attribute too.

        A query reads about a hundred of them, and torch's own way to them is slow.
        """
        for kind in ("_buffers", "_modules"):
            if name in vars(self).get(kind, ()):  # a subclass may set a name before `__init__`
                vars(self)[name] = vars(self)[kind][name]

    def __delattr__(self, name: str) -> None:
        if name in self._buffers or name in self._modules:
            vars(self).pop(name, None)
        super().__delattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            if name not in self._buffers:
                vars(self).pop(name, None)  # torch would refuse a name that is taken
            self.register_buffer(name, value)
        else:
            super().__setattr__(name, value)
            self._expose(name)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        self._expose(name)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        super().add_module(name, module)
        self._expose(name)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `.half()` is meant for the completer: weights in half precision would be wrong.
        def move(tensor: Tensor) -> Tensor:
            return tensor.to(float64_device(fn(tensor.new_empty(0, dtype=torch.float32)).device))

        for child in self.children() if recurse else ():
            child._apply(fn)
            if not isinstance(child, BufferModule):
                _tell_lightning_modules(child)
        super()._apply(move, recurse=False)
        for name in self._buffers:
            self._expose(name)
        return self
