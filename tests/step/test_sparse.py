"""Embedding tables with sparse gradients."""

from functools import partial

import pytest
import torch

from support import descend
from torch_cgm import CGM, Box, CGMAdam, Constrained

BUILDERS = {
    "CGM": partial(CGM, lr=0.1),
    "nesterov": partial(CGM, lr=0.05, momentum=0.5, nesterov=True),
    "decay": partial(CGM, lr=0.1, weight_decay=1e-4),
    "optimistic": partial(CGM, lr=0.1, method="optimistic"),
    "CGMAdam": partial(CGMAdam, lr=0.1),
    "Adagrad": lambda params: Constrained(torch.optim.Adagrad(params, lr=1.0)),
    "SparseAdam": lambda params: Constrained(torch.optim.SparseAdam(list(params), lr=0.1)),
}
IDS = torch.tensor([3, 7, 7, 20])


def table_and_loss(sparse=True):
    torch.manual_seed(0)
    table, target = torch.nn.Embedding(30, 4, sparse=sparse), 2 * torch.randn(30, 4)
    table.weight.data.abs_().mul_(0.2)
    return table, target, lambda: (table(IDS) - target[IDS]).square().sum() / 2


@pytest.mark.parametrize("name", [name for name in BUILDERS if name != "SparseAdam"])
def test_sparse_gradients_give_the_steps_of_dense_ones(name):
    weights = []
    for sparse in (True, False):
        table, _, loss = table_and_loss(sparse)
        descend(BUILDERS[name](table.parameters()), loss, 5)
        weights.append(table.weight)
    torch.testing.assert_close(*weights)


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("kind", ["box", "dense", "free"])
@pytest.mark.long
def test_a_constrained_table(name, kind):
    table, target, loss = table_and_loss()
    untouched, optimizer = table.weight[:3].clone(), BUILDERS[name](table.parameters())
    if kind == "box":
        optimizer.add_constraint(Box(table.weight, lower=0.0))
        answer = target.clamp(min=0)
    else:
        optimizer.add_constraint(lambda: table(IDS.unique()).norm(dim=1), upper=1.0, jacobian=kind)
        answer = target.renorm(2, 0, 1.0)
    descend(optimizer, loss, 150)
    assert (table.weight - answer)[IDS].abs().max() < 0.02
    torch.testing.assert_close(table.weight[:3], untouched, atol=1e-3, rtol=0)
    assert table.weight.grad.is_sparse
