"""The long vectors on either side of the QP: the base optimizer's gradient, and Δ."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._core.arrays import some
from .._core.devices import Later, dot
from .._core.parameters import Field
from .._core.vectors import Piecewise, section, total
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
    work = touched.work
    if not touched.held.is_missing:
        return field
    if touched.held.copy is not None:
        work.gradient.all.copy_(touched.held.copy)
    work.gradient.add_(field)
    pushed = touched.held.pushed | field.keys()
    return field | {index: part for index, part in work.gradient.of.items() if index in pushed}


def set_limits(
    point: Linearisation, touched: Touched, metric: Piecewise, restoring: float | None
) -> SetLimits:
    if not point.sets or touched.position is None:
        return {}
    params, work = point.params, touched.work
    pinned = min(point.rates.lrs) == 0 or not all(map(params.can_move, work.layout.indices))
    kappa = point.rates.kappa if restoring is None else restoring
    rules = SetRules(kappa, point.options.active_set == "violated", pinned)
    return limits_of(point.sets, work, touched.position, metric.whole, touched.held.of_sets, rules)


def correct_(
    point: Linearisation,
    touched: Touched,
    problem: Problem,
    solution: Solution,
    sets: SetLimits,
    radius: float,
    softest: float,
) -> Update:
    """Turn the workspace's u into Δ, with as much of the correction as the radius allows."""
    lengths, drift, factor, _ = problem.products
    # A row that cannot act, as at lr = 0, says nothing of its multiplier.
    change = np.where(lengths > 0, solution.multipliers - problem.held, 0.0)

    def per_step(share: float) -> ndarray:
        return (problem.held + share * change) / (1.0 + point.rows.rested)

    if sets and touched.position is not None:
        given = touched.work, touched.position, problem, solution.step, change, sets, radius
        share, reached, effects = correct_within_sets_(*given)
        multipliers = per_step(share)
        squares = _squares(point, touched, multipliers, effects.force)
        return Update(multipliers, reached, squares, effects)
    share = _subtract_(point, problem, change, radius, softest) if some(change) else 1.0
    multipliers = per_step(share)
    reached = drift - share * (factor @ (change @ factor))
    return Update(multipliers, reached, _squares(point, touched, multipliers))


def _subtract_(
    point: Linearisation, problem: Problem, change: ndarray, radius: float, softest: float
) -> float:
    """Take P Jᵀ·change from u, or the share of it that the radius allows, which it gives."""
    products, cancels = problem.products, problem.products.cancel(change)
    corrections = partial(problem.jacobian.factors, problem.metric, change, cancels)
    square = math.inf if products.spread is None else change @ products.spread @ change
    # Most corrections are so short that this bound saves forming them twice.
    most = math.sqrt(softest) * products.length(change)
    if radius == math.inf or (math.isfinite(most) and share_within(radius, most) == 1):
        square = 0.0
    elif not math.isfinite(square):
        parts = (force.mul(weight).mul_(metric) for _, weight, force, metric in corrections())
        own = total(dot(part, part) for part in parts)
        square = Later(point.params.ranks.sum_shards(own)).numbers()
    share = share_within(radius, math.sqrt(max(square, 0.0)))
    for columns, weight, force, metric in corrections():
        section(problem.base_step, columns).addcmul_(force, metric, value=-share * weight)
    return share


def _squares(
    point: Linearisation, touched: Touched, multipliers: ndarray, of_sets: Tensor | None = None
) -> Later:
    """Of F + Jᵀλ and of Δ. The metric is no longer needed, and is overwritten."""
    weights, squares, step = multipliers - point.rows.carried, [], touched.work.step.all
    for residual in touched.work.pieces:
        touched.jacobian.within(residual.columns).combine(weights, residual.all)
        residual.add_(point.field)
        if of_sets is not None:
            residual.all.add_(of_sets[residual.columns])
        for index, part in residual.of.items():
            if not point.params.can_move(index):
                part.zero_()
        squares.append(dot(residual.all, residual.all))
    return Later(point.params.ranks.sum_shards(torch.stack([total(squares), dot(step, step)])))


def destination(point: Linearisation, touched: Touched) -> Tensor:
    """x + Δ as a flat vector."""
    assert touched.position is not None
    target = touched.position + touched.work.step.all
    if point.options.active_set != "violated":
        for state in point.sets:
            state.settle(touched.work.layout, touched.position, target)
    return target
