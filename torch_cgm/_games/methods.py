"""The steps that follow another field than F: an optimistic guess, or one read a step ahead."""

from __future__ import annotations

from .._base import extras
from .._errors import ArgumentError
from .._settings import Options
from .._step.commit import take_step
from .._step.linearise import Point
from .._step.run import Run
from .._step.solve import solve
from .adaptive import adaptive_step
from .probe import Closure, at_destination, evaluate, undone


def check_closure(options: Options, closure: Closure | None) -> None:
    if options.looks_ahead and closure is None:
        setting = "adaptive=True" if options.adaptive else 'method="extragradient"'
        raise ArgumentError(
            f"{setting} evaluates the field at trial points, so it needs step(closure). "
            'Without a closure, use method="optimistic".'
        )


def game_step(run: Run, point: Point, closure: Closure | None) -> None:
    if point.options.method == "optimistic":
        _optimistic_step(run, point)
    elif closure is None or point.linear is None:
        take_step(run, point, point.field)
    elif point.options.adaptive:
        adaptive_step(run, point, closure)
    else:
        # Both half-steps of the extragradient start from x and use its linearisation.
        with undone(run.base, point.params):
            first = solve(run.base, point, point.linear, point.field)
        with at_destination(run, point, point.linear, lambda *_: None):
            ahead = evaluate(run, point, closure).field
        take_step(run, point, ahead, first.stationarity())


def _optimistic_step(run: Run, point: Point) -> None:
    base, params, field = run.base, point.params, point.field
    previous = extras.stored(base, params, field, "previous_field") if run.progress.steps else {}
    guess = {index: 2 * field[index].to_dense() - part for index, part in previous.items()}
    take_step(run, point, field | guess)
    for index, part in field.items():
        extras.extra(base, params, index, "previous_field").copy_(part.to_dense())
