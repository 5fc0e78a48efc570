"""Everything that a step knows at the current point, before anything changes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._core import constants
from .._core.arrays import some
from .._core.devices import Later
from .._core.errors import NonFiniteError
from .._core.options import Options
from .._core.parameters import Field, Parameters
from .._core.vectors import Flat, Workspace
from .._qp.jacobian import Jacobian
from .._routes.history import History
from .._routes.route import Force, RowModel
from .._rows.row_state import RowState
from .._sets.set_state import SetState
from .._sets.set_step import held_set_force
from . import forces
from .field import MeasuredField
from .forces import Held
from .progress import Run
from .rates import Rates
from .stack import NO_ROWS, Stack

Forces = dict[RowState, list[Force]]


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
    resting: dict[RowState, History]
    """Constraints that sit this step out. Their force is part of the field."""
    rows: Stack
    sets: list[SetState]
    touched: Touched | None
    can_fail: bool
    """Whether the step may yet raise, though all input has been checked."""

    @property
    def is_final(self) -> bool:
        """Once checked, such a step is neither undone nor solved again, so it may work in place."""
        return not (self.can_fail or self.options.looks_ahead)

    @property
    def least_root(self) -> float:
        """The floor under Adam's root. Coordinates with a tiny one would take every correction."""
        if not self.rows.blocks or any(state.needs_own_metric for state in self.sets):
            return 0.0
        return max(self.models[state].route.least_root(self.options) for state in self.rows.blocks)

    def split(self, stacked: ndarray) -> dict[RowState, ndarray]:
        """One number per stacked row as an array per dense constraint, zero for its other rows."""
        dense = {state: model for state, model in self.models.items() if model.route.keeps_rows}
        result = {state: np.zeros(len(model.lower)) for state, model in dense.items()}
        for state in dense.keys() & self.rows.blocks.keys():
            result[state] = self.rows.blocks[state].spread(stacked, len(result[state]))
        return result


def linearise(run: Run, params: Parameters, rates: Rates, measured: MeasuredField) -> Linearisation:
    """Measure the constraints, check all input, and only then stack the rows."""
    registry, options, sets = run.registry, run.registry.options, run.registry.sets
    registry.check_parameters(params)
    registry.watch_bounds(params)
    registry.measure_closures(params)
    models, resting, held, field = _measure(run, params, measured.field)
    indices = {i for each in held.values() for force in each for i in force.gradients.support}
    indices.update(*(state.indices for state in sets))
    if options.looks_ahead:
        indices.update(filter(params.can_move, range(len(params.tensors))))
    work = run.workspace_for(params, sorted(indices)) if indices else None
    field = field | {i: field[i].to_dense() for i in indices & field.keys() if field[i].is_sparse}
    marks = _marks(run, work, held, field) if work else None
    squares, peak = measured.squares(), constants.LENGTH_MEMORY * run.progress.field_peak
    field, squares = _with_limited_terms(field, squares, peak, resting)
    can_fail = options.is_strict or any(
        s.may_warn_of_conflict(m, options) for s, m in models.items()
    )
    given = params, options, rates, field, squares, peak, models, resting, NO_ROWS, sets
    point = Linearisation(*given, None, can_fail)
    if not (work and marks):
        point = point._replace(field_peak=peak if resting else max(math.sqrt(sum(squares)), peak))
        return _stacked(point, 1.0)
    point, length, share = _limited(point, work, held, marks)
    force, is_in_field = _held_force(point, work, sum(held.values(), []), marks, length, share)
    held.clear()  # The last references to the gradients that are now replaced.
    if force.is_missing:
        work.reuse_gradient()
    point = _stacked(point, share)
    if is_in_field:
        point = point._replace(rows=point.rows._replace(carried=point.rows.held))
    return point._replace(touched=_touched(point, run, work, force, marks.position))


def _measure(
    run: Run, params: Parameters, field: Field
) -> tuple[dict[RowState, RowModel], dict[RowState, History], Forces, Field]:
    registry, models, resting, held = run.registry, {}, {}, {}
    registry.raise_if_spoiled(params)
    for state in registry.rows:
        if state.is_resting:
            resting[state], own = state.rest(params, registry.loss_scale)
            field = forces.with_missing(field, own, params)
        elif found := state.linearise(params, registry.options, registry.loss_scale):
            models[state], own = found
            if own:
                held[state] = own
    return models, resting, held, field


def _with_limited_terms(
    field: Field, squares: list[float], peak: float, resting: dict[RowState, History]
) -> tuple[Field, list[float]]:
    """A resting row's force cannot be told from F, so their sum is capped, and its rest ends."""
    longest, length = (1 + constants.FORCE_LIMIT) * peak, math.sqrt(sum(squares))
    pushing = [s for s, h in resting.items() if length > longest and some(h.multipliers.held)]
    if not pushing:
        return field, squares
    for state in pushing:
        resting[state] = resting[state].with_rest_over()
    share = longest / length
    return {i: share * part for i, part in field.items()}, [share**2 * each for each in squares]


