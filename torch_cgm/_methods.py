"""Which field a step follows: the plain one, an optimistic guess, or one read a step ahead."""

from __future__ import annotations

from ._field import corrected
from ._probe import Closure, at_destination, evaluate
from ._step import Step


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
