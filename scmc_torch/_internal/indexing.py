"""Indexing that behaves on an accelerator as it does on the CPU."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

__all__ = ["add_at", "check_indices_of", "checked_indices"]

_BY_LIST = {"index", "index_put", "index_put_impl"}
_BY_ROW = {"embedding", "embedding_renorm", "embedding_bag", "embedding_bag_forward_only"}
_ALONG_AN_AXIS = {"index_select", "index_add", "index_copy", "gather", "scatter", "scatter_add"}


def add_at(table: Tensor, index: Tensor, terms: Tensor) -> Tensor:
    """`table[index[j]] += terms[j]` for each j, in place, with the same rounding in every run.

    `index_add_` adds in order on the CPU, but on CUDA in whatever order the threads arrive. An
    accumulating `index_put_` is the other way round. MPS in torch 2.6 has it only for float32 and
    int32, so a model keeps its counts as int32.

    Examples:
        >>> add_at(torch.zeros(3), torch.tensor([2, 0, 2]), torch.tensor([1.0, 2.0, 3.0]))
        tensor([2., 0., 4.])
    """
    if table.is_cpu:
        return table.index_add_(0, index, terms)
    if table.element_size() < 4 and table.is_floating_point():
        return table.copy_(add_at(table.float(), index, terms.float()))
    return table.index_put_((index,), terms, accumulate=True)


def _lookups(name: str, arguments: Sequence[Any]) -> Iterator[tuple[Tensor, int, int]]:
    """Each tensor of indices that an operation is given, with the range that it must lie in."""
    if name in _BY_ROW:
        yield arguments[1], 0, len(arguments[0])
    elif name in _ALONG_AN_AXIS and arguments[0].ndim:
        yield arguments[2], 0, arguments[0].shape[arguments[1]]
    elif name == "take":
        yield arguments[1], -arguments[0].numel(), arguments[0].numel()
    elif name == "one_hot" and len(arguments) > 1 and arguments[1] > 0:
        yield arguments[0], 0, arguments[1]
    elif name in _BY_LIST:
        axis = 0
        for index in arguments[1]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not is_mask:
                yield index, -arguments[0].shape[axis], arguments[0].shape[axis]
            axis += index.ndim if is_mask else 1


def check_indices_of(operation: Any, arguments: Sequence[Any]) -> None:
    """Raise `IndexError` if one of torch's operations would index past the end of a tensor."""
    name = operation.name().removeprefix("aten::").partition(".")[0].strip("_")
    for index, start, stop in _lookups(name, arguments):
        for extreme in map(int, index.aminmax() if index.numel() else ()):
            if not start <= extreme < stop:
                raise IndexError(f"index {extreme} is out of range for a size of {stop}")


class _CheckingIndices(TorchDispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        check_indices_of(func, args)
        return func(*args, **kwargs or {})


@contextmanager
def checked_indices(device: torch.device | None) -> Iterator[None]:
    """Inside the block, an index out of range raises `IndexError` on every device.

    On CUDA it would fail an assertion in the kernel, after which the process cannot use the GPU
    again. Checking is slow, so this is for a first try of a model.

    Args:
        device: Where the model is, or `None` for a function, which may use CUDA unseen.
    """
    with ExitStack() as stack:
        if (device is not None and device.type != "cpu") or torch.cuda.is_initialized():
            if "torch._dynamo" in sys.modules:  # compiled kernels would slip past the checks
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            stack.enter_context(_CheckingIndices())
        yield
