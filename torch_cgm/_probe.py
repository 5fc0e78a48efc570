"""Evaluating the closure and the constraints at a trial point, and coming back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from numpy import ndarray

from ._constraints.tracker import Tracker, Trial
from ._errors import NonFiniteError
from ._field import Field, corrected, read_field
from ._step import Step

Closure = Callable[[], Any]


class Probe(NamedTuple):
    """At a trial point: F + (J_there − J_here)ᵀλ, and the constraints' values."""

    field: Field
    values: dict[Tracker, ndarray]


@contextmanager
def at_destination(step: Step, multipliers: dict[Tracker, ndarray]) -> Iterator[None]:
    """Visit x + Δ. Constraints not given multipliers ignore what is observed there."""
    trackers = step.registry.trackers
    try:
        for tracker in trackers:
            tracker.trial = Trial(multipliers.get(tracker))
        step.work.place(step.params, step.destination())
        yield
    finally:
        step.work.place(step.params, step.position)
        for tracker in trackers:
            tracker.trial = tracker.poison = None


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
        for tracker, reading in model.readings.items():
            if tracker.poison is not None:
                raise tracker.poison
            trial = tracker.trial
            if trial and trial.pool:
                values[tracker] = trial.pool.mean
            if trial and trial.pull and reading.gradients:
                corrections.append(trial.pull.correction(reading.gradients, params))
                if not params.ranks.norm(corrections[-1].vector).isfinite():
                    raise NonFiniteError(f"Constraint {tracker.name!r} has no finite gradient.")
    return Probe(corrected(field, corrections, params), values)
