"""The step of the Constrained Gradient Method."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._arrays import moved, some
from .._base.base import Base
from .._errors import SolverError
from .._parameters import Field
from .._qp import dense
from .._qp import problem as qp
from .._sets import joint
from .._sets.base import Limit
from .._sets.constraint import Readings, SetConstraint
from .._torch.devices import Later, dot
from .linearise import Linearisation, Point
from .trust_region import Region, region_of, share_within, wanted_bounds, within_joint_reach


class Move(NamedTuple):
    """A solved step. Δ is in the workspace until the next one is solved."""

    multipliers: ndarray
    reached: ndarray
    """J·Δ."""
    shortfall: ndarray
    solver: str
    products: qp.Products
    region: Region
    squares: Later
    """Of ‖F + Jᵀλ‖ over the workspace's parameters, and of ‖Δ‖."""
    readings: dict[SetConstraint, Readings]
    set_force: Tensor | None
    """What the sets' own rows add to the field."""

    def stationarity(self) -> float:
        return math.sqrt(self.squares.numbers()[0])


def solve(
    base: Base, point: Point, linear: Linearisation, field: Field, restoring: float | None = None
) -> Move:
    """Find Δ for a field F. The base optimizer's state advances, and `commit` applies Δ.

    u = the base optimizer's step for F + Jᵀλ̄, and P its metric
    Δ = argmin ½ ‖Δ − (u + P Jᵀλ̄)‖² in P⁻¹,  subject to  κ g + J Δ ≤ 0  and the sets
      = u − P Jᵀ(λ − λ̄)

    Under plain SGD, u + P Jᵀλ̄ is −lr·F, so this is the paper's step whatever λ̄ is.
    """
    options, rates, work, data = point.options, point.rates, linear.work, linear.data

    # The base optimizer sees the Lagrangian's gradient, so its momentum carries the force too.
    later = base.propose(_lagrangian_gradient(linear, field), rates.lrs, work, linear.least_root)
    step, metric = work.step.all, work.scratch.all
    products, scale = qp.Products.of(linear.jacobian, metric, step), later()

    # The paper's inequalities, less the rows' drift, within the trust region.
    bounds = wanted_bounds(data, rates, options, restoring)
    region = region_of(bounds, linear, products, scale, options.restore_factor)
    sets = _set_limits(point, linear, rates.kappa if restoring is None else restoring)
    limits = [limit for own in sets.values() for limit in own]
    # Else a row that has skipped QPs could push for all those steps, but let go for only one.
    held = data.held * (1.0 + data.skipped)
    settings = dense.Settings(options.solver, max(rates.lrs) * options.qp_tolerance / 2)
    problem = qp.Problem(products, held, region.bounds, region.ridge, settings)
    within = joint.Within(limits, step, metric, linear.jacobian) if limits and len(held) else None
    try:
        (lower, upper), ridge, unmet = within_joint_reach(region, linear, products, scale.stiffness)
        problem = problem._replace(bounds=(lower + region.unheeded, upper + region.unheeded))
        if within:
            rounding = torch.finfo(step.dtype).eps * linear.span * scale.stiffness**0.5 / 4
            solution, joint_step = joint.solve(problem, within, data.last_multipliers, rounding)
        else:
            solution, joint_step = qp.solve(problem._replace(ridge=region.ridge + ridge)), None
    except SolverError:
        # The base optimizer has stepped by now, so there has to be an answer.
        if options.is_strict:
            raise
        unmet = 0 * held
        solution, joint_step = (
            joint.solve_roughly(problem, within) if within else (qp.solve_roughly(problem), None)
        )

    # u becomes Δ, with as much of the correction as the radius allows. A row that cannot act, as
    # at lr = 0, says nothing of its multiplier.
    change, readings, set_force = (
        np.where(products.lengths > 0, solution.multipliers - held, 0.0),
        {},
        None,
    )
    if linear.position is not None and limits:
        share, reached, set_force = _correct_within_(limits, linear, joint_step, region.radius)
        linear.jacobian.add_to_(set_force, -share * change, exact=products.cancel(change))
        readings = {
            each: each.read(own, linear.position, step, set_force) for each, own in sets.items()
        }
    else:
        share = share_within(region.radius, products.correction_length(change))
        reached = products.unaided - share * (products.factor @ (change @ products.factor))
        if some(change):
            linear.jacobian.add_to_(step, -share * change, metric, products.cancel(change))
    multipliers = (held + share * change) / (1.0 + data.skipped)
    squares = _squares(point, linear, multipliers, set_force)
    rest = solution.solver, products, region, squares, readings, set_force
    return Move(multipliers, reached, solution.shortfall + unmet, *rest)


