"""Gradients for the work that a model does outside its Trainer.

On a machine with an accelerator, the first `backward` or `autograd.grad` starts threads, even for
CPU tensors. No process that is forked afterwards can train, and `ddp_notebook` forks for every fit
(https://github.com/pytorch/pytorch/issues/69839). So this calls the nodes of autograd's graph
itself. It takes them in the engine's order, and finds the same numbers.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

__all__ = ["gradients"]


@torch.no_grad()
def gradients(loss: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    """What `torch.autograd.grad(loss, leaves)` gives, for a scalar loss. It runs no hooks.

    Examples:
        >>> point = torch.tensor([1.0, 2.0], requires_grad=True)
        >>> gradients(point.square().sum(), [point])
        [tensor([2., 4.])]
    """
    found: dict[int, Tensor] = {}
    # For each node that has been reached, the gradient so far in each of its results.
    waiting: dict[Any, dict[int, Tensor]] = {loss.grad_fn: {loss.output_nr: torch.ones_like(loss)}}
    while waiting:
        # Nothing more can reach the latest operation. A leaf counts as later than any.
        node = max(waiting, key=lambda node: node._sequence_nr())
        given = waiting.pop(node)
        if hasattr(node, "variable"):
            key = id(node.variable)
            found[key] = found[key] + given[0] if key in found else given[0]
            continue
        step = getattr(node, "apply", node)  # the first is how a node written in Python is called
        results = step(*map(given.get, range(len(node._input_metadata))))
        results = results if isinstance(results, tuple) else (results,)
        for result, (earlier, place) in zip(results, node.next_functions, strict=True):
            if result is not None and earlier is not None:
                like = earlier._input_metadata[place]
                term = result.sum_to_size(like.shape).to(like.dtype)  # which undoes broadcasting
                sums = waiting.setdefault(earlier, {})
                sums[place] = sums[place] + term if place in sums else term
    return [found[id(leaf)].contiguous() for leaf in leaves]
