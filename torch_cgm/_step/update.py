"""The long vectors on either side of the QP: the base optimizer's gradient, and Δ."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from .._constraint.set_states import Outcome, SetRules, SetState
from .._core.arrays import moved, some
from .._core.devices import Later
from .._core.distributed import dot
from .._core.parameters import Field
from .._qp import projection
from .._qp.projection import Problem, Solution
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


def lagrangian_gradient(point: Linearisation, touched: Touched, field: Field) -> Field:
    """F + Jᵀλ̄. As in torch, a parameter that nothing pushes has no entry, and does not coast."""
    gradient, pushed = touched.work.gradient, set(field)
    gradient.fill_(field)
    if touched.held.length:
        gradient.all.add_(touched.held.force)
        for state in [] if pushed >= gradient.of.keys() else point.rows.owners(point.rows.held):
            pushed.update(filter(point.params.can_move, point.rows.blocks[state].gradients.support))
    return field | {index: part for index, part in gradient.of.items() if index in pushed}


def set_limits(point: Linearisation, touched: Touched, restoring: float | None) -> SetLimits:
    """Each set's part of the QP. The sets' held force is taken back out of u."""
    if not point.sets or touched.position is None:
        return {}
    params, work = point.params, touched.work
    if touched.held.of_sets is not None:
        work.step.all.addcmul_(work.metric.all, touched.held.of_sets)
    pinned = min(point.rates.lrs) == 0 or not all(map(params.can_move, work.layout.indices))
    kappa = point.rates.kappa if restoring is None else restoring
    rules = SetRules(kappa, point.options.active_set == "violated", pinned)
    given = params, work.layout, touched.position, work.metric.all, rules
    return {state: state.limits(*given) for state in point.sets}


def correct_(
    point: Linearisation,
    touched: Touched,
    field: Field,
    problem: Problem,
    solution: Solution,
    sets: SetLimits,
    radius: float,
) -> Update:
    """Turn the workspace's u into Δ, with as much of the correction as the radius allows."""
    work = touched.work
    step, metric, (lengths, drift, factor, spread) = (
        work.step.all,
        work.metric.all,
        problem.products,
    )
    # A row that cannot act, as at lr = 0, says nothing of its multiplier.
    change = np.where(lengths > 0, solution.multipliers - problem.held, 0.0)
    if sets or some(change):
        force = projection.force_of(problem, change, work.force.all)
    if sets:
        return _correct_within_sets_(
            point, touched, field, problem, solution.step, change, sets, radius
        )
    share = 1.0
    if some(change):
        correction = metric.mul_(force)
        if radius < math.inf:
            square = math.inf if spread is None else change @ spread @ change
            if not math.isfinite(square):
                square = Later(point.params.ranks.sum_shards(dot(correction, correction))).numbers()
            share = share_within(radius, math.sqrt(max(square, 0.0)))
        step.sub_(correction, alpha=share)
        work.gradient.all.add_(force, alpha=share)
    reached = drift - share * (factor @ (change @ factor))
    return Update(problem.held + share * change, reached, _squares(point, touched, field), {}, None)


def _correct_within_sets_(
    point: Linearisation,
    touched: Touched,
    field: Field,
    problem: Problem,
    joint_step: Tensor | None,
    change: ndarray,
    sets: SetLimits,
    radius: float,
) -> Update:
    """The correction is counted from u's projection, so any share of it stays in the sets."""
    work = touched.work
    step, metric, force = work.step.all, work.metric.all, work.force.all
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
    total = base_step.sub_(step).div_(metric).nan_to_num_(0.0, 0.0, 0.0)
    own_force = total.sub(force, alpha=share) if len(problem.held) else total
    assert touched.position is not None
    outcomes = {
        state: state.outcome_of(limits, touched.position, step, metric, own_force)
        for state, limits in sets.items()
    }
    work.gradient.all.add_(total)
    if touched.held.of_sets is not None:
        work.gradient.all.sub_(touched.held.of_sets)
    reached = sum(
        (w * moved(end.get(), None) for w, end in zip((share, 1 - share), ends)), 0 * change
    )
    squares = _squares(point, touched, field)
    return Update(problem.held + share * change, reached, squares, outcomes, own_force)


def _squares(point: Linearisation, touched: Touched, field: Field) -> Later:
    """Of the workspace's gradient, with the measured field in place of the one used, and of Δ."""
    residual = touched.work.gradient
    for index, part in residual.of.items():
        if not point.params.can_move(index):
            part.zero_()
        elif field is not point.field and index in field and index in point.field:
            part.add_(point.field[index]).sub_(field[index])
    return Later(point.params.ranks.squares(residual.all, touched.work.step.all))


def destination(point: Linearisation, touched: Touched) -> Tensor:
    """x + Δ as a flat vector."""
    assert touched.position is not None
    target = touched.position + touched.work.step.all
    if point.options.active_set != "violated":
        for state in point.sets:
            state.settle(touched.work.layout, touched.position, target)
    return target
