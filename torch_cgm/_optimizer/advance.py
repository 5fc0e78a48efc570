"""One step, stage by stage."""

from __future__ import annotations

from .._base import extras
from .._games.methods import check_closure, game_step
from .._games.probe import Closure
from .._step.commit import take_step
from .._step.field import read_field
from .._step.linearisation import linearise
from .._step.progress import Run
from .._step.rates import rates_for


def advance(run: Run, closure: Closure | None) -> None:
    """Take one step from the gradients in `.grad`."""
    registry, base, options = run.registry, run.base, run.registry.options
    params = registry.parameters()
    rates = rates_for(params, options, run.progress)
    shared = registry.states or params.ranks.sharded or options.looks_ahead
    measured = read_field(params, base, "the step" if shared else None)
    if closure is None and not (base.state or any(rates.lrs) or any(measured.squares())):
        # torch.distributed.checkpoint makes this call, with no batch, to lay out the state.
        base.lay_out(params, measured.field)
        in_sets = {index for state in registry.sets for index in state.indices}
        return extras.lay_out(base, params, measured.field, options, in_sets)
    check_closure(options, closure)
    point = linearise(run, params, rates, measured)
    if options.method == "gradient" and not options.adaptive:
        take_step(run, point, point.field)
    else:
        game_step(run, point, closure)
