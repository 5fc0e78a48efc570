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
from .._core.arrays import every
from .._core.devices import Later
from .._core.distributed import dot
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
    squares: list[float]
    field_peak: float
    models: dict[RowState, RowModel]
    rows: Rows
    sets: list[SetState]
    touched: Touched | None

    @property
    def least_root(self) -> float:
        """Soft coordinates would take the whole correction, the more so under a few weightings.

        A `Simplex` rests on the solution only in the base optimizer's own metric.
        """
        if not self.rows.blocks or any(state.kind != "box" for state in self.sets):
            return 0.0
        if any(self.models[state].history.route.is_free for state in self.rows.blocks):
            return constants.FREE_LEAST_ROOT
        return constants.LEAST_ROOT if self.options.restore_factor < math.inf else 0.0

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
    registry.watch_bounds(params)
    registry.measure_closures(params)
    states, sets = registry.rows, registry.sets
    indices = set().union(*(state.support() for state in states), *(each.indices for each in sets))
    if options.looks_ahead:
        indices.update(filter(params.can_move, range(len(params.tensors))))
    work = _workspace(run, params, sorted(indices)) if indices else None
    if work:
        work.force.all.zero_()
    found = {state: state.linearise(params, options, work) for state in states}
    _warn_of(found)
    models = {state: model for state, model in found.items() if model}
    rows = Rows.stack(models, rates.pace)
    marks = _marks(run, params, work, rows, sets) if work else None
    squares = measured.squares()
    peak = max(math.sqrt(sum(squares)), constants.LENGTH_MEMORY * run.progress.field_peak)
    given = params, options, rates, measured.field, squares, peak, models, rows, sets
    point = Linearisation(*given, None)
    return _with_touched(point, run, work, marks) if work and marks else point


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
            topic = "late" if model.history.lateness.rows().any() else "unmet"
            state.warn_once(topic, f"Constraint {state.name!r} {model.complaint}.")


class _Marks(NamedTuple):
    """What the checks need from the device, and the vectors that it is about."""

    later: Later
    position: Tensor | None
    set_force: Tensor | None


def _marks(
    run: Run, params: Parameters, work: Workspace, rows: Rows, sets: list[SetState]
) -> _Marks:
    """The force's squared length, and for each constraint a number that is finite if it is."""
    force, of_sets = work.force.all, extras.held_set_force(run.base, sets, params, work)
    if of_sets is not None:
        force.add_(of_sets)
    marks = [dot(force, force), *(block.gradients.matrix.sum() for block in rows.blocks.values())]
    position = None
    if sets or run.registry.options.looks_ahead:
        position = work.read_position(params).all
        marks += [state.undefined_mark(work.layout, position) for state in sets]
    return _Marks(Later(params.ranks.sum_shards(torch.stack(marks))), position, of_sets)


def _with_touched(point: Linearisation, run: Run, work: Workspace, marks: _Marks) -> Linearisation:
    params, rows, of_sets = point.params, point.rows, marks.set_force
    length = _checked_length(marks.later.numbers(), point)
    parts = [
        part
        for block in rows.blocks.values()
        for part in (block.gradients, *([block.cut.gradient] if block.cut else []))
    ]
    blocks = [(part.matrix, work.layout.runs(part.support)) for part in parts]
    shards = params.ranks.sum_shards if params.ranks.sharded else None
    cuts = [block.rows.stop for block in rows.blocks.values() if block.cut]
    jacobian, span = Jacobian(blocks, work.layout.width, shards, cuts), run.progress.span
    if blocks and not span:
        lengths = [torch.linalg.vector_norm(p, dtype=params.dtype) for p in work.parameters(params)]
        span = max(float(params.ranks.norm(torch.stack(lengths))), 1.0)

    # Where no multiplier exists, λ̄ and the base optimizer's moments would feed on each other.
    shares = [state.visit_share(point.models[state].history) for state in rows.blocks]
    # A kink's gradient is far longer than its mean, which is what balances F, so it needs room.
    is_sampled = rows.blocks and every(rows.smoothing)
    limit = constants.SAMPLED_FORCE_LIMIT if is_sampled else constants.FORCE_LIMIT
    force, longest = work.force.all, limit * point.field_peak / min([1.0, *shares])
    if length > longest:
        share, length = longest / length, longest
        rows = rows._replace(held=share * rows.held)
        of_sets = None if of_sets is None else share * of_sets
        force.mul_(share) if share else force.zero_()
    held = Held(force.clone() if point.options.looks_ahead else force, length, of_sets)
    touched = Touched(work, jacobian, held, marks.position, span, run.settled().last_length)
    return point._replace(rows=rows, touched=touched)


def _checked_length(marks: list[float], point: Linearisation) -> float:
    (square, *totals), states = marks, [*point.rows.blocks, *point.sets]
    if spoiled := [state for state, total in zip(states, totals) if not math.isfinite(total)]:
        if isinstance(spoiled[-1], SetState):
            raise NonFiniteError(
                f"Constraint {spoiled[-1].name!r} covers a parameter that holds a NaN or an "
                "infinity. Start from finite parameters."
            )
        names = ", ".join(repr(state.name) for state in spoiled)
        raise NonFiniteError(
            f"The gradient of constraint {names} holds a NaN or an infinity. Smooth it where it "
            "has no derivative (add an epsilon under a root, or bound the square instead), and "
            "make masked rows finite."
        )
    largest = max(sum(point.squares), square) * max(*point.rates.lrs, 1.0) ** 2
    if math.isnan(square) or not largest < torch.finfo(point.params.dtype).max:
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
