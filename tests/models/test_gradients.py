import pytest
import torch
from torch import nn

from scmc_models.neural.gradients import gradients

LOSSES = {
    "broadcast": lambda table, row: ((table + row) * row.sum()).square().mean(),
    "shared steps": lambda table, row: ((twice := table @ row).exp() * twice + twice.sin()).sum(),
    "an unused part": lambda table, row: (table.split([1, 2], 1)[1] * row[1:]).sum(),
    "two types": lambda table, row: (table.double() * row).logsumexp(1).sum(),
    "layers": lambda table, row: nn.functional.silu(nn.functional.linear(table, table + row)).sum(),
}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_gradients_are_autograds_to_the_last_bit(loss):
    random = torch.Generator().manual_seed(0)
    leaves = [torch.randn(shape, generator=random).requires_grad_() for shape in ((4, 3), (3,))]
    expected = torch.autograd.grad(loss(*leaves), leaves)
    torch.testing.assert_close(gradients(loss(*leaves), leaves), list(expected), rtol=0, atol=0)


def test_a_layer_that_a_logger_watches_still_has_gradients():
    layer = nn.Linear(3, 1)
    layer.register_full_backward_hook(lambda *_: None)  # which adds nodes written in Python
    point = torch.ones(1, 3, requires_grad=True)
    assert torch.equal(gradients(layer(point).sum(), [point])[0], layer.weight)
