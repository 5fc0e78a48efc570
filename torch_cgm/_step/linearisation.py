"""Everything that a step knows at the current point, before anything changes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._constraint.pending import RowModel
from .._constraint.rows import RowState
from .._constraint.set_states import SetState
from .._core import constants
from .._core.errors import NonFiniteError
from .._core.options import Options
from .._core.parameters import Field, Parameters, Workspace
from .._qp.jacobian import Jacobian
from . import extras
from .field import MeasuredField
from .progress import Run
from .rates import Rates
from .rows import Rows


class Held(NamedTuple):
    """The force that the base optimizer sees beside the field."""

    force: Tensor
    """Jᵀλ̄, plus `of_sets`."""
    length: float
    of_sets: Tensor | None


class Touched(NamedTuple):
    """The part of the problem that goes through the QP."""

    work: Workspace
    jacobian: Jacobian
    held: Held
    position: Tensor | None
    """x as a flat vector, where sets or trial points need it."""
    span: float
    last_length: float


class Linearisation(NamedTuple):
    params: Parameters
    options: Options
    rates: Rates
    field: Field
    squares: ndarray
    field_peak: float
    models: dict[RowState, RowModel]
    rows: Rows
    sets: list[SetState]
    touched: Touched | None

    @property
    def least_root(self) -> float:
        """A few weightings cannot solve a QP that a few very soft coordinates dominate.

        A `Simplex` rests on the solution only in the base optimizer's own metric.
        """
        is_free = any(self.models[state].history.route.is_free for state in self.rows.blocks)
        is_free = is_free and all(state.kind == "box" for state in self.sets)
        return constants.LEAST_ROOT if is_free else 0.0

    def split(self, stacked: ndarray) -> dict[RowState, ndarray]:
        """One number per stacked row as an array per dense constraint, zero for its other rows."""
        dense = {state: m for state, m in self.models.items() if not m.history.route.is_free}
        result = {state: np.zeros(len(model.lower)) for state, model in dense.items()}
        for state in dense.keys() & self.rows.blocks.keys():
            result[state] = self.rows.blocks[state].spread(stacked, len(result[state]))
        return result


def linearise(run: Run, params: Parameters, rates: Rates, measured: MeasuredField) -> Linearisation:
    """Measure the constraints, and check all input."""
    registry, options = run.registry, run.registry.options
    registry.measure_closures(params)
    states, sets = registry.rows, registry.sets
    indices = set().union(*(state.support() for state in states), *(each.indices for each in sets))
    if options.looks_ahead:
        indices.update(filter(params.can_move, range(len(params.tensors))))
    work = _workspace(run, params, sorted(indices)) if indices else None
    if work:
        work.force.all.zero_()
    found = {state: state.linearise(params, options, rates.momentum, work) for state in states}
    _warn_of(found)
    models = {state: model for state, model in found.items() if model}
    rows = Rows.stack(models, rates.pace)
    field, squares = measured
    peak = max(math.sqrt(squares.sum()), constants.FIELD_MEMORY * run.progress.field_peak)
    point = Linearisation(params, options, rates, field, squares, peak, models, rows, sets, None)
    return _with_touched(point, run, work) if work else point


def _warn_of(models: dict[RowState, RowModel | None]) -> None:
    for state, model in models.items():
        if model is None:
            state.warn_once(
                "unobserved",
                f"Constraint {state.name!r} has never been observed, so this step does not enforce "
                "it. Call its observe() before backward() and outside no_grad(), or give it a "
                "closure.",
            )
        elif model.complaint:
            state.warn_once("unmet", f"Constraint {state.name!r} {model.complaint}.")


def _with_touched(point: Linearisation, run: Run, work: Workspace) -> Linearisation:
    params, rows, options = point.params, point.rows, point.options
    parts = [
        part
        for block in rows.blocks.values()
        for part in (block.gradients, *([block.cut.gradient] if block.cut else []))
    ]
    blocks = [(part.matrix, work.layout.runs(part.support)) for part in parts]
    shards = params.ranks.sum_shards if params.ranks.sharded else None
    jacobian = Jacobian(blocks, work.layout.width, shards)

    position, span = None, run.progress.span
    if point.sets or options.looks_ahead:
        position = work.read_position(params).all
    if point.sets and position is not None:
        with params.ranks.together("checking the parameters"):
            for state in point.sets:
                state.check_finite(params, work.layout, position)
    if blocks and not span:
        lengths = [torch.linalg.vector_norm(p, dtype=params.dtype) for p in work.parameters(params)]
        span = max(float(params.ranks.norm(torch.stack(lengths))), 1.0)

    force, of_sets = work.force.all, extras.held_set_force(run.base, point.sets, params, work)
    if of_sets is not None:
        force.add_(of_sets)
    length = _checked_length(force, {s: b.gradients.matrix for s, b in rows.blocks.items()}, point)
    # Where no multiplier exists, λ̄ and the base optimizer's moments would feed on each other.
    rarest = min(
        (state.visit_share(point.models[state].history) for state in rows.blocks), default=1.0
    )
    if length > (longest := constants.FORCE_LIMIT * point.field_peak / rarest):
        share, length = longest / length, longest
        rows, of_sets = (
            rows._replace(held=share * rows.held),
            None if of_sets is None else share * of_sets,
        )
        force.mul_(share) if share else force.zero_()
    held = Held(force.clone() if options.looks_ahead else force, length, of_sets)
    return point._replace(
        rows=rows, touched=Touched(work, jacobian, held, position, span, run.progress.last_length)
    )


def _checked_length(force: Tensor, matrices: dict[RowState, Tensor], point: Linearisation) -> float:
    """The force's length. The same read shows whether every row's gradient is finite."""
    params = point.params
    marks = [torch.dot(force, force, out=force.new_empty(()))]
    marks += [matrix.sum(dtype=force.dtype) for matrix in matrices.values()]
    square, *totals = params.ranks.sum_shards(torch.stack(marks)).tolist()
    if spoiled := [state for state, total in zip(matrices, totals) if not math.isfinite(total)]:
        names = ", ".join(repr(state.name) for state in spoiled)
        raise NonFiniteError(
            f"The gradient of constraint {names} holds a NaN or an infinity. Smooth it where it "
            "has no derivative (add an epsilon under a root, or bound the square instead), and "
            "make masked rows finite."
        )
    largest = max(point.squares.sum(), square) * max(*point.rates.lrs, 1.0) ** 2
    if math.isnan(square) or not largest < torch.finfo(force.dtype).max:
        raise NonFiniteError(
            "The step overflows, or a constraint's gradient holds a NaN or an infinity. Lower lr, "
            "or clip the gradients."
        )
    return math.sqrt(square)


def _workspace(run: Run, params: Parameters, indices: list[int]) -> Workspace:
    if run.workspace is None or not run.workspace.fits(params, indices):
        run.workspace = None  # Its memory is free for the next.
        run.workspace = Workspace(params, indices)
    return run.workspace
