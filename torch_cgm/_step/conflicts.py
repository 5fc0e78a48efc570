"""Notices rows that the QP cannot help, and warns when that lasts or when a solver fails."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable

import numpy as np
import torch

from .._arrays import some
from .._constraints.differentiated import RowConstraint
from .._errors import CGMWarning
from .._rows.dense import DenseRows
from .._state import ConstraintState
from .._vectors import flattened
from .linearise import Linearisation, Point
from .run import Run
from .solve import Move


def culprits(point: Point, move: Move) -> list[RowConstraint]:
    """The constraints that the QP had to leave violated. Call it before Δ is applied."""
    if not (point.linear and point.rates.kappa and some(move.shortfall)):
        return []
    is_exact = point.options.restore_factor == math.inf
    return (_unmet if is_exact else _unhelped)(point, point.linear, move)


def _unmet(point: Point, linear: Linearisation, move: Move) -> list[RowConstraint]:
    """Rows that repeat one another disagree by their rounding error, which is no conflict."""
    params, work, step = point.params, linear.work, linear.work.step.all
    size = sum(float(params.ranks.norm(v)) for v in (flattened(params, work.parameters), step))
    lengths = np.sqrt(linear.jacobian.grams(torch.ones_like(step), step).gram.diagonal())
    eps = max(torch.finfo(param.dtype).eps for param in work.parameters.values())
    is_short = move.shortfall > 4 * eps * size * lengths
    return [constraint for constraint, at in linear.blocks.items() if is_short[at].any()]


def _unhelped(point: Point, linear: Linearisation, move: Move) -> list[RowConstraint]:
    """Those whose violated rows all got next to nothing of what they asked for."""
    (lower, upper), found = move.region.bounds, []
    is_short = move.shortfall > 0.9 * np.maximum(np.maximum(lower, -upper), 0.0)
    for constraint, at in linear.blocks.items():
        if isinstance(rows := point.drafts[constraint], DenseRows):
            violated = constraint.is_violated(rows)
            if some(violated) and rows.spread(is_short[at])[violated].all():
                found.append(constraint)
    return found


def warn_if_lasting(point: Point, move: Move) -> None:
    stuck = culprits(point, move) if point.can_fail else []
    if any(each.may_warn_of_conflict(point.options) for each in stuck):
        within = f" within {_names(point.sets)}" if point.sets else ""
        _warn(
            f"No step can satisfy the linearised constraints {_names(stuck)}{within}: their rows "
            "contradict each other, or a violated row has a zero gradient. Taking the "
            "least-violating step. Loosen the bounds, or start where the gradient is not zero."
        )
        for each in stuck:
            each.warned.add("unmet")


def warn_of_solver(run: Run, point: Point, move: Move) -> None:
    if not move.solver and run.progress.rough_steps == 1:
        _warn(
            f"No solver answered the QP over constraints {_names(point.drafts)}, so this step is "
            'rough and may not meet them. metrics()["rough_steps"] counts such steps. If they '
            "recur, remove rows that nearly repeat one another, or use float64 parameters."
        )
    if move.solver not in ("", point.options.solver) and not run.has_told_of_daqp:
        run.has_told_of_daqp = True
        _warn(
            f"qpth gave no valid answer to the QP over constraints {_names(point.drafts)}, so DAQP "
            'has answered in its place. The step is exact. Use solver="auto" to skip qpth.'
        )


def _names(constraints: Iterable[ConstraintState]) -> str:
    return ", ".join(repr(each.name) for each in constraints)


def _warn(message: str) -> None:
    warnings.warn(message, CGMWarning, stacklevel=2)
