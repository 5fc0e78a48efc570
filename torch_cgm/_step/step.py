"""The step of the Constrained Gradient Method."""

from __future__ import annotations

from typing import NamedTuple

import torch
from numpy import ndarray

from .._base.base import Base
from .._core.parameters import Field
from .._qp import dense, projection
from . import update
from .linearisation import Linearisation, Touched
from .trust_region import Region, limit_restoring, solve_within
from .update import Update


class Move(NamedTuple):
    """A solved step. Δ is in the workspace until the next one is solved."""

    update: Update
    products: projection.Products
    region: Region
    shortfall: ndarray
    is_rough: bool


def solve_step(
    base: Base, point: Linearisation, touched: Touched, field: Field, restoring: float | None = None
) -> Move:
    """Find Δ for a field F. The base optimizer's state advances, and `commit` applies Δ.

    u = the base optimizer's step for F + Jᵀλ̄, and P its metric
    Δ = argmin ½ ‖Δ − (u + P Jᵀλ̄)‖² in P⁻¹,  subject to  κ g + J Δ ≤ 0  and the sets
      = u − P Jᵀ(λ − λ̄)

    Under plain SGD, u + P Jᵀλ̄ is −lr·F, so this is the paper's step whatever λ̄ is.
    """
    params, options, rates, rows = point.params, point.options, point.rates, point.rows
    work, jacobian = touched.work, touched.jacobian

    # The base optimizer sees the Lagrangian's gradient, so its momentum carries the force too.
    gradient = update.lagrangian_gradient(touched, field)
    base.step(params, gradient, rates.lrs, work)
    u, (metric, sizes) = work.step.all, base.metric(gradient, rates.lrs, work, point.least_root)
    del gradient
    work.release("gradient")

    # The paper's inequalities, less the rows' drift, within the trust region.
    products = projection.products(u, metric, jacobian)
    bounds, scale = rows.bounds(rates, options, restoring), sizes()
    region = limit_restoring(bounds, rows, products, scale, touched, options.restore_factor)
    sets = update.set_limits(point, touched, metric, restoring)

    gap = max(rates.lrs) * options.qp_tolerance / 2
    problem = projection.Problem(
        base_step=u,
        metric=metric,
        jacobian=jacobian,
        products=products,
        # Else a row that has rested could push for all those steps, but let go for only one.
        held=rows.held * (1.0 + rows.rested),
        bounds=region.bounds,
        sets=[limit for limits in sets.values() for limit in limits],
        guess=rows.last_multipliers,
        settings=dense.Settings(options.solver, gap),
        rounding=torch.finfo(u.dtype).eps * touched.span * scale.stiffness**0.5 / 4,
    )
    solution = solve_within(problem, region, rows, scale.stiffness, options.is_strict)

    corrected = update.correct_(
        point, touched, problem, solution, sets, region.radius, scale.softest
    )
    return Move(corrected, products, region, solution.shortfall, solution.is_rough)
