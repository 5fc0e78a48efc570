"""The whole QP: choose the route, and find the multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from . import dense
from .jacobian import Jacobian
from .joint import JointProblem
from .sets import Budget, Interval

Range = tuple[ndarray, ndarray]
"""Lower and upper bounds on J·Δ."""


class Products(NamedTuple):
    """What the small QP needs: row lengths in the metric, J·u, and a factor of J P Jᵀ."""

    lengths: ndarray
    drift: ndarray
    factor: ndarray


class Problem(NamedTuple):
    base_step: Tensor
    metric: Tensor
    jacobian: Jacobian
    products: Products
    held: ndarray
    bounds: Range
    sets: Sequence[Interval | Budget]
    guess: ndarray
    settings: dense.Settings
    rounding: float
    """The rounding error of x, as a distance in the metric."""


class Solution(NamedTuple):
    """Per row: λ, and the amount left unmet when the rows contradict."""

    multipliers: ndarray
    shortfall: ndarray
    step: Tensor | None = None
    """Δ, where the solver had to form it."""


def products(base_step: Tensor, metric: Tensor, jacobian: Jacobian, scratch: Tensor) -> Products:
    """Reduce the problem to the number of rows, or of parameters if that is smaller."""
    if not jacobian.height:
        return Products(np.zeros(0), np.zeros(0), np.zeros((0, 0)))
    if jacobian.height <= jacobian.width or jacobian.sharded:
        gram, drift = jacobian.gram(metric, base_step, scratch)
        factor = dense.factor_gram(gram, dense.noise_of(metric.dtype))
        return Products(np.sqrt(gram.diagonal()), drift, factor)
    rows = jacobian.dense()
    scale, step = torch.stack([metric, base_step]).cpu().double().numpy()
    factor = rows * np.sqrt(scale)
    return Products(np.linalg.norm(factor, axis=1), rows @ step, factor)


def solve(problem: Problem, ridge: float = 0.0) -> Solution:
    """A `ridge` on the unit Gram matrix lets rows give way, and draws λ towards λ̄."""
    (lengths, drift, factor), held, (lower, upper) = problem.products, problem.held, problem.bounds
    if problem.sets and len(held):
        # A row that a set implies disagrees with it by rounding error. This leaves it room.
        lower, upper = lower - problem.rounding * lengths, upper + problem.rounding * lengths
        given = problem.base_step, problem.metric, problem.jacobian, lengths, held, problem.sets
        point, shortfall = JointProblem(*given, problem.settings).solve(
            lower, upper, problem.guess, ridge
        )
        return Solution(point.multipliers, shortfall, point.step)
    if ridge:
        factor = np.hstack([factor, np.diag(np.sqrt(ridge) * lengths)])
    free_drift = drift + factor @ (held @ factor)
    return Solution(*dense.solve(factor, lower - free_drift, upper - free_drift, problem.settings))


def solve_roughly(problem: Problem) -> Solution:
    """One proximal gradient step on the dual, from λ̄. It needs no solver, and cannot overshoot."""
    (lengths, drift, _), held = problem.products, problem.held
    curvature = len(held) * np.where(lengths > 0, lengths * lengths, 1.0)
    if problem.sets:
        drift = problem.jacobian.times(_projected(problem.base_step.clone(), problem))
    multipliers = dense.excess(drift + curvature * held, *problem.bounds) / curvature
    if not problem.sets:
        return Solution(multipliers, 0 * held)
    force = problem.jacobian.combine(multipliers - held, torch.empty_like(problem.base_step))
    return Solution(
        multipliers, 0 * held, _projected(problem.base_step - problem.metric * force, problem)
    )


def _projected(step: Tensor, problem: Problem) -> Tensor:
    for limit in problem.sets:
        limit.project_(step, problem.metric)
    return step


def force_of(problem: Problem, change: ndarray, out: Tensor) -> Tensor:
    """Write Jᵀ·change to `out`, in float64 where the rows' terms nearly cancel."""
    lengths, _, factor = problem.products
    cancels = len(change) > 1 and (np.abs(change) @ lengths > 100 * np.linalg.norm(change @ factor))
    return problem.jacobian.combine(change, out, bool(cancels))
