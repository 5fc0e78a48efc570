"""Applying a solved step to the parameters, and recording it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy import ndarray

from .._base.base import Base
from .._constraint.cut import Cut
from .._constraint.history import History
from .._constraint.rows import RowModel, RowState
from .._constraint.trust import Trust
from .._core.parameters import Field, Parameters
from . import diagnostics, extras
from .linearisation import Linearisation, Touched
from .progress import Run
from .rows import Block
from .step import Move, solve_step
from .update import Update, destination


def take_step(
    run: Run, point: Linearisation, field: Field, stationarity: float | None = None
) -> None:
    """Solve the step for `field` and commit it, or raise and change nothing."""
    base, params, touched = run.base, point.params, point.touched
    start = extras.iterate(base, params) if point.options.average else {}
    if touched is None:
        base.step(params, field, point.rates.lrs, None)
        return commit(run, point, None, start)
    with _undone_on_error(base, point, touched):
        move = solve_step(base, point, touched, field)
        diagnostics.warn_of_conflict(
            point.rows, point.models, _conflicts(point, move), point.sets, _patience(point)
        )
    if stationarity is not None:
        move = move._replace(update=move.update._replace(stationarity=stationarity))
    commit(run, point, move, start)


@contextmanager
def undone(base: Base, params: Parameters) -> Iterator[None]:
    """For a step that only looks ahead, where all parameters are in the workspace."""
    undo = base.snapshot(params)
    try:
        yield
    finally:
        undo()


@contextmanager
def _undone_on_error(base: Base, point: Linearisation, touched: Touched) -> Iterator[None]:
    """Input has been checked, so only a strict solve can fail, or a warning made an error."""
    params, count = point.params, len(point.rows.held)
    streak = max((model.history.conflicts for model in point.models.values()), default=0)
    if not (count and (point.options.is_strict or streak + 1 >= _patience(point))):
        yield
        return
    undo = base.snapshot(params)
    others = [
        (params.local[i], params.local[i].clone())
        for i in point.field
        if i not in touched.work.step.of
    ]
    try:
        yield
    except BaseException:
        undo()
        for param, before in others:
            param.copy_(before)
        raise


def _patience(point: Linearisation) -> int:
    # With no trust region each step is meant to be exact, so the first one that is not is news.
    return 1 if point.options.restore_factor == math.inf else diagnostics.CONFLICT_STEPS


def _conflicts(point: Linearisation, move: Move) -> list[RowState]:
    """The constraints that the QP had to leave violated."""
    if not (move.shortfall.any() and point.rates.kappa and point.touched):
        return []
    params, work = point.params, point.touched.work
    if _patience(point) == 1:
        # Rows that repeat one another disagree by their rounding error, which is no conflict.
        size = sum(float(params.ranks.norm(v.all)) for v in (work.read_position(params), work.step))
        gram, _ = point.touched.jacobian.gram(torch.ones_like(work.step.all), work.step.all)
        eps = max(torch.finfo(param.dtype).eps for param in work.parameters(params))
        return point.rows.owners(move.shortfall > 4 * eps * size * np.sqrt(gram.diagonal()))
    lower, upper = move.bounds
    stuck = point.split(move.shortfall > 0.9 * np.maximum(np.maximum(lower, -upper), 0.0))
    found = []
    for state, model in point.models.items():
        history = model.history
        violated = history.watchdog.counts(model.lower, model.upper, history.report.excess)
        if violated.any() and stuck[state][violated].all():
            found.append(state)
    return found


def commit(run: Run, point: Linearisation, move: Move | None, start: Field) -> None:
    """`start` is where the parameters were, if an average is kept."""
    base, params, rates, touched = run.base, point.params, point.rates, point.touched
    if point.options.average:
        extras.average_in(base, params, start, point.options.average, run.progress.steps)
    if point.options.method == "optimistic":
        for index, part in point.field.items():
            extras.extra(base, params, index, "previous_field").copy_(part.to_dense())
    free = point.squares.copy()
    conflicts = _conflicts(point, move) if move else []
    if move and touched:
        _apply(base, point, touched, move)
        free[list(touched.work.layout.indices)] = 0
    torch.clear_autocast_cache()

    for state, model in point.models.items():
        history = _stepped(state, model, point, move)
        state.commit(history._replace(conflicts=(history.conflicts + 1) * (state in conflicts)))
    run.progress = run.progress._replace(
        reference_lr=rates.reference_lr,
        steps=run.progress.steps + 1,
        kappa=rates.kappa,
        span=touched.span if touched else run.progress.span,
        field_peak=point.field_peak,
        last_length=move.update.length if move else 0.0,
        stationarity=math.hypot(move.update.stationarity if move else 0.0, math.sqrt(free.sum())),
        active_rows=sum(int(point.rows.active[b.rows].sum()) for b in point.rows.blocks.values()),
    )


def _apply(base: Base, point: Linearisation, touched: Touched, move: Move) -> None:
    params, work, update = point.params, touched.work, move.update
    if point.sets:
        work.place(params, destination(point, touched))
    else:
        torch._foreach_add_(work.parameters(params), list(work.step.of.values()))
    for state, outcome in update.outcomes.items():
        state.commit(outcome, params)
    if touched.held.of_sets is not None and update.set_force is not None:
        force = touched.held.of_sets.lerp(update.set_force, point.rates.follow)
        extras.hold_set_force(base, point.sets, params, work, force)


def _stepped(state: RowState, model: RowModel, point: Linearisation, move: Move | None) -> History:
    """A constraint's history after the step."""
    history, rates, count = model.history, point.rates, len(model.lower)
    solved, used, change = np.zeros((3, count))
    trust, cut = history.trust, None
    if move and (block := point.rows.blocks.get(state)):
        stacked = move.update.multipliers, point.rows.held, move.update.reached
        solved, used, change = (block.spread(each, count) for each in stacked)
        table = np.array(trust)
        table[:, block.gradients.rows] = np.array(move.trust)[:, block.rows]
        trust = Trust(*table)
        if point.options.learns and not (rates.momentum or state.smoothing or state.refresh > 1):
            cut, solved = _next_cut(block, model, solved, change, move.update)
            # Among rows that contradict each other, a cut would count its own twice.
            cut = None if move.shortfall[block.whole].any() else cut
    # Stored rows are stale, so with `refresh` only a held force can be a true one.
    follow = rates.follow if point.options.learns or state.refresh > 1 else 0.0
    change += history.estimate.expected_error(state.smoothing, rates.pace)
    return history._replace(
        estimate=history.estimate.stepped(change),
        multipliers=history.multipliers.following(solved, used, follow),
        trust=trust,
        cut=cut,
        steps=history.steps + 1,
        pace=rates.pace,
    )


def _next_cut(
    block: Block, model: RowModel, solved: ndarray, reached: ndarray, update: Update
) -> tuple[Cut | None, ndarray]:
    """Also gives the rows' multipliers with their shares of the last cut's."""
    values = model.history.estimate.value
    # An equality is convex on one side at most, so its old gradients bound nothing.
    fresh = Cut.of(block.gradients, solved * (model.lower < model.upper), values + reached)
    if not block.cut or not (multiplier := update.multipliers[block.rows.stop]):
        return fresh, solved
    last = block.cut._replace(value=block.cut.value + update.reached[block.rows.stop])
    return last.scaled(multiplier).plus(fresh), solved + multiplier * block.cut.weights