def _lagrangian_gradient(linear: Linearisation, field: Field) -> Field:
    """F + Jᵀλ̄. As in torch, a parameter that nothing pushes has no entry, and does not coast."""
    if (missing := linear.held.missing) is None:
        return field
    scratch, pushed = linear.work.scratch, linear.held.pushed | field.keys()
    if missing is not scratch.all:
        scratch.all.copy_(missing)
    scratch.add_(field)
    return field | {index: part for index, part in scratch.of.items() if index in pushed}


def _set_limits(
    point: Point, linear: Linearisation, kappa: float
) -> dict[SetConstraint, list[Limit]]:
    """The sets' held force is taken back out of u, since their projection finds it anew."""
    if not point.sets or linear.position is None:
        return {}
    work, is_paper = linear.work, point.options.active_set == "violated"
    if linear.held.of_sets is not None:
        work.step.all.addcmul_(work.scratch.all, linear.held.of_sets)
    has_pins = min(point.rates.lrs) == 0 or not all(map(point.params.can_move, work.parameters))
    given = linear.position, kappa, is_paper, work.scratch.all if has_pins else None
    return {each: each.limits(point.params, work.layout, *given) for each in point.sets}


def _correct_within_(
    limits: list[Limit], linear: Linearisation, joint_step: Tensor | None, radius: float
) -> tuple[float, ndarray, Tensor]:
    """Turn u into Δ. Gives the share of the correction that it took, J·Δ, and P⁻¹(u − Δ).

    The correction is counted from u's projection, so any share of it stays in the sets.
    """
    step, metric, ranks = linear.work.step.all, linear.work.scratch.all, linear.work.params.ranks
    base_step, share, ends = step.clone(), 1.0, []
    if joint_step is None or radius < math.inf:
        for limit in limits:
            (limit if joint_step is None else copy.copy(limit)).project_(step, metric)
    if joint_step is not None:
        # J·Δ is linear in the share, so its two ends can come with the read that finds the share.
        ends = [linear.jacobian.times(joint_step)]
        if radius < math.inf:
            ends.append(linear.jacobian.times(step))
            own, length = Later(ranks.squares(step, joint_step - step).sqrt()).numbers()
            share = share_within(max(radius, own), length)
        step.copy_(joint_step if share == 1 else step.lerp(joint_step, share))
    parts = (weight * moved(end.get(), None) for weight, end in zip((share, 1 - share), ends))
    reached = sum(parts, np.zeros(linear.jacobian.height))
    return share, reached, base_step.sub_(step).div_(metric).nan_to_num_(0.0, 0.0, 0.0)


def _squares(
    point: Point, linear: Linearisation, multipliers: ndarray, set_force: Tensor | None
) -> Later:
    """Of F + Jᵀλ and of Δ. The metric is no longer needed, and is overwritten."""
    params, residual, step = point.params, linear.work.scratch, linear.work.step.all
    if not residual.of.keys() <= point.field.keys():
        residual.all.zero_()
    linear.jacobian.add_to_(residual.copy_(point.field), multipliers - linear.data.carried)
    if set_force is not None:
        residual.all.add_(set_force)
    for index, part in residual.of.items():
        if not params.can_move(index):
            part.zero_()
    squares = torch.stack([dot(residual.all, residual.all), dot(step, step)])
    return Later(params.ranks.sum_shards(squares))


def destination(point: Point, linear: Linearisation) -> Tensor:
    """x + Δ as a flat vector."""
    assert linear.position is not None
    target = linear.position + linear.work.step.all
    if point.options.active_set != "violated":
        for each in point.sets:
            each.settle_(linear.work.layout, linear.position, target)
    return target
