"""Keeps a step within the reach of its linearisation. The paper's algorithm has none of this."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._base.metric import StepScale
from .._core import constants
from .._core.arrays import every, excess, some
from .._core.errors import SolverError
from .._estimate.trust import Trust
from .._qp import projection
from .._qp.projection import Problem, Products, Range, Solution
from .._sets import joint
from .linearisation import Touched
from .stack import Stack

# A row that misses its bounds by less than this share of the worst violation is in no conflict.
_SLIGHT = 0.01


class Region(NamedTuple):
    bounds: Range
    drift: ndarray
    """What the bounds allow for."""
    radius: float
    """The length of an ordinary step, with room for the restoring moves."""
    unheeded: ndarray
    """The part of J·u that the rows leave to their held multipliers."""
    trust: Trust
    held: ndarray
    """What λ̄ goes on from after this step."""
    ridge: ndarray
    """On the unit Gram matrix. It draws λ towards λ̄."""
    far: ndarray
    """Whether the row needs several of the longest restoring moves to reach its bound."""
    ordinary: float = math.inf
    """The length in the metric of one ordinary step, where the base optimizer has such a length."""


def limit_restoring(
    bounds: Range,
    rows: Stack,
    products: Products,
    scale: StepScale,
    touched: Touched,
    factor: float,
) -> Region:
    """Offset the bounds on J·Δ by the drift, and cut each row's restoring move to its reach."""
    slope = math.sqrt(scale.stiffness or 1.0) * products.lengths
    # An exact row drifts because steps curve it. Offsetting that by a longer move than the last
    # step would curve it more.
    longest = np.where(rows.smoothing, scale.ordinary or scale.taken, touched.last_length)
    drift = rows.drift_within(longest * slope)
    # After a rest, the bounds are on the whole move of so many steps. All but the last are made.
    steps, made = 1.0 + rows.rested, rows.strayed - rows.rested * drift
    whole_drift = steps * drift
    lower, upper = bounds[0] - whole_drift, bounds[1] - whole_drift
    if factor == math.inf or not len(slope):
        left = lower - made, upper - made
        return Region(left, drift, math.inf, 0 * slope, rows.trust, rows.held, 0 * slope, slope < 0)

    divisor = slope if every(slope) else np.where(slope > 0, slope, np.inf)
    wanted = np.maximum(np.maximum(lower, -upper), 0.0) / divisor
    trust = rows.trust.measured(rows.fresh, rows.violation, rows.violation / divisor / touched.span)
    allowed, radius, trust = _allowance(wanted / steps, rows, trust, scale, touched, factor)
    allowed, radius = allowed * steps, radius * max(steps.tolist())
    held = rows.held
    if some(far := wanted > allowed):
        # The far bound keeps its distance from the near one, so an equality stays an equality.
        most, width, rising = allowed * slope, upper - lower, lower > 0
        lower = np.where(far, np.where(rising, most, -most - width), lower)
        upper = np.where(far, np.where(rising, most + width, -most), upper)
        # A multiplier left from the other side pushes the row further out. A sampled row unwinds
        # it slowly, and in a game can run away meanwhile.
        held = held * ~(far & (rows.smoothing > 0) & ((held > 0) == rising))
    # A far row heeds all of J·u, or the objective would pull it out as fast as it is brought back.
    unheeded = products.drift * rows.unheeded * ~far if some(rows.unheeded) else rows.unheeded
    ordinary = factor * scale.ordinary * math.sqrt(scale.stiffness) if scale.ordinary else math.inf
    # Rows that contradict each other would wind λ̄ up where Jᵀλ̄ does not show it, but for noise.
    if len(held) > 1 and every(rows.smoothing) and _cancel(held, products):
        held = held * (1 - constants.FOLLOW_RATE)
    ridge = _inertia(rows, products, touched.held.length, scale.stiffness)
    left, distant = (lower - made, upper - made), wanted > constants.KAPPA * allowed
    return Region(left, drift, radius, unheeded, trust, held, ridge, distant, ordinary)


def _cancel(held: ndarray, products: Products) -> bool:
    return math.hypot(*(held * products.lengths)) > constants.MOST_CANCELLING * products.length(
        held
    )


