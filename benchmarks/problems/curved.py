"""Seeded problems with kinked or sharply curved rows, each with a cvxpy reference.

Losses have a curvature of about one, and variables a size of about one, so that one lr suits all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor


@dataclass
class Problem:
    start: np.ndarray
    loss: Callable[[Tensor], Tensor]
    rows: Callable[[Tensor], Tensor]
    bounds: dict[str, Any]
    optimum: float


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(array, dtype=torch.float32)


def least_value(objective: cp.Expression, *constraints: cp.Constraint) -> float:
    return float(cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL))


def _nearest(
    target: np.ndarray,
    rows: Callable[[Tensor], Tensor],
    feasible: Callable[[cp.Variable], cp.Constraint],
    start: np.ndarray | None = None,
    **bounds: Any,
) -> Problem:
    point, goal = cp.Variable(target.shape), _tensor(target)
    optimum = least_value(cp.sum_squares(point - target) / 2, feasible(point))
    start = np.zeros_like(target) if start is None else start
    return Problem(start, lambda x: (x - goal).square().sum() / 2, rows, bounds, optimum)


def lasso(rng: np.random.Generator) -> Problem:
    size = rng.integers(30, 150)
    inputs = rng.normal(size=(3 * size, size)) / np.sqrt(3 * size)
    truth = rng.normal(size=size) * np.where(rng.random(size) < 0.15, 2.0, 0.2)
    targets, radius = inputs @ truth, rng.uniform(0.1, 0.4) * np.abs(truth).sum()
    point, a, b = cp.Variable(size), _tensor(inputs), _tensor(targets)
    optimum = least_value(cp.sum_squares(inputs @ point - targets) / 2, cp.norm1(point) <= radius)
    return Problem(
        np.zeros(size),
        lambda x: (a @ x - b).square().sum() / 2,
        lambda x: x.abs().sum(),
        {"upper": radius},
        optimum,
    )


def spectral_norm(rng: np.random.Generator) -> Problem:
    target = 0.5 * rng.normal(size=rng.integers(6, 14, size=2))
    return _nearest(
        target,
        lambda x: torch.linalg.matrix_norm(x, 2),
        lambda x: cp.sigma_max(x) <= 1,
        0.1 * rng.normal(size=target.shape),
        upper=1.0,
    )


def nuclear_norm(rng: np.random.Generator) -> Problem:
    target = 0.5 * rng.normal(size=rng.integers(6, 14, size=2))
    radius = rng.uniform(0.15, 0.4) * np.linalg.norm(target, "nuc")
    return _nearest(
        target,
        lambda x: torch.linalg.matrix_norm(x, "nuc"),
        lambda x: cp.normNuc(x) <= radius,
        0.1 * rng.normal(size=target.shape),
        upper=radius,
    )


def largest_residual(rng: np.random.Generator) -> Problem:
    points = rng.normal(size=(rng.integers(50, 200), 12)) / 12**0.5
    a = _tensor(points)
    return _nearest(
        rng.normal(size=12),
        lambda x: (a @ x).abs().max(),
        lambda x: cp.norm_inf(points @ x) <= 0.7,
        upper=0.7,
    )


def least_margin(rng: np.random.Generator) -> Problem:
    points = rng.normal(size=(100, 10)) / 2
    points[:, 0] = 0.5 + np.abs(points[:, 0])
    a = _tensor(points)
    return _nearest(
        rng.normal(size=10) / 2, lambda x: (a @ x).min(), lambda x: points @ x >= 1, lower=1.0
    )


def tail_risk(rng: np.random.Generator) -> Problem:
    scenarios = rng.normal(size=(300, 20)) * rng.uniform(0.1, 0.4, size=20)
    a, worst = _tensor(scenarios), int(rng.integers(6, 30))
    return _nearest(
        rng.normal(size=20),
        lambda x: (a @ x).topk(worst).values.mean(),
        lambda x: cp.sum_largest(scenarios @ x, worst) <= 0.8 * worst,
        upper=0.8,
    )


def _symmetric(rng: np.random.Generator) -> np.ndarray:
    size = rng.integers(6, 12)
    half = rng.normal(size=(size, size)) / size**0.5
    return half + half.T


def least_eigenvalue(rng: np.random.Generator) -> Problem:
    target = _symmetric(rng)
    return _nearest(
        target,
        lambda x: torch.linalg.eigvalsh((x + x.T) / 2)[0],
        lambda x: cp.lambda_min((x + x.T) / 2) >= 0.5,
        np.eye(len(target)),
        lower=0.5,
    )


def every_eigenvalue(rng: np.random.Generator) -> Problem:
    target = _symmetric(rng)
    return _nearest(
        target,
        lambda x: torch.linalg.eigvalsh((x + x.T) / 2),
        lambda x: cp.lambda_max((x + x.T) / 2) <= 0.5,
        np.diag(rng.uniform(-0.2, 0.2, size=len(target))),
        upper=0.5,
    )


def small_squared_error(rng: np.random.Generator) -> Problem:
    count, limit = rng.integers(5, 20), 10 ** rng.uniform(-4, -2)
    inputs, targets = rng.normal(size=(count, 40)) / 40**0.5, rng.normal(size=count) / 2
    a, b = _tensor(inputs), _tensor(targets)
    return _nearest(
        rng.normal(size=40) / 2,
        lambda x: (a @ x - b).square().mean(),
        lambda x: cp.norm2(inputs @ x - targets) <= np.sqrt(count * limit),
        upper=limit,
    )


def ellipsoid_surface(rng: np.random.Generator) -> Problem:
    """The target is outside, so the equality has the solution of the convex inequality."""
    axes = 10 ** rng.uniform(-1, 1.5, size=20)
    a = _tensor(axes)
    return _nearest(
        rng.normal(size=20),
        lambda x: (a * x * x).sum(),
        lambda x: axes @ cp.square(x) <= 1,
        0.1 * rng.normal(size=20),
        equals=1.0,
    )


def orthonormal_columns(rng: np.random.Generator) -> Problem:
    """Every singular value of the target is above one, so the same holds here."""
    left, _, right = np.linalg.svd(rng.normal(size=(12, 4)), full_matrices=False)
    return _nearest(
        left * rng.uniform(1.2, 4, size=4) @ right,
        lambda x: x.T @ x,
        lambda x: cp.sigma_max(x) <= 1,
        np.linalg.qr(left + rng.normal(size=(12, 4)))[0],
        equals=torch.eye(4),
    )


KINDS = {
    kind.__name__: kind
    for kind in (
        lasso,
        spectral_norm,
        nuclear_norm,
        largest_residual,
        least_margin,
        tail_risk,
        least_eigenvalue,
        every_eigenvalue,
        small_squared_error,
        ellipsoid_surface,
        orthonormal_columns,
    )
}
