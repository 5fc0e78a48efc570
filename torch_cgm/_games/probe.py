"""Evaluating the closure and the constraints at a trial point, and coming back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from .._base.base import Base
from .._core.errors import NonFiniteError
from .._core.parameters import Field, Parameters
from .._routes.pending import Trial
from .._rows.row_state import RowState
from .._step.field import MeasuredField, read_field
from .._step.linearisation import Linearisation, Touched
from .._step.progress import Run
from .._step.update import destination

Closure = Callable[[], Any]


class Probe(NamedTuple):
    """At a trial point: F + (J_there − J_here)ᵀλ, and the constraints' values."""

    field: Field
    values: dict[RowState, ndarray]


@contextmanager
def undone(base: Base, params: Parameters) -> Iterator[None]:
    """For a step that only looks ahead, where all parameters are in the workspace."""
    undo = base.snapshot(params)
    try:
        yield
    finally:
        undo()


@contextmanager
def at_destination(
    run: Run, point: Linearisation, touched: Touched, multipliers: dict[RowState, ndarray]
) -> Iterator[None]:
    """Visit x + Δ. Constraints not given multipliers ignore what is observed there."""
    assert touched.position is not None
    try:
        for state in run.registry.rows:
            state.trial = Trial(multipliers.get(state))
        touched.work.place(destination(point, touched))
        yield
    finally:
        touched.work.place(touched.position)
        for state in run.registry.rows:
            state.trial = state.spoiled = None


def evaluate(run: Run, point: Linearisation, closure: Closure) -> MeasuredField:
    with torch.enable_grad():
        loss = closure()
    found = read_field(point.params, run.base, "the step", loss if point.options.adaptive else None)
    found.squares()
    return found


def probe(
    run: Run, point: Linearisation, touched: Touched, closure: Closure, multipliers: ndarray
) -> Probe:
    """Evaluate everything at x + Δ. Raises `NonFiniteError` where any of it is undefined."""
    params, work, values = point.params, touched.work, {}
    with at_destination(run, point, touched, point.split(multipliers)):
        field = evaluate(run, point, closure).field
        run.registry.measure_closures(params)
        touched.jacobian.combine(-multipliers, work.gradient.all)
        for state in point.models:
            if state.spoiled:
                raise state.spoiled.error
            if state.trial and state.trial.samples:
                values[state] = state.trial.samples.mean
            if state.trial and state.trial.force:
                params.ranks.average_gradients_(state.trial.force.matrix)
                if not params.ranks.norm(state.trial.force.matrix).isfinite():
                    raise NonFiniteError(f"Constraint {state.name!r} has no finite gradient.")
                state.trial.force.add_to_(work.gradient, np.ones(1))
            elif state in point.rows.blocks and (here := point.models[state].history.gradients):
                here.add_to_(work.gradient, point.split(multipliers)[state][here.rows])
    work.gradient.add_(field)
    return Probe(work.layout.views(work.gradient.all.clone()), values)
