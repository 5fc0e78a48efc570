"""Problems with an awkward start, each with an exact answer from cvxpy or SLSQP."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.func import grad, jacrev

from benchmarks.problems.curved import least_value
from torch_cgm import CGM, CGMAdam


@dataclass
class Problem:
    start: Tensor
    loss: Callable[[Tensor], Tensor]
    rows: Callable[[Tensor], Tensor]
    bounds: dict[str, Any]
    optimum: float
    make_optimizer: Callable[..., Any]
    steps: int = 1000
    free_steps: int = 0
    """Taken on the same optimizer before the constraint is added."""
    first_bounds: dict[str, Any] | None = None
    """If given, those steps are constrained too, by these."""
    observed_every: int = 1


def train(problem: Problem) -> tuple[float, float]:
    """With a cosine decay. Gives the objective's excess over the optimum, and the violation."""
    x = problem.start.clone().requires_grad_()
    optimizer = problem.make_optimizer([x])

    def descend() -> None:
        optimizer.zero_grad()
        problem.loss(x).backward()
        optimizer.step()

    first = problem.first_bounds
    handle = first and optimizer.add_constraint(**first)
    for _ in range(problem.free_steps):
        if first:
            handle.observe(problem.rows(x))
        descend()
    if first:
        handle.set_bounds(**problem.bounds)
    else:
        handle = optimizer.add_constraint(**problem.bounds)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, problem.steps)
    for step in range(problem.steps):
        if step % problem.observed_every == 0:
            handle.observe(problem.rows(x))
        descend()
        schedule.step()
    values = problem.rows(x.detach())
    violation = (values - values.clamp(handle.lower, handle.upper)).abs().max()
    return problem.loss(x).item() / problem.optimum - 1, violation.item()


def _least_on(loss: Callable, zeros: Callable, start: Tensor) -> float:
    """The least loss where all of `zeros` vanish."""

    def on_arrays(function: Callable) -> Callable:
        return lambda x: function(torch.from_numpy(x)).numpy()

    found = minimize(
        on_arrays(loss),
        start.double().numpy(),
        jac=on_arrays(grad(loss)),
        constraints={"type": "eq", "fun": on_arrays(zeros), "jac": on_arrays(jacrev(zeros))},
        method="SLSQP",
        options={"maxiter": 500, "ftol": 1e-9},
    )
    assert found.success, found.message
    return float(found.fun)


def trajectory(rng: np.random.Generator, intervals: int, gravity: float) -> Problem:
    """Turn a damped arm from rest to rest with the least effort, by trapezoidal collocation.

    The start is zero, where the loss has no gradient, and only the rows touch the states.
    """
    duration, angle, friction = rng.uniform([1, 0.7, 0], [2, 1.5, 0.5]).tolist()

    def increments(rates: Tensor) -> Tensor:
        return (rates[1:] + rates[:-1]) * (duration / intervals / 2)

    def effort(x: Tensor) -> Tensor:
        return increments(x.view(3, -1)[2].square()).sum()

    def defects(x: Tensor) -> Tensor:
        position, speed, torque = x.view(3, -1)
        acceleration = torque - friction * speed - gravity * position.sin()
        steps = position.diff() - increments(speed), speed.diff() - increments(acceleration)
        return torch.cat([*steps, position[:1], speed[:1], position[-1:] - angle, speed[-1:]])

    start = torch.zeros(3 * (intervals + 1))
    optimum = _least_on(effort, defects, start)
    return Problem(start, effort, defects, {"equals": 0.0}, optimum, partial(CGMAdam, lr=0.05))


