"""Which field a step follows: the plain one, an optimistic guess, or one read a step ahead."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from numpy import ndarray

from ._constraints.functional import FunctionConstraint, Trial
from ._field import Field, corrected, read_field
from ._step import Step

Closure = Callable[[], Any]


def gradient_step(step: Step) -> None:
    field = step.field
    if step.options.method == "optimistic":
        field = step.states.extrapolated(field)
    move = None
    if step.touched:
        move = step.solve(field)
        step.measure_stationarity(move)
    step.commit(field, move)


def extragradient_step(step: Step, closure: Closure) -> None:
    """Both half-steps start from x and use its linearisation."""
    step.measure_stationarity(step.solve(step.field))
    with at_destination(step, {}):
        field = evaluate(step, closure)
    field = corrected(field, step.staleness, step.params)
    step.commit(field, step.solve(field))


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