class _Marks(NamedTuple):
    """What the checks need from the device, and the vectors that it is about."""

    later: Later
    checked: list[RowState | SetState]
    position: Tensor | None
    set_force: Tensor | None


def _marks(run: Run, work: Workspace, held: Forces, field: Field) -> _Marks:
    """The force's lengths, after a number for each constraint whose NaN they would not show."""
    params, sets, position = work.params, run.registry.sets, None
    unseen = {state: forces.unweighted(state.new_gradients(), own) for state, own in held.items()}
    fresh = {state: matrices for state, matrices in unseen.items() if matrices}
    marks = [forces.finite_marks(matrices) for matrices in fresh.values()]
    if sets or run.registry.options.looks_ahead:
        position = work.read(Flat(work.layout, params)).all
        marks += [state.undefined_mark(work.layout, position) for state in sets]
    of_sets = held_set_force(run.base, sets, work)
    marks += forces.squared_lengths(work, sum(held.values(), []), of_sets, field)
    return _Marks(
        Later(params.ranks.sum_shards(torch.stack(marks))), [*fresh, *sets], position, of_sets
    )


def _limited(
    point: Linearisation, work: Workspace, held: Forces, marks: _Marks
) -> tuple[Linearisation, float, float]:
    """Cap the held force. Where no multiplier exists, it and Adam's moments would grow together."""
    numbers, count = marks.later.numbers(), len(marks.checked)
    (square, *without_terms), field_square = numbers[count:], sum(point.squares)
    _check(point, dict(zip(marks.checked, numbers)), square)
    if without_terms:
        inside = sum([point.squares[index] for index in work.layout.indices])
        field_square = max(field_square - inside, 0.0) + without_terms[0]
    peak, length = max(math.sqrt(field_square), point.field_peak), math.sqrt(square)
    visits = [state.visit_share(point.models[state].history) for state in held]
    longest = constants.FORCE_LIMIT * peak / min([1.0, *visits])
    share = longest / length if length > longest else 1.0
    return point._replace(field_peak=peak), length, share


def _held_force(
    point: Linearisation,
    work: Workspace,
    held: list[Force],
    marks: _Marks,
    length: float,
    share: float,
) -> tuple[Held, bool]:
    """Also says whether the field has been given all of it."""
    may_complete = point.is_final and marks.set_force is None
    completed = forces.complete_(work, held, share, point.field) if may_complete else None
    force = forces.held_force(work, completed or held, marks.set_force, length, share)
    if point.options.looks_ahead and force.is_missing:
        force = force._replace(copy=work.gradient.all.clone())
    return force, completed is not None


def _check(point: Linearisation, marks: dict[RowState | SetState, float], square: float) -> None:
    spoiled = [state for state, mark in marks.items() if not math.isfinite(mark)]
    if spoiled and isinstance(spoiled[-1], SetState):
        raise NonFiniteError(
            f"Constraint {spoiled[-1].name!r} covers a parameter that holds a NaN or an "
            "infinity. Start from finite parameters."
        )
    if (spoiled or not math.isfinite(square)) and (names := _with_spoiled_gradients(point)):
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


def _with_spoiled_gradients(point: Linearisation) -> str:
    """Their names. Only a step that is about to fail looks through every new gradient."""
    names = []
    for state in point.models:
        if matrices := state.new_gradients():
            mark = point.params.ranks.sum_shards(forces.finite_marks(matrices))
            names += [] if mark.isfinite() else [repr(state.name)]
    return ", ".join(names)


def _stacked(point: Linearisation, share: float) -> Linearisation:
    if not point.models:
        return point
    for state, model in point.models.items():
        point.models[state] = state.with_gradients(model, point.params, point.is_final)
    rows = Stack.of(point.models, point.rates.pace)
    return point._replace(rows=rows._replace(held=share * rows.held) if share < 1 else rows)


def _touched(
    point: Linearisation, run: Run, work: Workspace, held: Held, position: Tensor | None
) -> Touched:
    params, blocks, span = point.params, point.rows.blocks.values(), run.progress.span
    parts = [part for block in blocks for part in block.parts]
    matrices = [(part.matrix, work.layout.runs(part.support)) for part in parts]
    shards = params.ranks.sum_shards if params.ranks.sharded else None
    cuts = [block.rows.stop for block in blocks if block.cut]
    if parts and not span:
        own = work.parameters.values()
        lengths = [torch.linalg.vector_norm(param, dtype=params.dtype) for param in own]
        span = max(float(params.ranks.norm(torch.stack(lengths))), 1.0)
    jacobian = Jacobian(matrices, work.layout.width, shards, cuts)
    return Touched(work, jacobian, held, position, span, run.settled().last_length)