def concave_after_fit(rng: np.random.Generator) -> Problem:
    """A curve that has fitted noisy data exactly is then told to be concave."""
    grid = np.linspace(0, 1, 40)
    data = np.sqrt(grid) + 0.1 * np.cos(14 * grid) + 0.05 * rng.normal(size=len(grid))
    curve, goal = cp.Variable(len(grid)), torch.tensor(data).float()
    return Problem(
        torch.zeros(len(grid)),
        lambda x: (x - goal).square().mean(),
        lambda x: x.diff(n=2),
        {"upper": 0.0},
        least_value(cp.sum_squares(curve - data) / len(grid), cp.diff(curve, 2) <= 0),
        partial(CGMAdam, lr=0.02),
        free_steps=4000,
    )


def parity_after_fit(rng: np.random.Generator) -> Problem:
    """A converged logistic regression must then score five groups alike."""
    features = rng.normal(size=(400, 12))
    signs = np.sign(features @ rng.normal(size=12) + rng.normal(size=400))
    centres = np.stack([features[column > 0.5].mean(0) for column in features.T[:5]])
    weights, margins = cp.Variable(12), features * signs[:, None]
    optimum = least_value(
        cp.mean(cp.logistic(-margins @ weights)), cp.abs(centres @ weights) <= 0.1
    )
    a, b = torch.tensor(margins).float(), torch.tensor(centres).float()
    return Problem(
        torch.zeros(12),
        lambda x: torch.nn.functional.softplus(-a @ x).mean(),
        lambda x: b @ x,
        {"lower": -0.1, "upper": 0.1},
        optimum,
        partial(CGMAdam, lr=0.03),
        free_steps=3000,
    )


def sparse_after_fit(rng: np.random.Generator) -> Problem:
    """A regression that has interpolated its data is then given a third of its L1 norm."""
    inputs = rng.normal(size=(60, 30)) / 60**0.5
    truth = rng.normal(size=30)
    weights, radius = cp.Variable(30), np.abs(truth).sum() / 3
    a, b = torch.tensor(inputs).float(), torch.tensor(inputs @ truth).float()
    return Problem(
        torch.zeros(30),
        lambda x: (a @ x - b).square().sum(),
        lambda x: x.abs().sum() / radius,
        {"upper": 1.0},
        least_value(cp.sum_squares(inputs @ (weights - truth)), cp.norm1(weights) <= radius),
        partial(CGMAdam, lr=0.02),
        free_steps=3000,
    )


def lifted_budget(rng: np.random.Generator) -> Problem:
    """A model has converged on a budget, which is then raised out of its way."""
    goal = torch.tensor(rng.uniform(1, 2, size=10)).float()
    given = lambda x: 1 + (x - goal).square().sum(), torch.sum, {"upper": 1e6}, 1.0  # noqa: E731
    make = partial(CGMAdam, lr=0.02, betas=(0.9, 0.95))
    return Problem(torch.zeros(10), *given, make, 400, 600, {"upper": 3.0})


def rare_volume(rng: np.random.Generator, make_optimizer: Callable[..., Any]) -> Problem:
    """A box of unit volume, measured once in 50 steps, from a start where the volume is flat."""
    sides = torch.tensor(rng.uniform(0.2, 0.5, size=5)).float()

    def loss(x: Tensor) -> Tensor:
        return (x - sides).square().sum() / 2

    optimum = _least_on(loss, lambda x: x.prod()[None] - 1, torch.ones(5))
    given = sides / 2, loss, torch.prod, {"equals": 1.0}, optimum, make_optimizer
    return Problem(*given, steps=2000, observed_every=50)


def far_demand(rng: np.random.Generator) -> Problem:
    """Plain descent shares a demand of thousands among plants that start at nothing."""
    prices, demand = rng.uniform(0.5, 2, size=10), rng.uniform(2000, 9000)
    costs = torch.tensor(prices).float()
    return Problem(
        torch.zeros(10),
        lambda x: costs @ x.square() / 2,
        lambda x: x.sum() / demand,
        {"lower": 1.0},
        demand**2 / (1 / prices).sum() / 2,
        partial(CGM, lr=0.02),
        steps=400,
    )
