"""A module's state dict in a model file, and back into a module."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from scmc_torch._internal.checks import quote
from scmc_torch.completer import uncompiled
from scmc_torch.errors import ModelFileError
from scmc_torch.limits import MAX_IDS
from scmc_torch.storage.container import Tensors

__all__ = ["check_fits", "fill", "pack_state", "unpack_state"]

_LARGEST_PLACEHOLDER = 1 << 20
"""A budget of memory for a buffer that a constructor makes and a file then replaces."""


def _plain_key(key: str) -> str:
    """The key without the level that `torch.compile` adds, at any depth."""
    return key.replace("_orig_mod.", "")


def pack_state(module: nn.Module, prefix: str, tensors: Tensors) -> dict[str, list[int]]:
    """Store a state dict, and return the shapes of its sparse tensors."""
    sparse_shapes = {}
    for own_key, value in module.state_dict().items():
        key = _plain_key(own_key)
        if not isinstance(value, Tensor):
            raise ModelFileError(f"cannot save {key} of {type(module).__name__}: it is no tensor")
        if is_lazy(value):
            continue  # a lazy layer that was never called has no weights yet
        if value.layout != torch.strided:
            sparse_shapes[key] = list(value.shape)
            value = value.to_sparse_coo().coalesce()
            tensors[f"indices.{prefix}{key}"] = value.indices()
            value = value.values()
        tensors[prefix + key] = value
    return sparse_shapes


def unpack_state(spec: dict[str, Any], prefix: str, tensors: Tensors) -> Tensors:
    """The state dict that `pack_state` stored under `prefix`."""
    keys = [name.removeprefix(prefix) for name in tensors if name.startswith(prefix)]
    state = {key: tensors[prefix + key] for key in keys}
    for key, shape in spec["sparse"].items():
        indices = tensors[f"indices.{prefix}{key}"]
        state[key] = torch.sparse_coo_tensor(indices, state[key], shape, check_invariants=True)
    return {_plain_key(key): tensor for key, tensor in state.items()}


def _buffer_slot(module: nn.Module, key: str) -> tuple[nn.Module, str] | None:
    """The submodule and attribute that `key` names, if a buffer is there or could be put there."""
    path, _, name = key.rpartition(".")
    try:
        holder = module.get_submodule(path)
    except AttributeError:
        return None
    holder = uncompiled(holder)
    is_free = getattr(holder, name, None) is None and name not in holder._parameters
    return (holder, name) if name in holder._buffers or is_free else None


def _same_form(saved: Tensor, own: Tensor) -> bool:
    return saved.shape == own.shape and saved.is_sparse == (own.layout != torch.strided)


def _may_replace(saved: Tensor, own: Tensor | None) -> bool:
    """Whether neither tensor takes much more memory than the file accounts for."""
    if saved.is_sparse and max(saved.shape, default=0) > 2 * MAX_IDS:
        return False
    if own is None or own.layout != torch.strided:
        return True
    stored = saved._values() if saved.is_sparse else saved
    return own.numel() <= max(stored.numel(), _LARGEST_PLACEHOLDER)


def check_fits(module: nn.Module, state: Tensors, resizable: bool) -> list[str]:
    """Refuse a state that does not fit, and return the keys of the buffers that it replaces.

    Args:
        module: A module as its constructor left it.
        state: The saved tensors.
        resizable: Whether training may have made or resized buffers, such as a graph's edges.
    """
    own_state = {_plain_key(key): value for key, value in module.state_dict().items()}
    replaced = []
    for key in sorted(own_state.keys() | state.keys()):
        saved = state.get(key)
        own = own_state.get(key)
        if own is not None and is_lazy(own):
            continue
        is_buffer = resizable and _buffer_slot(module, key) is not None
        fits = saved is not None and own is not None and _same_form(saved, own)
        # Even of the same shape, a compressed sparse tensor cannot take more entries than it has.
        if saved is not None and is_buffer and (saved.is_sparse or not fits):
            fits = _may_replace(saved, own)
            replaced.append(key)
        if fits:
            continue
        in_file, in_module = (
            "absent" if side is None else list(side.shape) for side in (saved, own)
        )
        raise ModelFileError(
            f"it does not fit {type(module).__name__}: {quote(key)} is {in_file} in the file "
            f"and {in_module} in the module"
        )
    return replaced


def _replace_buffer(module: nn.Module, key: str, saved: Tensor) -> None:
    slot = _buffer_slot(module, key)
    assert slot is not None
    holder, name = slot
    placeholder = holder._buffers.get(name)
    if placeholder is not None and saved.is_sparse and placeholder.layout != torch.strided:
        saved = saved.to_sparse(layout=placeholder.layout)
    device = next((weights.device for weights in module.parameters()), saved.device)
    vars(holder).pop(name, None)
    holder.register_buffer(name, saved.to(device))


def fill(module: nn.Module, state: Tensors) -> None:
    """Give a module the saved tensors. Nothing is changed unless all of them fit."""
    for key in check_fits(module, state, resizable=True):
        _replace_buffer(module, key, state[key])
    ready = {}
    for key, own in module.state_dict(keep_vars=True).items():
        saved = state.get(_plain_key(key), own)
        if is_lazy(own):
            if saved is not own:
                own.materialize(saved.shape, dtype=saved.dtype)
        elif own.layout != torch.strided:
            saved = saved.to_sparse(layout=own.layout)
        elif own.dtype != saved.dtype:  # a model saved in half precision stays in it
            own.data = own.data.to(saved.dtype)
        ready[key] = saved
    module.load_state_dict(ready)
