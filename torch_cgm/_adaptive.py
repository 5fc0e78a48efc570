"""Steps that choose their own lr and κ by trying points along the way.

A trial step Δ shows how much the Lagrangian's field F + Jᵀλ changes and how well the rows'
linearisation holds. If both are mild, the step is repeated with the changed field (an
extragradient step). Otherwise lr or κ shrinks and the trial starts again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ._constraints.functional import FunctionConstraint
from ._errors import NonFiniteError, SolverError
from ._field import Field, corrected
from ._methods import Closure, at_destination, evaluate
from ._qp.dense import excess
from ._step import Move, Step

_LARGEST_RATIO = 0.9
_AIMED_RATIO = 0.7
_LARGEST_MISFIT = 0.5
_GROWTH = 1.5
_ATTEMPTS = 120
# Where the constraints cancel the field, a longer base step would only cost precision.
_LONGEST_BASE_STEP = 100.0


class Probe(NamedTuple):
    """At a trial point: F + (J_there − J_here)ᵀλ, and the constraints' values."""

    field: Field
    values: dict[FunctionConstraint, ndarray]


def adaptive_step(step: Step, closure: Closure) -> None:
    step.field = {index: part.clone() for index, part in step.field.items()}
    step.kappa = step.memory.progress.kappa or (step.kappa if step.options.alpha else 1.0)
    failure: Exception | None = None
    for _ in range(_ATTEMPTS):
        try:
            growth = _attempt(step, closure)
        except _Undefined as error:
            failure = error
            _scale(step, 0.25, 0.25)
            continue
        if growth is not None:
            _adopt(step, growth)
            return
    if failure is not None:
        raise NonFiniteError(f"No step is short enough to stay defined. {failure}")
    raise SolverError(
        "adaptive=True found no acceptable step size. It needs a closure and constraints that are "
        "smooth and give the same result for the same parameters; on minibatches, set lr yourself."
    )


class _Undefined(Exception):
    """The field or a constraint is not finite at a trial point."""


def _attempt(step: Step, closure: Closure) -> float | None:
    """Commit a step and return the factor for the next lr, or adjust and return None."""
    work, norm = step.work, step.params.ranks.norm
    first = step.solve(step.field)
    trial = work.step.clone()
    whiten = torch.where(work.metric > 0, work.metric.rsqrt(), 0)
    step.measure_stationarity(first)
    field = _flat(step, step.field)
    base_length = float(norm(field / whiten.square().masked_fill(whiten == 0, math.inf)))
    size = float(norm(step.position))
    rounding = 8 * torch.finfo(trial.dtype).eps * (size + base_length)
    probe = _probe(step, closure, first)
    if _take_up_crossed_rows(step, closure, probe):
        return None
    if float(norm(trial)) <= rounding:
        step.commit(step.field, first)
        return 1.0 if size * 1e-3 < base_length or not base_length else _GROWTH

    length = float(norm(trial * whiten))
    misfit = _misfit(step, first, probe) / length
    change = _flat(step, probe.field) - field
    second = step.solve(probe.field)
    effect = step.params.ranks.sum_shards(change.dot(trial - work.step))
    ratio = math.sqrt(max(float(effect), 0.0)) / length
    if not (ratio <= _LARGEST_RATIO and misfit <= _LARGEST_MISFIT):
        step.solve(step.field, restoring=0.0)
        restoring = norm((trial - work.step) * whiten) > norm(work.step * whiten)
        stiff = not ratio <= _LARGEST_RATIO
        shrink = max(min(_AIMED_RATIO / ratio, 0.5), 0.01) if stiff else 0.5
        _scale(step, shrink if stiff or not restoring else 1.0, 0.5 if restoring else 1.0)
        return None

    _probe(step, closure, second, pull=False)
    step.commit(second.field, second)
    growth = min(_GROWTH, _AIMED_RATIO / ratio) if ratio else _GROWTH
    return min(growth, 1.0) if base_length > _LONGEST_BASE_STEP * (size + 1) else growth


def _probe(step: Step, closure: Closure, move: Move, pull: bool = True) -> Probe:
    """Evaluate everything at x + Δ."""
    model, params = step.model, step.params
    values, corrections = {}, []
    try:
        with at_destination(step, model.split(move.solution.multipliers * pull)):
            field = evaluate(step, closure)
            step.registry.measure_closures(params)
            for constraint, reading in model.readings.items():
                if constraint._poison is not None:
                    raise constraint._poison
                trial = constraint._trial
                if trial and trial.pool:
                    values[constraint] = trial.pool.mean
                if trial and trial.pull and reading.gradients:
                    correction = trial.pull.correction(reading.gradients, params)
                    if not params.ranks.norm(correction.matrix).isfinite():
                        raise NonFiniteError(
                            f"Constraint {constraint.name!r} has no gradient there."
                        )
                    corrections.append(correction)
    except NonFiniteError as error:
        raise _Undefined(str(error)) from None
    field = {index: part.clone() for index, part in field.items()}
    return Probe(corrected(field, corrections, params), values)


def _take_up_crossed_rows(step: Step, closure: Closure, probe: Probe) -> bool:
    """If the trial crossed rows that have no gradient, linearise again with them."""
    found = False
    for constraint, values in probe.values.items():
        reading = step.model.readings[constraint]
        crossed = (np.abs(excess(values, reading.lower, reading.upper)) > 0) & ~reading.active
        if crossed.any() and step.options.active_set != "violated":
            constraint._forced = crossed | reading.active
            found = True
    if found:
        evaluate(step, closure)
        step.linearise()
    return found


def _misfit(step: Step, move: Move, probe: Probe) -> float:
    """The worst error of a binding row's linearisation, as a distance in the metric."""
    reached, lengths, multipliers = map(
        step.model.split, (move.solution.reached, move.reduced.lengths, move.solution.multipliers)
    )
    worst, eps = 0.0, torch.finfo(step.params.dtype).eps
    for constraint, values in probe.values.items():
        before = step.model.readings[constraint].estimate.value
        binding = (multipliers[constraint] != 0) & np.isfinite(values)
        error = np.abs(values - before - reached[constraint]) - 8 * eps * np.abs(before)
        worst = (error[binding] / lengths[constraint][binding]).max(initial=worst)
    return worst


def _flat(step: Step, field: Field) -> Tensor:
    flat = torch.zeros_like(step.position)
    for index, view in step.work.layout.views(flat).items():
        if index in field:
            view.copy_(field[index])
    return flat


def _scale(step: Step, lr_factor: float, kappa_factor: float) -> None:
    step.lrs = [lr * lr_factor for lr in step.lrs]
    step.kappa *= kappa_factor


def _adopt(step: Step, growth: float) -> None:
    for group, lr in zip(step.params.groups, step.lrs):
        group["lr"] = lr * growth
    step.memory.progress = step.memory.progress._replace(kappa=min(2 * step.kappa, 1.0))
