"""The long vectors on either side of the QP: the base optimizer's gradient, and Δ."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from .._core.arrays import some
from .._core.devices import Later
from .._core.distributed import dot
from .._core.parameters import Field
from .._qp.projection import Problem, Solution, share_within
from .._sets.set_state import SetRules
from .._sets.set_step import SetEffects, SetLimits, correct_within_sets_, limits_of
from .linearisation import Linearisation, Touched


class Update(NamedTuple):
    """What goes with the Δ in the workspace."""

    multipliers: ndarray
    reached: ndarray
    """J·Δ."""
    squares: Later
    """Of ‖F + Jᵀλ‖ over the touched parameters, and of ‖Δ‖."""
    of_sets: SetEffects | None = None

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
    if not point.sets or touched.position is None:
        return {}
    params, work = point.params, touched.work
    pinned = min(point.rates.lrs) == 0 or not all(map(params.can_move, work.layout.indices))
    kappa = point.rates.kappa if restoring is None else restoring
    rules = SetRules(kappa, point.options.active_set == "violated", pinned)
    return limits_of(point.sets, work, touched.position, touched.held.of_sets, rules)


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
    if sets and touched.position is not None:
        given = touched.work, touched.position, problem, solution.step, change, sets, radius
        share, reached, effects = correct_within_sets_(*given)
        multipliers = problem.held + share * change
        squares = _squares(point, touched, multipliers, effects.force)
        return Update(multipliers, reached, squares, effects)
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
    return Update(multipliers, reached, _squares(point, touched, multipliers))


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
