"""The QP over general rows, solved in their own dimension and checked."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from .._arrays import excess, some
from .._errors import SolverError
from . import backends

# All in units where rows have length one and the largest violation is one.
_KKT_TOLERANCE = 1e-8
_LARGEST_MULTIPLIER = 1e10
_SLACK_WEIGHTS = (1e-8, 1e-6, 1e-4, 1e-2)
CONFLICT_TOLERANCE = 1e-6


class Settings(NamedTuple):
    """`gap` is the duality gap allowed."""

    solver: str = "auto"
    gap: float = 0.0


class Answer(NamedTuple):
    multipliers: ndarray
    shortfall: ndarray
    """By how much each row misses its bounds, when the rows contradict each other."""
    solver: str
    """The one that was asked for, unless DAQP had to answer in its place."""


EXACT = Settings()


@cache
def noise_of(dtype: torch.dtype) -> float:
    """Rows of this precision that repeat one another differ by an eigenvalue up to this."""
    return max((30 * torch.finfo(dtype).eps) ** 2, 1e-14)


def factor_gram(gram: ndarray, noise: float) -> ndarray:
    """A matrix A of full column rank with A Aᵀ = gram, however badly its rows are scaled.

    With its rows scaled to length one, its columns are orthogonal, and the shortest comes first.
    """
    lengths = np.sqrt(gram.diagonal())
    if len(gram) == 1:
        return lengths[:, None]
    divisor = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(gram / divisor / divisor[:, None])
    kept = values > noise * max(values[-1], 1.0)
    return lengths[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def solve(rows: ndarray, lower: ndarray, upper: ndarray, settings: Settings = EXACT) -> Answer:
    """Minimise ½‖z‖² subject to lower ≤ rows·z ≤ upper, with z = −rowsᵀλ.

    If no z fits, take the shortest of those with the least squared distance to the rows.
    """
    if rows.shape == (1, 1) and settings.solver == "auto" and (length := abs(rows.item())):
        beyond = -min(max(0.0, lower.item()), upper.item())
        return Answer(np.array([beyond / length / length + 0.0]), np.zeros(1), "auto")
    multipliers = np.zeros(len(rows))
    missed = excess(multipliers, lower, upper)
    if not some(missed):
        return Answer(multipliers, missed, settings.solver)
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    usable = lengths > 0
    shortfall = np.where(usable, 0.0, np.abs(missed))
    if not some(missed[usable]):
        return Answer(multipliers, shortfall, settings.solver)
    lengths = lengths[usable]
    distances = np.abs(missed[usable] / lengths)
    if settings.solver == "auto":
        # The closed form: the farthest row alone, if that meets the others too.
        row = usable.nonzero()[0][distances.argmax()]
        length = lengths[distances.argmax()]
        multipliers[row] = missed[row] / length / length
        others = excess(rows @ (rows[row] * -multipliers[row]), lower, upper)
        others[row] = 0
        if not some(others[usable]):
            return Answer(multipliers, shortfall, settings.solver)

    size = distances.max()
    scale = lengths * size
    with np.errstate(over="ignore"):
        problem = rows[usable] / lengths[:, None], lower[usable] / scale, upper[usable] / scale
        gap = min(settings.gap / size / size, 1.0)
    found = _first_optimal(*problem, settings.solver, gap)
    solver = settings.solver
    if found is None and solver == "qpth":
        found = _first_optimal(*problem, "daqp", gap)
        solver = solver if found is None else "daqp"
    if found is None:
        found, unmet = _least_violating(*problem)
        shortfall[usable] = unmet * scale
    multipliers[usable] = found * size / lengths
    return Answer(multipliers, shortfall, solver)


def is_optimal(
    reached: ndarray, multipliers: ndarray, lower: ndarray, upper: ndarray, slop: float, gap: float
) -> bool:
    """The KKT check: rows met to `slop`, and multipliers only at bounds or within the gap."""
    if not np.abs(excess(reached, lower, upper)).max() <= slop:
        return False
    held = multipliers != 0
    slack = np.abs(np.where(multipliers > 0, upper, lower) - reached)[held]
    return bool((slack <= slop).all() or slack @ np.abs(multipliers[held]) <= gap)


def _first_optimal(
    rows: ndarray, lower: ndarray, upper: ndarray, solver: str, gap: float
) -> ndarray | None:
    for multipliers in _candidates(rows, lower, upper, solver, gap):
        total = np.abs(multipliers).sum()
        if total < _LARGEST_MULTIPLIER:
            reached = -rows @ (multipliers @ rows)
            if is_optimal(reached, multipliers, lower, upper, _KKT_TOLERANCE + 1e-14 * total, gap):
                return multipliers
    return None


def _candidates(
    rows: ndarray, lower: ndarray, upper: ndarray, solver: str, gap: float
) -> Iterator[ndarray]:
    """The solver's answer, then the exact answer for the rows that it found binding."""
    if solver == "auto":
        # The closed form where the violated rows and the equalities are the ones that bind.
        multipliers = excess(np.zeros(len(rows)), lower, upper)
        if len(own := rows[held := (multipliers != 0) | (lower == upper)]) <= rows.shape[1]:
            with suppress(np.linalg.LinAlgError):
                multipliers[held] = np.linalg.solve(own @ own.T, multipliers[held])
                yield multipliers
    multipliers = backends.BACKENDS[solver](rows, lower, upper, gap)
    if multipliers is None or not np.isfinite(multipliers).all():
        return
    yield multipliers
    bounds = np.where(multipliers > 0, upper, lower)
    held = (multipliers != 0) & np.isfinite(bounds)
    gram = rows[held] @ rows[held].T
    polished = np.where(held, multipliers, 0.0)
    polished[held] -= np.linalg.lstsq(gram, bounds[held] + gram @ polished[held], rcond=None)[0]
    yield polished


def _least_violating(rows: ndarray, lower: ndarray, upper: ndarray) -> tuple[ndarray, ndarray]:
    # The dearest slack gives the truest answer, and the worst conditioning.
    for weight in _SLACK_WEIGHTS:
        softened = np.hstack([rows, np.sqrt(weight) * np.eye(len(rows))])
        if (penalties := _first_optimal(softened, lower, upper, "daqp", 0.0)) is not None:
            break
    else:
        raise SolverError(
            f"No solver gave a valid answer to the step's QP over {len(rows)} rows. "
            "Remove constraints that nearly repeat one another, or use float64 parameters."
        )
    point = -penalties @ rows
    reached = rows @ point
    # The penalties are huge and cancel. Ask again for what can be reached to get small ones.
    widened = np.minimum(lower, reached - 1e-9), np.maximum(upper, reached + 1e-9)
    multipliers = _first_optimal(rows, *widened, "daqp", 0.0)
    if multipliers is None:
        multipliers = np.linalg.lstsq(rows.T, -point, rcond=None)[0]
    unmet = np.abs(excess(reached, lower, upper))
    return multipliers, np.where(unmet > CONFLICT_TOLERANCE, unmet, 0.0)
