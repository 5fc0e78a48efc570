"""All that a step knows at the current point. Input is checked before anything changes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .. import _constants as constants
from .._arrays import some
from .._base import extras
from .._constraints.differentiated import RowConstraint
from .._parameters import Field, Parameters
from .._qp.jacobian import Jacobian
from .._rows.dense import Cut
from .._rows.gradients import stacked
from .._rows.records import Force, Rates, RowData, Trust
from .._rows.rows import Rows
from .._sets.constraint import SetConstraint
from .._settings import Options
from .._torch.devices import Later
from .._vectors import Flat, Workspace, flattened
from . import forces
from .field import MeasuredField
from .forces import Forces, Held
from .run import Run

Drafts = dict[RowConstraint, Rows]
_COLUMNS = len(RowData._fields)


class Linearisation(NamedTuple):
    """The part of the problem that goes through the QP."""

    work: Workspace
    data: RowData
    trust: Trust
    """These two have an entry for each row of the `jacobian`."""
    jacobian: Jacobian
    blocks: dict[RowConstraint, slice]
    """Each constraint's rows there."""
    cuts: list[tuple[slice, ndarray]]
    """The blocks that end in a cut, and its weights on their other rows."""
    held: Held
    mean_force: Later | None
    """The squared length of Jᵀλ̄ by mean gradients, where there are any."""
    least_root: float
    """The floor under Adam's root. Coordinates with a tiny one would take every correction."""
    position: Tensor | None
    """x as a flat vector, where sets or trial points need it."""
    span: float
    last_length: float


class Point(NamedTuple):
    params: Parameters
    options: Options
    rates: Rates
    field: Field
    squares: list[float]
    """Of each parameter's part of the field."""
    field_peak: float
    drafts: Drafts
    skipping: Drafts
    """Constraints that skip this QP. Their force is part of the field."""
    is_clipped: bool
    """Whether that force has had to be limited."""
    sets: list[SetConstraint]
    can_fail: bool
    """Whether a strict solver may yet raise, or a warning that is turned into an error."""
    linear: Linearisation | None
    """None if no constraint touches a parameter, so that the base optimizer steps alone."""


def linearise(run: Run, params: Parameters, rates: Rates, measured: MeasuredField) -> Point:
    registry, options, sets = run.registry, run.registry.options, run.registry.sets
    registry.prepare_step(params)
    drafts, skipping, field = _drafts(run, params, measured.field)
    parts = [force for rows in drafts.values() for force in rows.forces()]
    work = _workspace(run, params, parts)
    if work:
        field = field | {
            i: f.to_dense() for i, f in field.items() if f.is_sparse and i in work.parameters
        }
        position = flattened(params, work.layout.indices) if sets or options.looks_ahead else None
        force = Forces(parts, _held_set_force(run, work), work)
        names, marks = _marks(drafts, sets, work, position)
        later = Later(params.ranks.sum_shards(torch.stack(marks + force.squares(field))))

    squares, peak = measured.squares(), constants.LENGTH_MEMORY * run.progress.field_peak
    share = forces.skipping_share(skipping, squares, peak) if skipping else 1.0
    if share < 1:
        field, squares = {i: share * f for i, f in field.items()}, [share**2 * s for s in squares]
    linear = held = None
    if work:
        numbers = later.numbers()
        forces.check_finite(dict(zip(names, numbers)), {each.name for each in sets}.__contains__)
        (square, *without_terms), whole = numbers[len(names) :], sum(squares)
        forces.check_size(square + whole, rates.lrs, params.dtype)
        if without_terms:
            whole = max(whole - sum([squares[i] for i in work.parameters]), 0.0) + without_terms[0]
        peak = max(math.sqrt(whole), peak)
        visits = min([1.0, *(each.visit_share(rows) for each, rows in drafts.items())])
        exact = (rows.new or rows.gradients for rows in drafts.values() if not rows.smoothing)
        is_wide = run.base.is_normalised and any(exact)
        limit = constants.EXACT_FORCE_LIMIT if is_wide else constants.FORCE_LIMIT
        held = force.limited(math.sqrt(square), limit * peak / visits, options.looks_ahead)
        del force, parts  # The last references to the gradients that are now replaced.
    elif not skipping:
        peak = max(math.sqrt(sum(squares)), peak)

    # Unless it may yet fail, or is solved more than once, the step can work in place from here on.
    can_fail = options.is_strict or any(each.may_warn_of_conflict(options) for each in drafts)
    for constraint, rows in drafts.items():
        constraint.merge(rows, params, is_final=not (can_fail or options.looks_ahead))
    if work and held:
        linear = _stacked(run, work, drafts, rates, held, position)
    given = field, squares, peak, drafts, skipping, share < 1, sets, can_fail, linear
    return Point(params, options, rates, *given)


