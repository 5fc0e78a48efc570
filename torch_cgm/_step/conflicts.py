"""Notices rows that the QP cannot help, and warns when that lasts or when no solver answers."""

from __future__ import annotations

import math
import warnings

import numpy as np
import torch

from .._core.arrays import some
from .._core.errors import CGMWarning
from .._qp.jacobian import in_one_piece
from .._rows.row_state import RowState
from .linearisation import Linearisation
from .step import Move


def warn_if_lasting(point: Linearisation, move: Move) -> None:
    found = culprits(point, move) if point.can_fail else []
    if due := [s for s in found if s.may_warn_of_conflict(point.models[s], point.options)]:
        names = ", ".join(repr(state.name) for state in found)
        sets = ", ".join(repr(state.name) for state in point.sets)
        within = f" within {sets}" if sets else ""
        due[0].warn_once(
            "unmet",
            f"No step can satisfy the linearised constraints {names}{within}: their rows "
            "contradict each other, or a violated row has a zero gradient. Taking the "
            "least-violating step. Loosen the bounds, or start where the gradient is not zero.",
        )
        for state in found:
            state.warned.add("unmet")


def warn_of_rough_step(point: Linearisation) -> None:
    names = ", ".join(repr(state.name) for state in point.rows.blocks)
    warnings.warn(
        f"No solver answered the QP over constraints {names}, so this step is rough and may not "
        'meet them. metrics()["rough_steps"] counts such steps. If they recur, remove rows that '
        "nearly repeat one another, or use float64 parameters.",
        CGMWarning,
        stacklevel=2,
    )


def culprits(point: Linearisation, move: Move) -> list[RowState]:
    """The constraints that the QP had to leave violated."""
    if not (some(move.shortfall) and point.rates.kappa and point.touched):
        return []
    params, work = point.params, point.touched.work
    if point.options.restore_factor == math.inf:
        # Rows that repeat one another disagree by their rounding error, which is no conflict.
        size = sum(float(params.ranks.norm(v.all)) for v in (work.read(work.gradient), work.step))
        ones = in_one_piece(torch.ones_like(work.step.all))
        (gram,) = point.touched.jacobian.grams(ones, work.step.all)
        eps = max(torch.finfo(param.dtype).eps for param in work.parameters.values())
        return point.rows.owners(move.shortfall > 4 * eps * size * np.sqrt(gram.diagonal()))
    lower, upper = move.region.bounds
    stuck = point.split(move.shortfall > 0.9 * np.maximum(np.maximum(lower, -upper), 0.0))
    found = []
    for state, rows in stuck.items():
        model = point.models[state]
        watchdog, missed = model.history.watch.watchdog, model.history.report.excess
        violated = abs(missed) > watchdog.tolerance(model.lower, model.upper, missed)
        if violated.any() and rows[violated].all():
            found.append(state)
    return found