def _inertia(rows: Stack, products: Products, force: float, stiffness: float) -> ndarray:
    """The ridge of sampled rows. Met at every step, an equality would magnify its noise.

    So would a mean gradient that is much shorter than the newest, and thus mostly noise: that of a
    row which the weights hardly move, of one near its minimum, or of rows that cancel each other.
    """
    if not some(rows.smoothing):
        return rows.smoothing
    mean = stiffness * products.length(rows.held) ** 2
    ratio = force * force / mean if mean else 0.0
    # A ratio of up to two may come of measuring the one in the metric, and the other not.
    share = min(max(ratio - 2.0, 0.0) / constants.NOISY_FORCE, 1.0) ** 2
    return constants.INERTIA * np.maximum(rows.sampled_equality, share * (rows.smoothing > 0))


def _allowance(
    wanted: ndarray, rows: Stack, trust: Trust, scale: StepScale, touched: Touched, factor: float
) -> tuple[ndarray, float, Trust]:
    """The longest restoring move of each row, the radius, and the trust once it is used."""
    reach, unused = trust.level * constants.REACH, np.maximum(1.0 - trust.used, 0.0)
    if scale.ordinary is None:
        # A smoothed estimate shows a bad move some steps late, so those steps share one reach.
        reach = np.maximum(reach * (1 - rows.smoothing), constants.LEAST_REACH)
        reach *= factor * touched.span
        # The base step trusts gradients over its own length, so a bound that near is in reach.
        near = scale.taken**2 / np.maximum(wanted, scale.taken or 1.0)
        allowed = np.maximum(reach * unused, factor * near * rows.fresh)
        held = touched.held.length / scale.stiffness if scale.stiffness else 0.0
        radius = max(scale.taken, held, np.minimum(wanted, allowed).max())
    else:
        reach *= factor * touched.span
        longest = factor * scale.ordinary
        wanted = np.minimum(wanted, longest)
        allowed = np.where(rows.fresh, longest, np.minimum(reach * unused, longest))
        radius = max(scale.taken, scale.ordinary, longest)
    return allowed, radius, trust._replace(used=trust.used + wanted / reach)


def solve_within(
    problem: Problem, region: Region, rows: Stack, stiffness: float, strict: bool
) -> Solution:
    """The base optimizer has stepped by now, so unless `strict`, there is always an answer."""
    ridge, unmet = np.zeros(len(problem.held)), np.zeros(len(problem.held))
    solver = joint if problem.sets else projection
    try:
        if region.radius == math.inf:
            return solver.solve(problem, ridge)
        if len(ridge) > 1:
            # The joint limit would inflate visiting rows' multipliers.
            longest = math.inf if some(rows.visiting) else region.radius * math.sqrt(stiffness)
            problem, ridge, unmet = _together(problem, longest)
        if some(region.unheeded):
            lower, upper = problem.bounds
            problem = problem._replace(bounds=(lower + region.unheeded, upper + region.unheeded))
        # The solver for rows with sets has its own ridge against rounding.
        ridge = region.ridge + ridge * (not problem.sets)
        solution = solver.solve(problem, ridge)
    except SolverError:
        if strict:
            raise
        return solver.solve_roughly(problem)
    return solution._replace(shortfall=solution.shortfall + unmet)


def _together(problem: Problem, longest: float) -> tuple[Problem, ndarray, ndarray]:
    """Rows can each be near their bounds, and yet be far from a point that meets them all.

    So the QP is asked only for what the shortest move to that point gives within `longest`. That
    can always be had, which keeps the multipliers small also where rows contradict each other.
    Gives that QP, the ridge that it needs, and what each row is left short by.
    """
    (lower, upper), lengths = problem.bounds, problem.products.lengths
    independence, unmet = problem.products.independence(problem.jacobian.cuts), 0 * lengths
    # Where the rows are far from dependent, the QP stays exact.
    ridge = np.full(len(lengths), constants.RIDGE * (independence**2 < constants.RIDGE))
    distances = np.abs(excess(unmet, lower, upper)) / np.where(lengths > 0, lengths, np.inf)
    if some(distances) and (some(ridge) or distances @ distances > independence * longest**2):
        length, reached = projection.least_move(problem, ridge)
        unmet = np.abs(excess(reached, lower, upper))
        unmet *= unmet > _SLIGHT * distances.max() * lengths
        shift = excess(reached * (longest / length if length > longest else 1.0), lower, upper)
        problem = problem._replace(bounds=(lower + shift, upper + shift))
    return problem, ridge, unmet
