"""The QP over general rows: reduce it to a small one, and find the multipliers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from .._core import constants
from .._core.arrays import every, some
from .._core.vectors import Piecewise
from . import dense
from .jacobian import Jacobian

# Eigenvalues up to this are the rounding error of a unit Gram matrix summed in float32.
_ROUNDED_NOISE = 1e-5

Range = tuple[ndarray, ndarray]
"""Lower and upper bounds on J·Δ."""


class Products(NamedTuple):
    """What the small QP needs: row lengths in the metric, J·u, and a factor of J P Jᵀ."""

    lengths: ndarray
    drift: ndarray
    factor: ndarray
    spread: ndarray | None = None
    """On an accelerator, J P² Jᵀ. It gives a correction's length without another read."""

    def cancel(self, weights: ndarray) -> bool:
        """Whether the rows' terms in Jᵀ·weights nearly cancel, so that it needs float64."""
        return len(weights) > 1 and abs(weights) @ self.lengths > 100 * self.length(weights)

    def length(self, weights: ndarray) -> float:
        """Of Jᵀ·weights, in the metric."""
        return math.hypot(*(weights @ self.factor).tolist())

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


class Problem(NamedTuple):
    base_step: Tensor
    metric: Piecewise
    jacobian: Jacobian
    products: Products
    held: ndarray
    bounds: Range
    sets: Sequence[Any]
    """Only the solver in `_sets` reads these."""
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
    is_rough: bool = False


def products(base_step: Tensor, metric: Piecewise, jacobian: Jacobian) -> Products:
    """Reduce the problem to the number of rows, or of parameters if that is smaller."""
    if not jacobian.height:
        return Products(np.zeros(0), np.zeros(0), np.zeros((0, 0)))
    if jacobian.height <= jacobian.width or jacobian.sharded:
        squared = not base_step.is_cpu
        both, *spread = jacobian.grams(metric, base_step, squared, may_round=True)
        gram, drift = both[:, :-1], both[:, -1]
        noise = _ROUNDED_NOISE if jacobian.is_rounded else dense.noise_of(base_step.dtype)
        factor = dense.factor_gram(gram, noise)
        return Products(np.sqrt(gram.diagonal()), drift, factor, *(each[:, :-1] for each in spread))
    jacobian, vectors = jacobian.with_on_host(metric.whole, base_step)
    rows, (scale, step) = jacobian.dense(), (vector.double().numpy() for vector in vectors)
    factor, moves = rows * np.sqrt(scale), rows * scale
    spread_there = None if base_step.is_cpu else moves @ moves.T
    return Products(np.linalg.norm(factor, axis=1), rows @ step, factor, spread_there)


def solve(problem: Problem, ridge: ndarray) -> Solution:
    """A `ridge` on the unit Gram matrix lets rows give way, and draws λ towards λ̄."""
    drift, held, (lower, upper) = problem.products.drift, problem.held, problem.bounds
    factor = _softened(problem.products, ridge)
    free_drift = drift + factor @ (held @ factor)
    return Solution(*dense.solve(factor, lower - free_drift, upper - free_drift, problem.settings))


def least_move(problem: Problem, ridge: ndarray) -> tuple[float, ndarray]:
    """The length in the metric of the shortest Δ that meets the rows, and its J·Δ."""
    softened, factor = _softened(problem.products, ridge), problem.products.factor
    move = -dense.solve(softened, *problem.bounds).multipliers @ factor
    return float(np.linalg.norm(move)), factor @ move


def _softened(products: Products, ridge: ndarray) -> ndarray:
    if not some(ridge):
        return products.factor
    return np.hstack([products.factor, np.diag(np.sqrt(ridge) * products.lengths)])


def solve_roughly(problem: Problem) -> Solution:
    """One proximal gradient step on the dual, from λ̄. It needs no solver, and cannot overshoot."""
    (lengths, drift, *_), held = problem.products, problem.held
    curvature = len(held) * np.where(lengths > 0, lengths * lengths, 1.0)
    multipliers = dense.excess(drift + curvature * held, *problem.bounds) / curvature
    return Solution(multipliers, 0 * held, None, True)


def share_within(radius: float, length: float) -> float:
    """How much of a correction of this length to take."""
    longest = constants.CORRECTION_LIMIT * radius
    return longest / length if length > longest else 1.0
