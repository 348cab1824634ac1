"""Saved tensors whose shapes depend on the training ratings.

A model file is opened by building the model from its configuration and comparing shapes. So a
model lists `table_shapes` in its configuration, and calls `reserve_tables` when it is built. A
table that was never filled is not saved, which is how files from before it existed still fit.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from scmc_torch._internal import quote
from scmc_torch.errors import InputError

__all__ = ["Shapes", "Tables", "padded", "reserve_tables", "table_shapes"]

Shapes = Mapping[str, list[int]] | None


class Tables(nn.Module):
    """A module with buffers that are `None` until they are stored or loaded."""

    _placement: Tensor

    def __init__(self, *names: str) -> None:
        super().__init__()
        self.table_names = names
        # It follows the module from device to device, which a buffer that is `None` cannot.
        self.register_buffer("_placement", torch.zeros(0), persistent=False)
        for name in names:
            self.register_buffer(name, None)

    @property
    def static_buffers(self) -> tuple[str, ...]:
        """Gradient steps change no table, and a sweep gives every process the same ones."""
        return "_placement", *self.table_names

    @property
    def filled(self) -> bool:
        return getattr(self, self.table_names[0]) is not None

    def store(self, **tables: Tensor) -> None:
        """Keep these tables, on the module's device and in its precision."""
        for name, table in tables.items():
            dtype = self._placement.dtype if table.is_floating_point() else table.dtype
            setattr(self, name, table.detach().to(self._placement.device, dtype).contiguous())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        for name in self.table_names:
            if (saved := state_dict.get(prefix + name)) is not None:
                room = torch.empty(saved.shape, dtype=saved.dtype, device=self._placement.device)
                setattr(self, name, room)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _places(model: nn.Module) -> dict[str, tuple[Tables, str]]:
    """For the key of each table in the state dict, its module and its name there."""
    return {
        f"{path}.{name}": (module, name)
        for path, module in model.named_modules()
        if isinstance(module, Tables)
        for name in module.table_names
    }


def table_shapes(model: nn.Module) -> Shapes:
    """The shape of every filled table inside `model`."""
    tables = {key: getattr(*place) for key, place in _places(model).items()}
    return {key: list(table.shape) for key, table in tables.items() if table is not None} or None


def reserve_tables(model: nn.Module, shapes: Any) -> None:
    """Give `model` tables of zeros in the shapes that `table_shapes` found."""
    places = _places(model)
    valid = isinstance(shapes, Mapping) and all(
        key in places and isinstance(shape, list) and all(type(n) is int and n >= 0 for n in shape)
        for key, shape in shapes.items()
    )
    if shapes is not None and not valid:
        raise InputError(f"shapes is filled in by training; got {quote(shapes)}")
    for key, shape in (shapes or {}).items():
        setattr(*places[key], torch.zeros(shape))


def padded(table: Tensor, length: int) -> Tensor:
    """A copy of `table` with rows of zeros added, up to `length`."""
    return torch.cat([table.detach(), table.new_zeros(length - len(table), *table.shape[1:])])
