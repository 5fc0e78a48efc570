"""Problems whose rows nearly or wholly repeat one another, each with an exact answer."""

import math

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import nn

from torch_cgm import CGMAdam, Simplex


def _descend(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def laplace(constrain, steps, seed=0, lr=3e-3):
    """Laplace's equation on a square. Gives the relative error and the boundary's MSE."""
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))
    along = torch.linspace(0, 1, 21)[:-1]
    zero, one = torch.zeros(20), torch.ones(20)
    edge = torch.stack(
        [torch.cat([along, one, 1 - along, zero]), torch.cat([zero, along, one, 1 - along])], 1
    )
    inner = torch.rand(100, 2, requires_grad=True)

    def misfit(points):
        exact = (
            (math.pi * points[:, 0]).sin() * (math.pi * points[:, 1]).sinh() / math.sinh(math.pi)
        )
        return net(points)[:, 0] - exact

    def laplacian():
        def slope(values):
            return torch.autograd.grad(values.sum(), inner, create_graph=True)[0]

        first = slope(net(inner))
        return sum(slope(first[:, axis])[:, axis] for axis in range(2))

    optimizer = CGMAdam(net.parameters(), lr=lr)
    constrain(optimizer, lambda: misfit(edge))
    _descend(optimizer, lambda: laplacian().square().mean(), steps)
    return misfit(torch.rand(2000, 2)).square().mean().sqrt().item() / 0.28, misfit(
        edge
    ).square().mean().item()


def assignment(seed, size=8):
    """A doubly stochastic plan, one of whose sums the others imply. Gives its gap and violation."""
    cost = torch.tensor(np.random.default_rng(seed).random((size, size))).float()
    plan = torch.full((size, size), 1 / size, requires_grad=True)
    optimizer = CGMAdam([plan], lr=0.02)
    optimizer.add_constraint(Simplex(plan, dim=1))
    optimizer.add_constraint(lambda: plan.sum(0), equals=1.0)
    _descend(optimizer, lambda: (plan * cost).sum(), 400)
    gap = (plan * cost).sum() / cost[linear_sum_assignment(cost)].sum() - 1
    return gap.item(), (plan.sum(0) - 1).abs().max().item()
