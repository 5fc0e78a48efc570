"""The long vectors on either side of the QP: the base optimizer's gradient, and Δ."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._core.arrays import moved, some
from .._core.devices import Later
from .._core.distributed import dot
from .._core.parameters import Field
from .._qp.projection import Problem, Solution
from .._sets.set_state import Outcome, SetRules, SetState
from .linearisation import Linearisation, Touched
from .trust_region import share_within

SetLimits = dict[SetState, list[Any]]


class Update(NamedTuple):
    """What goes with the Δ in the workspace."""

    multipliers: ndarray
    reached: ndarray
    """J·Δ."""
    squares: Later
    """Of ‖F + Jᵀλ‖ over the touched parameters, and of ‖Δ‖."""
    outcomes: dict[SetState, Outcome]
    set_force: Tensor | None

    def stationarity(self) -> float:
        return math.sqrt(self.squares.numbers()[0])


def lagrangian_gradient(touched: Touched, field: Field) -> Field:
    """F + Jᵀλ̄. As in torch, a parameter that nothing pushes has no entry, and does not coast."""
    work, missing = touched.work, touched.held.missing
    if missing is None:
        return field | {
            i: f.to_dense() for i, f in field.items() if f.is_sparse and i in work.layout.spans
        }
    if missing is not work.scratch.all:
        work.scratch.all.copy_(missing)
    work.scratch.add_(field)
    pushed = touched.held.pushed | field.keys()
    return field | {index: part for index, part in work.scratch.of.items() if index in pushed}


def set_limits(point: Linearisation, touched: Touched, restoring: float | None) -> SetLimits:
    """Each set's part of the QP. The sets' held force is taken back out of u."""
    if not point.sets or touched.position is None:
        return {}
    params, work = point.params, touched.work
    if touched.held.of_sets is not None:
        work.step.all.addcmul_(work.scratch.all, touched.held.of_sets)
    pinned = min(point.rates.lrs) == 0 or not all(map(params.can_move, work.layout.indices))
    kappa = point.rates.kappa if restoring is None else restoring
    rules = SetRules(kappa, point.options.active_set == "violated", pinned)
    given = params, work.layout, touched.position, work.scratch.all, rules
    return {state: state.limits(*given) for state in point.sets}


def correct_(
    point: Linearisation,
    touched: Touched,
    problem: Problem,
    solution: Solution,
    sets: SetLimits,
    radius: float,
) -> Update:
    """Turn the workspace's u into Δ, with as much of the correction as the radius allows."""
    lengths, drift, factor, spread = problem.products
    # A row that cannot act, as at lr = 0, says nothing of its multiplier.
    change = np.where(lengths > 0, solution.multipliers - problem.held, 0.0)
    if sets:
        return _correct_within_sets_(point, touched, problem, solution.step, change, sets, radius)
    share = 1.0
    if some(change):
        cancels = problem.products.cancel(change)
        correction = touched.jacobian.scale_(problem.metric, change, cancels)
        if radius < math.inf:
            square = math.inf if spread is None else change @ spread @ change
            if not math.isfinite(square):
                square = Later(point.params.ranks.sum_shards(dot(correction, correction))).numbers()
            share = share_within(radius, math.sqrt(max(square, 0.0)))
        problem.base_step.sub_(correction, alpha=share)
    multipliers, reached = (
        problem.held + share * change,
        drift - share * (factor @ (change @ factor)),
    )
    return Update(multipliers, reached, _squares(point, touched, multipliers), {}, None)


def _correct_within_sets_(
    point: Linearisation,
    touched: Touched,
    problem: Problem,
    joint_step: Tensor | None,
    change: ndarray,
    sets: SetLimits,
    radius: float,
) -> Update:
    """The correction is counted from u's projection, so any share of it stays in the sets."""
    step, metric = problem.base_step, problem.metric
    base_step, share = step.clone(), 1.0
    if joint_step is None or radius < math.inf:
        for limit in problem.sets:
            (limit if joint_step is None else copy.copy(limit)).project_(step, metric)
    # J·Δ is linear in the share, so its two ends can come with the read that finds the share.
    times, ends = touched.jacobian.times_later, []
    if joint_step is not None:
        ends = [times(joint_step), *([times(step)] if radius < math.inf else [])]
        if radius < math.inf:
            own, length = Later(
                point.params.ranks.squares(step, joint_step - step).sqrt()
            ).numbers()
            share = share_within(max(radius, own), length)
        step.copy_(joint_step if share == 1 else step.lerp(joint_step, share))
    own_force = base_step.sub_(step).div_(metric).nan_to_num_(0.0, 0.0, 0.0)
    if some(change):
        cancels = problem.products.cancel(change)
        own_force.sub_(
            touched.jacobian.combine(change, torch.empty_like(step), cancels), alpha=share
        )
    assert touched.position is not None
    outcomes = {
        state: state.outcome_of(limits, touched.position, step, metric, own_force)
        for state, limits in sets.items()
    }
    reached = sum(
        (w * moved(end.get(), None) for w, end in zip((share, 1 - share), ends)), 0 * change
    )
    multipliers = problem.held + share * change
    squares = _squares(point, touched, multipliers, own_force)
    return Update(multipliers, reached, squares, outcomes, own_force)


def _squares(
    point: Linearisation, touched: Touched, multipliers: ndarray, of_sets: Tensor | None = None
) -> Later:
    """Of F + Jᵀλ and of Δ. The metric is no longer needed, and is overwritten."""
    residual = touched.work.scratch
    touched.jacobian.combine(multipliers - point.rows.carried, residual.all)
    residual.add_(point.field)
    if of_sets is not None:
        residual.all.add_(of_sets)
    for index, part in residual.of.items():
        if not point.params.can_move(index):
            part.zero_()
    return Later(point.params.ranks.squares(residual.all, touched.work.step.all))


def destination(point: Linearisation, touched: Touched) -> Tensor:
    """x + Δ as a flat vector."""
    assert touched.position is not None
    target = touched.position + touched.work.step.all
    if point.options.active_set != "violated":
        for state in point.sets:
            state.settle(touched.work.layout, touched.position, target)
    return target
