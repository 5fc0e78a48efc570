"""Applying a solved step to the parameters, and recording it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property

import numpy as np
import torch

from .._autodiff.gradients import Gradients
from .._base import extras
from .._base.base import Base
from .._core import constants
from .._core.arrays import every, some
from .._core.internals.tensors import add_all_
from .._core.parameters import Field
from .._core.vectors import Flat, Workspace
from .._estimate.trust import Trust
from .._routes.route import Solved
from .._rows.row_state import RowState
from .._sets.set_step import commit_sets
from . import conflicts
from .linearisation import Linearisation, Touched
from .progress import Run
from .step import Move, solve_step
from .update import destination


def take_step(
    run: Run, point: Linearisation, field: Field, stationarity: float | None = None
) -> None:
    """Solve the step for `field` and commit it, or raise and change nothing."""
    base, params, touched = run.base, point.params, point.touched
    start = extras.iterate(base, params) if point.options.average else {}
    if touched is None:
        base.step(params, field, point.rates.lrs, None)
        return commit(run, point, None, start)
    # Input has been checked, so only a strict solve can fail, or a warning made an error.
    can_fail = point.can_fail and len(point.rows.held)
    with _undone_on_error(base, point, touched) if can_fail else nullcontext():
        move = solve_step(base, point, touched, field)
        conflicts.warn_if_lasting(point, move)
    commit(run, point, move, start, stationarity)
    if move.is_rough and run.progress.rough_steps == 1:
        conflicts.warn_of_rough_step(point)


@contextmanager
def _undone_on_error(base: Base, point: Linearisation, touched: Touched) -> Iterator[None]:
    params, undo = point.params, base.snapshot(point.params)
    others = [
        (params.local[i], params.local[i].clone())
        for i in point.field
        if i not in touched.work.layout.spans
    ]
    try:
        yield
    except BaseException:
        undo()
        for param, before in others:
            param.copy_(before)
        raise


def commit(
    run: Run,
    point: Linearisation,
    move: Move | None,
    start: Field,
    stationarity: float | None = None,
) -> None:
    """`start` is where the parameters were, if an average is kept. A step that looked ahead gives
    the `stationarity` of where it began.
    """
    base, params, rates, touched = run.base, point.params, point.rates, point.touched
    if point.options.average:
        extras.average_in(base, params, start, point.options.average, run.progress.steps)
    inside = touched.work.step.of if move and touched else {}
    outside = sum([square for index, square in enumerate(point.squares) if index not in inside])
    stuck = conflicts.culprits(point, move) if move else []
    if move and touched:
        _apply(base, point, touched, move)
        touched.work.release("gradient", "pieces")
    origin = _Origin(touched.work).over if touched and point.options.learns else None
    torch.clear_autocast_cache()

    for state, model in point.models.items():
        solved = _solved(state, point, move)
        history = state.advanced(model, solved, rates.follow, point.options)
        history = history._replace(
            steps=history.steps + 1,
            pace=rates.pace,
            kappa=rates.sampled_kappa if history.smoothing else rates.kappa,
            conflicts=(history.conflicts + 1) * (state in stuck),
        )
        history = state.ready_to_rest(history, model, solved, params)
        state.commit(state.probed(history, model, solved, origin))
    if touched:
        touched.work.release("step")
    for state, history in point.resting.items():
        state.history = history
    active = [model.route.count_active(model) for model in point.models.values()]
    active += [history.rest.active_rows for history in point.resting.values() if history.rest]
    run.progress = run.progress._replace(
        reference_lr=rates.reference_lr,
        steps=run.progress.steps + 1,
        kappa=rates.kappa,
        span=touched.span if touched else run.progress.span,
        field_peak=point.field_peak,
        active_rows=sum(active),
        backward_passes=sum(state.differentiator.passes for state in point.models),
        rough_steps=run.progress.rough_steps + bool(move and move.is_rough),
    )
    squares = move.update.squares if move else None

    def lengths() -> dict[str, float]:
        residual, step = squares.numbers() if squares else (0.0, 0.0)
        residual = residual if stationarity is None else stationarity**2
        return {"stationarity": math.sqrt(residual + outside), "last_length": math.sqrt(step)}

    run.unread = lengths


class _Origin:
    """Where a step began. It is formed only if asked for, and then in the memory of Δ."""

    def __init__(self, work: Workspace) -> None:
        self._work = work

    @cached_property
    def _flat(self) -> Flat:
        flat = self._work.give_up_step()
        flat.all.neg_()
        flat.add_(self._work.parameters)
        return flat

    def over(self, support: tuple[int, ...]) -> Gradients:
        parts = [self._flat.all[start:stop] for start, stop in self._flat.layout.runs(support)]
        is_whole = len(support) == len(self._flat.of)
        row = self._flat.all if is_whole else torch.cat(parts)
        return Gradients(np.zeros(1, dtype=int), support, row[None], np.ones(1))


def _apply(base: Base, point: Linearisation, touched: Touched, move: Move) -> None:
    work = touched.work
    if point.sets:
        work.place(destination(point, touched))
    else:
        add_all_(list(work.parameters.values()), list(work.step.of.values()))
    base.follow(work)
    if move.update.of_sets:
        commit_sets(base, work, move.update.of_sets, touched.held.of_sets, point.rates.follow)


def _solved(state: RowState, point: Linearisation, move: Move | None) -> Solved | None:
    if move is None or (block := point.rows.blocks.get(state)) is None:
        return None
    own, rates, learns = block.whole, point.rates, point.options.learns
    model, follow = point.models[state], rates.follow
    # Most of a far row's λ is for the way back. Held quickly, that would carry it far inside. All
    # rows share one rate, or the multipliers of rows that nearly repeat would cease to cancel.
    if every(move.region.far[block.rows]):
        follow = min(follow, constants.ROUGH_FOLLOW_RATE)
    return Solved(
        held=move.region.held[own],
        multipliers=move.update.multipliers[own],
        reached=move.update.reached[own],
        unaided=move.products.drift[own],
        drift=move.region.drift[own],
        factor=move.products.factor[own],
        ordinary=move.region.ordinary,
        trust=Trust(*(field[own] for field in move.region.trust)),
        has_shortfall=some(move.shortfall[own]),
        follow=model.route.follow_rate(follow, learns),
        pace=rates.pace,
        needs_cut=learns and not rates.momentum,
    )
