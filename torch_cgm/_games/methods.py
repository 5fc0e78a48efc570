"""Which field a step follows: the plain one, an optimistic guess, or one read a step ahead."""

from __future__ import annotations

from .._core.errors import ArgumentError
from .._step import extras
from .._step.commit import take_step, undone
from .._step.field import read_field
from .._step.linearisation import linearise
from .._step.progress import Run
from .._step.rates import rates_for
from .._step.step import solve_step
from .adaptive import adaptive_step
from .probe import Closure, at_destination, evaluate


def advance(run: Run, closure: Closure | None) -> None:
    """Take one step from the gradients in `.grad`."""
    registry, base, options = run.registry, run.base, run.registry.options
    params = registry.parameters()
    run.follow(params)
    rates = rates_for(params, options, run.progress)
    shared = registry.states or params.ranks.sharded or options.looks_ahead
    measured = read_field(params, base, "the step" if shared else None)
    if closure is None and not (base.state or any(rates.lrs) or any(measured.squares())):
        # torch.distributed.checkpoint makes this call, with no batch, to lay out the state.
        base.lay_out(params, measured.field)
        return extras.lay_out(base, params, measured.field, options, registry.sets)
    if options.looks_ahead and closure is None:
        setting = "adaptive=True" if options.adaptive else 'method="extragradient"'
        raise ArgumentError(
            f"{setting} evaluates the field at trial points, so it needs step(closure). "
            'Without a closure, use method="optimistic".'
        )
    point = linearise(run, params, rates, measured)
    field, touched = point.field, point.touched
    if options.method == "optimistic" and run.progress.steps:
        previous = extras.stored(base, params, field, "previous_field")
        guess = {index: 2 * field[index].to_dense() - part for index, part in previous.items()}
        take_step(run, point, field | guess)
    elif closure is None or touched is None or not options.looks_ahead:
        take_step(run, point, field)
    elif options.adaptive:
        adaptive_step(run, point, closure)
    else:
        # Both half-steps start from x and use its linearisation.
        with undone(base, params):
            first = solve_step(base, point, touched, field)
        with at_destination(run, point, touched, {}):
            ahead = evaluate(run, point, closure).field
        take_step(run, point, ahead, first.update.stationarity())
