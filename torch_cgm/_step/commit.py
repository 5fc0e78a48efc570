"""Applying a solved step to the parameters, and telling each constraint its outcome."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, partial

import numpy as np
import torch

from .._arrays import some
from .._base import extras
from .._constraints.differentiated import RowConstraint
from .._parameters import Field
from .._rows.records import Outcome
from .._torch.private import add_all_
from .._vectors import flattened
from . import conflicts
from .linearise import Linearisation, Point
from .run import Run
from .solve import Move, destination, solve


def take_step(run: Run, point: Point, field: Field, stationarity: float | None = None) -> None:
    """Solve the step for `field` and commit it, or raise and change nothing."""
    start = extras.iterate(run.base, point.params) if point.options.average else {}
    if (linear := point.linear) is None:
        run.base.step(point.params, field, point.rates.lrs)
        return commit(run, point, None, start)
    can_fail = point.can_fail and linear.blocks
    with _undone_on_error(run, point, linear) if can_fail else nullcontext():
        move = solve(run.base, point, linear, field)
        conflicts.warn_if_lasting(point, move)
    commit(run, point, move, start, stationarity)


@contextmanager
def _undone_on_error(run: Run, point: Point, linear: Linearisation) -> Iterator[None]:
    undo, local = run.base.snapshot(point.params), point.params.local
    others = [(local[i], local[i].clone()) for i in point.field if i not in linear.work.parameters]
    try:
        yield
    except BaseException:
        undo()
        for param, before in others:
            param.copy_(before)
        raise


def commit(
    run: Run, point: Point, move: Move | None, start: Field, stationarity: float | None = None
) -> None:
    """`start` is where the parameters were, if an average is kept. A step that looked ahead gives
    the `stationarity` of where it began.
    """
    params, options, rates, linear, progress = *point[:3], point.linear, run.progress
    if options.average:
        extras.average_in(run.base, params, start, options.average, progress.steps)
    stuck = conflicts.culprits(point, move) if move else []
    outcomes = _outcomes(point, linear, move) if linear and move else {}
    for constraint, rows in point.drafts.items():
        constraint.update(rows, outcomes.pop(constraint, None), rates, params, options)
        constraint.conflicts = (constraint.conflicts + 1) * (constraint in stuck)
    for constraint, rows in point.skipping.items():
        constraint.count_skip(rows, is_last=point.is_clipped and some(rows.multipliers.held))
    if linear and move:
        _apply(run, point, linear, move)
        progress.span, progress.rough_steps = linear.span, progress.rough_steps + (not move.solver)
    torch.clear_autocast_cache()

    progress.steps, progress.field_peak = progress.steps + 1, point.field_peak
    progress.reference_lr, progress.kappa = rates.reference_lr, rates.kappa
    progress.active_rows = sum([each.active_rows for each in (*point.drafts, *point.skipping)])
    progress.backward_passes = sum([each.differentiator.passes for each in point.drafts])
    inside, squares = (linear.work.parameters, move.squares) if linear and move else ({}, None)
    outside = sum([square for index, square in enumerate(point.squares) if index not in inside])

    def lengths() -> tuple[float, float]:
        residual, step = squares.numbers() if squares else (0.0, 0.0)
        residual = residual if stationarity is None else stationarity**2
        return math.sqrt(residual + outside), math.sqrt(step)

    run.unread = lengths
    if move:
        conflicts.warn_of_solver(run, point, move)


def _outcomes(point: Point, linear: Linearisation, move: Move) -> dict[RowConstraint, Outcome]:
    region, products = move.region, move.products
    linear.work.release("scratch")
    own = region.held, move.multipliers, move.reached, products.unaided, region.drift
    table = np.array([*own, move.shortfall, region.is_far, *region.trust])
    # Constraints on the same parameters share one copy of them.
    start = cache(partial(flattened, point.params))
    return {
        each: Outcome(*table[:7, at], table[7:, at], products.factor[at], region.ordinary, start)  # type: ignore[call-arg]
        for each, at in linear.blocks.items()
    }


def _apply(run: Run, point: Point, linear: Linearisation, move: Move) -> None:
    work, held = linear.work, linear.held.of_sets
    if point.sets:
        work.place(destination(point, linear))
    else:
        add_all_(list(work.parameters.values()), list(work.step.of.values()))
    run.base.follow(work)
    work.release("step")
    for each, readings in move.readings.items():
        each.update(readings, point.params)
    if held is not None and move.set_force is not None:
        parts = work.layout.views(held.lerp(move.set_force, point.rates.follow))
        for index in (index for each in point.sets for index in each.indices):
            extras.extra(run.base, point.params, index, "set_force").copy_(parts[index])
