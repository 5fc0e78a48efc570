"""Keeps a step within the reach of its linearisation. The paper's algorithm has none of this."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.metric import StepScale
from .._constraint.trust import Trust
from .._core import constants
from .._core.arrays import some
from .._core.errors import SolverError
from .._qp import dense, projection
from .._qp.projection import Problem, Products, Range, Solution
from .linearisation import Touched
from .rows import Rows


class Region(NamedTuple):
    bounds: Range
    radius: float
    """The length of an ordinary step, with room for the restoring moves."""
    trust: Trust


def limit_restoring(
    bounds: Range, rows: Rows, products: Products, scale: StepScale, touched: Touched, factor: float
) -> Region:
    """Move the bounds on J·Δ so that no row asks for a longer move than it is trusted with."""
    lengths = products.lengths
    slope = math.sqrt(scale.stiffness or 1.0) * lengths
    offset = rows.offsets(constants.OFFSET_LIMIT * touched.last_length * slope)
    slope[lengths == 0] = np.inf
    lower, upper = bounds[0] - offset, bounds[1] - offset
    if factor == math.inf or not len(lengths):
        return Region((lower, upper), math.inf, rows.trust)
    wanted = np.maximum(np.maximum(lower, -upper), 0.0) / slope
    violation = rows.violation
    trust = rows.trust.measured(rows.fresh, violation, violation / slope / touched.span)
    # A smoothed row hears of a bad move late, so where no step length limits it, it starts small.
    cautious = rows.sampled & (scale.ordinary is None)
    reach = np.where(cautious, constants.LEAST_REACH, constants.REACH) * (factor * touched.span)
    left = np.maximum(trust.level * reach - trust.spent, 0.0)
    if scale.ordinary is None:
        # A bound within a few base steps is as near as what those steps rely on.
        near = np.minimum(
            constants.NEAR_STEPS * scale.taken / np.where(wanted > 0, wanted, np.inf), 1.0
        )
        least = np.minimum(scale.taken, constants.LEAST_REACH * touched.span)
        least = factor * np.maximum(least, scale.taken * near * ~rows.sampled)
        free = touched.held.length / scale.stiffness if scale.stiffness else 0.0
        allowed = np.maximum(left, least * rows.fresh)
        radius = max(scale.taken, free, np.minimum(wanted, allowed).max())
    else:
        longest = factor * scale.ordinary
        allowed = np.where(rows.fresh, longest, np.minimum(left, longest))
        radius = max(scale.taken, scale.ordinary, longest)
    if some(far := wanted > allowed):
        # The far bound keeps its distance from the near one, so an equality stays an equality.
        most, width, rising = allowed * np.where(far, slope, 0.0), upper - lower, lower > 0
        lower = np.where(far, np.where(rising, most, -most - width), lower)
        upper = np.where(far, np.where(rising, most + width, -most), upper)
    # Between its visits other rows undo the base step's effect on a row, so that must not count.
    # Far outside it must, or the objective would pull back as fast as the limited move goes.
    if some(rows.visiting):
        unheeded = products.drift * (rows.visiting & ~far)
        lower, upper = lower + unheeded, upper + unheeded
    return Region((lower, upper), radius, trust.moved(wanted, allowed, left))


def solve_stably(problem: Problem, radius: float, stiffness: float, strict: bool) -> Solution:
    """The base optimizer has stepped by now, so unless `strict`, there is always an answer."""
    try:
        return _solve_stably(problem, radius, stiffness)
    except SolverError:
        if strict:
            raise
        return projection.solve_roughly(problem)


def _solve_stably(problem: Problem, radius: float, stiffness: float) -> Solution:
    """Rows that nearly repeat one another get huge multipliers that cancel. Then soften them.

    As in stabilised SQP, the ridge is in proportion to the residual, so it fades at a solution.
    """
    solution = projection.solve(problem)
    lengths, drift, *_ = problem.products
    if len(lengths) + len(problem.sets) < 2 or radius == math.inf:
        return solution
    most = constants.MULTIPLIER_LIMIT * radius * math.sqrt(stiffness)
    now, before = (math.hypot(*each * lengths) for each in (solution.multipliers, problem.held))
    if now <= before + most:
        return solution
    missed = dense.excess(drift, *problem.bounds) / np.where(lengths > 0, lengths, np.inf)
    return projection.solve(problem, ridge=float(np.linalg.norm(missed)) / most)


def share_within(radius: float, length: float) -> float:
    """How much of a correction of this length to take."""
    longest = constants.CORRECTION_LIMIT * radius
    return longest / length if length > longest else 1.0
