"""The whole QP: choose the route, and give the step with its multipliers."""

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


class Products(NamedTuple):
    """What the small QP needs: row lengths in the metric, J·u, and J P Jᵀ or a factor of it."""

    lengths: ndarray
    drift: ndarray
    matrix: ndarray
    factored: bool

    @classmethod
    def of_gram(cls, gram: ndarray, drift: ndarray) -> Products:
        return cls(np.sqrt(np.abs(gram.diagonal())), drift, gram, False)


class Problem(NamedTuple):
    """All of the QP but its base step. `bounds` are on J·Δ."""

    metric: Tensor
    jacobian: Jacobian
    reduced: Products
    bounds: tuple[ndarray, ndarray]
    sets: Sequence[Interval | Budget]


class Solution(NamedTuple):
    """Per row: λ, J·Δ, and the amount left unmet when the rows contradict."""

    multipliers: ndarray
    reached: ndarray
    shortfall: ndarray


def products(base: Tensor, metric: Tensor, jacobian: Jacobian, scratch: Tensor) -> Products:
    """Reduce the problem to the number of rows, or of parameters if that is smaller."""
    if not jacobian.height:
        return Products(np.zeros(0), np.zeros(0), np.zeros((0, 0)), True)
    if jacobian.height <= jacobian.width or jacobian.sharded:
        return Products.of_gram(*jacobian.gram(metric, base, scratch))
    rows = jacobian.dense()
    scale, step = torch.stack([metric, base]).double().cpu().numpy()
    with np.errstate(invalid="ignore"):
        factor = rows * np.sqrt(scale)
        return Products(np.linalg.norm(factor, axis=1), rows @ step, factor, True)


def project_(
    step: Tensor, force: Tensor, problem: Problem, guess: ndarray, settings: dense.Settings
) -> Solution:
    """Turn `step` from u into Δ, and write Jᵀλ to `force`."""
    metric, jacobian, reduced, (lower, upper), sets = problem
    if sets and jacobian.height:
        joint = JointProblem(step, metric, jacobian, reduced.lengths, sets, settings)
        point, shortfall = joint.solve(lower, upper, guess)
        step.copy_(point.step)
        jacobian.combine(point.multipliers, force)
        return Solution(point.multipliers, point.reached, shortfall)

    for limit in sets:
        limit.project_(step, metric)
    if not dense.excess(reduced.drift, lower, upper).any():
        force.zero_()
        return Solution(np.zeros(len(lower)), reduced.drift, np.zeros(len(lower)))
    rows = reduced.matrix if reduced.factored else dense.factor_gram(reduced.matrix, settings.noise)
    answer = dense.solve(rows, lower - reduced.drift, upper - reduced.drift, settings)
    correction = answer.multipliers @ rows
    cancels = np.abs(answer.multipliers) @ reduced.lengths > 100 * np.linalg.norm(correction)
    step.addcmul_(metric, jacobian.combine(answer.multipliers, force, cancels), value=-1)
    reached = reduced.drift - rows @ correction
    return Solution(answer.multipliers, reached, answer.shortfall)