def _drafts(run: Run, params: Parameters, field: Field) -> tuple[Drafts, Drafts, Field]:
    """Of the constraints that take part in the QP and of those that skip it, with their field."""
    registry, drafts, skipping, missing = run.registry, {}, {}, []
    for constraint in registry.rows:
        if constraint.pooled:
            skipping[constraint], own = constraint.skip_qp(params, registry.loss_scale)
            missing += own
        elif rows := constraint.linearise(params, registry.options, registry.loss_scale):
            drafts[constraint] = rows
    return drafts, skipping, forces.with_missing(field, missing, params) if missing else field


def _workspace(run: Run, params: Parameters, parts: list[Force]) -> Workspace | None:
    indices: set[int] = set().union(*{part.gradients.support for part in parts})
    indices.update(*(each.indices for each in run.registry.sets))
    if run.registry.options.looks_ahead:
        indices.update(filter(params.can_move, range(len(params.tensors))))
    if not indices:
        return None
    run.workspace = Workspace(params, sorted(indices), run.workspace)
    return run.workspace


def _held_set_force(run: Run, work: Workspace) -> Tensor | None:
    """Projecting in a metric that is not the base optimizer's own would rest off the solution.

    So there a set's force is held, just as a row's is.
    """
    if run.base.has_exact_metric or not run.registry.sets:
        return None
    covered = [index for each in run.registry.sets for index in each.indices]
    (force := Flat(work.layout, work.params)).all.zero_()
    return force.copy_(extras.stored(run.base, work.params, covered, "set_force"))


def _marks(
    drafts: Drafts, sets: list[SetConstraint], work: Workspace, position: Tensor | None
) -> tuple[list[str], list[Tensor]]:
    marks = {}
    for constraint, rows in drafts.items():
        if sums := [gradients.matrix.sum() for gradients in rows.new_gradients()]:
            marks[constraint.name] = sum(sums[1:], sums[0])
    if position is not None:
        marks |= {each.name: each.undefined_mark(work.layout, position) for each in sets}
    return list(marks), list(marks.values())


def _stacked(
    run: Run, work: Workspace, drafts: Drafts, rates: Rates, held: Held, position: Tensor | None
) -> Linearisation:
    params, options, span = work.params, run.registry.options, run.progress.span
    tables, parts, blocks, cuts, least_root, start = [], [], {}, [], 0.0, 0
    for constraint, rows in drafts.items():
        if rows.gradients:
            tables.append(rows.table(rates.pace))
            parts += rows.parts()
            blocks[constraint] = block = slice(start, start := start + tables[-1].shape[1])
            least_root = max(least_root, rows.least_root(options))
            if isinstance(cut := getattr(rows, "cut", None), Cut):
                cuts.append((block, cut.weights[rows.gradients.rows]))
    table = np.hstack(tables or [RowData().table(Trust.initial(0), 0)])
    data, trust = RowData(*table[:_COLUMNS]), Trust(*table[_COLUMNS:])
    if held.share < 1:
        data = data._replace(held=held.share * data.held)
    if not all(each.spec.is_only_bounds for each in run.registry.sets):
        least_root = 0.0  # Those rest on the solution only in the base optimizer's own metric.
    if parts and not span:
        lengths = [
            torch.linalg.vector_norm(p, dtype=params.dtype) for p in work.parameters.values()
        ]
        span = max(float(params.ranks.norm(torch.stack(lengths))), 1.0)
    jacobian = stacked(parts, work.layout, params, [block.stop - 1 for block, _ in cuts])
    mean_force = (
        jacobian.square(data.held, params.dtype) if some(data.smoothing * data.held) else None
    )
    rest = held, mean_force, least_root, position, span, run.settled().last_length
    return Linearisation(work, data, trust, jacobian, blocks, cuts, *rest)
