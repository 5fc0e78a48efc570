"""The small QP, in the number of rows or of parameters, whichever is less."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from .._arrays import every, excess, some
from . import dense
from .jacobian import Jacobian

# Eigenvalues up to this are the rounding error of a unit Gram matrix summed in float32.
_ROUNDED_NOISE = 1e-5

Range = tuple[ndarray, ndarray]
"""Lower and upper bounds on J·Δ."""


class Products(NamedTuple):
    """All that the small QP knows of the long vectors."""

    lengths: ndarray
    """Of the rows, in the metric."""
    unaided: ndarray
    """J·u."""
    factor: ndarray
    """Of J P Jᵀ."""
    squared: ndarray
    """J P² Jᵀ."""

    @classmethod
    def of(cls, jacobian: Jacobian, metric: Tensor, base_step: Tensor) -> Products:
        if not jacobian.height:
            return cls(np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
        if jacobian.height <= jacobian.width or jacobian.sharded:
            gram, squared, unaided, is_rounded = jacobian.grams(metric, base_step, may_round=True)
            noise = _ROUNDED_NOISE if is_rounded else dense.noise_of(base_step.dtype)
            return cls(np.sqrt(gram.diagonal()), unaided, dense.factor_gram(gram, noise), squared)
        jacobian, vectors = jacobian.with_on_host(metric, base_step)
        rows, (scale, step) = jacobian.dense(), (vector.double().numpy() for vector in vectors)
        factor, moves = rows * np.sqrt(scale), rows * scale
        return cls(np.linalg.norm(factor, axis=1), rows @ step, factor, moves @ moves.T)

    def length(self, weights: ndarray) -> float:
        """Of Jᵀ·weights, in the metric."""
        return math.hypot(*(weights @ self.factor).tolist())

    def correction_length(self, weights: ndarray) -> float:
        """The Euclidean length of P Jᵀ·weights."""
        return math.sqrt(max(weights @ self.squared @ weights, 0.0))

    def cancel(self, weights: ndarray) -> bool:
        """Whether the rows' terms in Jᵀ·weights nearly cancel, so that it needs float64."""
        return len(weights) > 1 and abs(weights) @ self.lengths > 100 * self.length(weights)

    def independence(self, cuts: Sequence[int]) -> float:
        """The least eigenvalue of the unit Gram matrix, over rows that have their own gradient."""
        if not cuts and every(self.lengths) and self.factor.shape == (len(self.lengths),) * 2:
            # `factor_gram` has found it already, as the squared length of its first column.
            first = self.factor[:, 0] / self.lengths
            return float(first @ first)
        own = self.lengths > 0
        own[list(cuts)] = False
        unit = self.factor[own] / self.lengths[own, None]
        if unit.shape[0] > unit.shape[1]:
            return 0.0
        return float(np.linalg.eigvalsh(unit @ unit.T).min(initial=1.0))

    def softened(self, ridge: ndarray) -> ndarray:
        """The factor once the unit Gram matrix has a ridge."""
        if not some(ridge):
            return self.factor
        return np.hstack([self.factor, np.diag(np.sqrt(ridge) * self.lengths)])


class Problem(NamedTuple):
    products: Products
    held: ndarray
    bounds: Range
    ridge: ndarray
    """On the unit Gram matrix. It lets rows give way, and draws λ towards λ̄."""
    settings: dense.Settings


class Solution(NamedTuple):
    multipliers: ndarray
    shortfall: ndarray
    """By how much each row is left unmet, when the rows contradict each other."""
    solver: str
    """The one that answered, or "" if none did."""


def solve(problem: Problem) -> Solution:
    products, held, (lower, upper), ridge, settings = problem
    factor = products.softened(ridge)
    free = products.unaided + factor @ (held @ factor)
    return Solution(*dense.solve(factor, lower - free, upper - free, settings))


def solve_roughly(problem: Problem) -> Solution:
    """One proximal gradient step on the dual, from λ̄. It needs no solver, and cannot overshoot."""
    (lengths, unaided, *_), held = problem.products, problem.held
    curvature = len(held) * np.where(lengths > 0, lengths * lengths, 1.0)
    return Solution(excess(unaided + curvature * held, *problem.bounds) / curvature, 0 * held, "")


def least_move(products: Products, bounds: Range, ridge: ndarray) -> tuple[float, ndarray]:
    """The length in the metric of the shortest Δ that meets the rows, and its J·Δ."""
    move = -dense.solve(products.softened(ridge), *bounds).multipliers @ products.factor
    return float(np.linalg.norm(move)), products.factor @ move
