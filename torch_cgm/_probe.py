"""Evaluating the closure and the constraints at a trial point, and coming back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from numpy import ndarray

from ._constraints.functional import FunctionConstraint, Trial
from ._errors import NonFiniteError
from ._field import Field, corrected, read_field
from ._step import Step

Closure = Callable[[], Any]


class Probe(NamedTuple):
    """At a trial point: F + (J_there − J_here)ᵀλ, and the constraints' values."""

    field: Field
    values: dict[FunctionConstraint, ndarray]


@contextmanager
def at_destination(step: Step, multipliers: dict[FunctionConstraint, ndarray]) -> Iterator[None]:
    """Visit x + Δ. Constraints not given multipliers ignore what is observed there."""
    functions = step.registry.functions
    try:
        for constraint in functions:
            constraint._trial = Trial(multipliers.get(constraint))
        step.work.place(step.params, step.destination())
        yield
    finally:
        step.work.place(step.params, step.position)
        for constraint in functions:
            constraint._trial = constraint._poison = None


def evaluate(step: Step, closure: Closure) -> Field:
    with torch.enable_grad():
        loss = closure()
    checked = loss if step.options.adaptive else None
    return read_field(step.params, step.rule, step.stage, checked).field


def probe(step: Step, closure: Closure, multipliers: ndarray) -> Probe:
    """Evaluate everything at x + Δ. Raises `NonFiniteError` where any of it is undefined."""
    model, params = step.model, step.params
    values, corrections = {}, []
    with at_destination(step, model.split(multipliers)):
        field = {index: part.clone() for index, part in evaluate(step, closure).items()}
        step.registry.measure_closures(params)
        for constraint, reading in model.readings.items():
            if constraint._poison is not None:
                raise constraint._poison
            trial = constraint._trial
            if trial and trial.pool:
                values[constraint] = trial.pool.mean
            if trial and trial.pull and reading.gradients:
                corrections.append(trial.pull.correction(reading.gradients, params))
                if not params.ranks.norm(corrections[-1].matrix).isfinite():
                    raise NonFiniteError(f"Constraint {constraint.name!r} has no finite gradient.")
    return Probe(corrected(field, corrections, params), values)
