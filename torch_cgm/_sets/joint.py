"""General rows together with sets, in memory linear in the parameters.

For multipliers λ of the general rows the best step is the closed-form projection of
u − P Jᵀ(λ − λ̄). The dual is then concave and piecewise quadratic in λ. Each Newton round
solves the small QP of the current piece and searches along the way there.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._errors import SolverError
from .._qp import dense
from .._qp import problem as qp
from .._qp.jacobian import Jacobian
from .._qp.problem import Problem, Solution
from .._torch.devices import Later
from .._vectors import put
from .base import Limit

# A share of the Gram diagonal keeps a piece's QP solvable when its coordinates are all pinned.
# The smallest that converges is used.
_SOFTNESSES = (1e-10, 1e-7, 1e-4, 1e-2)
_RESTARTS = 8
# Beyond this many times the step, the cancelling multipliers leave no precision.
_LARGEST_MULTIPLIER = 1e8
_WORST_TOLERANCE = 1e-7
_ROUNDS = 60
_SEARCHES = 60


class Within(NamedTuple):
    """The sets, and the long vectors that they act on."""

    limits: Sequence[Limit]
    base_step: Tensor
    metric: Tensor
    jacobian: Jacobian


def solve(
    problem: Problem, within: Within, guess: ndarray, rounding: float
) -> tuple[Solution, Tensor]:
    """Also gives Δ. `rounding` is that of x, as a distance in the metric."""
    limits, step, metric, jacobian = within
    lengths, (lower, upper) = problem.products.lengths, problem.bounds
    # A row that a set implies disagrees with it by rounding error. This leaves it room.
    lower, upper = lower - rounding * lengths, upper + rounding * lengths
    if jacobian.belongs_on_host(step):
        own = [tensor for limit in limits for tensor in limit.tensors().values()]
        jacobian, (step, metric, *own) = jacobian.with_on_host(step, metric, *own)
        limits = [copy.copy(limit) for limit in limits]
        for limit in limits:
            vars(limit).update({name: own.pop(0) for name in limit.tensors()})
    solver = JointProblem(step, metric, jacobian, lengths, problem.held, limits, problem.settings)
    point, shortfall = solver.solve(lower, upper, guess, problem.ridge)
    for limit, solved in zip(within.limits, limits):
        limit.shift = solved.shift
    return Solution(point.multipliers, shortfall, solver.answered), point.step.to(within.base_step)


def solve_roughly(problem: Problem, within: Within) -> tuple[Solution, Tensor]:
    """As `qp.solve_roughly`, within the sets."""
    limits, base_step, metric, jacobian = within

    def projected(step: Tensor) -> Tensor:
        for limit in limits:
            limit.project_(step, metric)
        return step

    unaided = jacobian.times(projected(base_step.clone())).get().double().numpy()
    rough = qp.solve_roughly(problem._replace(products=problem.products._replace(unaided=unaided)))
    step = jacobian.add_to_(base_step.clone(), problem.held - rough.multipliers, metric)
    return rough, projected(step)


class Point(NamedTuple):
    """Multipliers, the best step for them, and J·step."""

    multipliers: ndarray
    step: Tensor
    reached: ndarray


class JointProblem:
    def __init__(
        self,
        base: Tensor,
        metric: Tensor,
        jacobian: Jacobian,
        lengths: ndarray,
        held: ndarray,
        sets: Sequence[Limit],
        settings: dense.Settings,
    ) -> None:
        self.base, self.metric = base.double(), metric.double()
        self.jacobian, self.sets, self.settings = jacobian, sets, settings
        self.held, self.answered = held, settings.solver
        self.lengths = np.where(lengths > 0, lengths, 1.0)
        self.tolerance = 1e-14 if base.dtype == torch.float64 else 1e-9
        self.usable = lengths > 0
        energy = torch.where(self.metric > 0, self.base.square() / self.metric, 0).sum()
        self.base_size = float(jacobian.sum_shards(energy).sqrt() + np.abs(held * lengths).max())

    def solve(
        self, lower: ndarray, upper: ndarray, guess: ndarray, ridge: ndarray
    ) -> tuple[Point, ndarray]:
        """The solution, and each row's shortfall if the rows cannot all be met in the sets."""
        stuck = np.where(self.usable, 0.0, np.abs(dense.excess(np.zeros(len(lower)), lower, upper)))
        lower, upper = np.where(self.usable, lower, -np.inf), np.where(self.usable, upper, np.inf)
        size = self.base_size + np.abs(dense.excess(0 * stuck, lower, upper) / self.lengths).max()
        held, guess = (
            np.where(np.isfinite(np.where(given > 0, upper, lower)), given, 0.0)
            for given in (self.held, guess)
        )
        if ridge.any():
            return self._revisited(self._softest(held, lower, upper, size, ridge)), stuck
        # A guess of another order of magnitude would only cost precision.
        if np.abs(guess * self.lengths).max() > 1e3 * size:
            guess = np.zeros_like(guess)
        point = self._converge(guess, lower, upper, size)
        unmet = np.abs(dense.excess(point.reached, lower, upper))
        unmet[unmet <= dense.CONFLICT_TOLERANCE * size * self.lengths] = 0
        if unmet.any():
            # The multipliers are huge and cancel. Ask again for what can be reached.
            margin = 1e-9 * size * self.lengths
            lower = np.minimum(lower, point.reached - margin)
            upper = np.maximum(upper, point.reached + margin)
            point = self._converge(np.zeros_like(guess), lower, upper, size)
        return self._revisited(point), unmet + stuck

    def _revisited(self, point: Point) -> Point:
        """Each simplex keeps the multipliers of its last projection, which must be this one."""
        return point if point is self._last else self._at(point.multipliers)

    def _softest(
        self,
        centre: ndarray,
        lower: ndarray,
        upper: ndarray,
        size: float,
        ridge: ndarray | float = 0.0,
    ) -> Point:
        for softness in _SOFTNESSES:
            self.softness = (ridge + softness) * self.lengths**2
            if point := self._ascend(self._at(centre), lower, upper, size):
                return point
        raise SolverError(
            f"The QP over {len(lower)} rows and the Box or Simplex constraints did not "
            "converge. Lower lr, or remove constraints that nearly repeat one another."
        )

    def _converge(self, guess: ndarray, lower: ndarray, upper: ndarray, size: float) -> Point:
        point = self._softest(guess, lower, upper, size)

        def missed(point: Point) -> float:
            return float(np.linalg.norm(dense.excess(point.reached, lower, upper) / self.lengths))

        # Starting again from the answer takes back what the softening gave away, if it can be.
        for _ in range(_RESTARTS):
            again = self._ascend(point, lower, upper, size)
            if again is None or not missed(again) < 0.99 * missed(point):
                break
            point = again
        return point

    def _at(self, multipliers: ndarray) -> Point:
        step = self.jacobian.add_to_(self.base.clone(), self.held - multipliers, self.metric)
        for limit in self.sets:
            limit.project_(step, self.metric)
        self._last = Point(multipliers, step, self.jacobian.times(step).get().numpy())
        return self._last

    def _softened(self, point: Point) -> ndarray:
        return point.reached - self.softness * (point.multipliers - self.centre)

    def _is_optimal(
        self, point: Point, lower: ndarray, upper: ndarray, size: float, tolerance: float
    ) -> bool:
        scaled = point.multipliers * self.lengths
        slop = tolerance * size + 1e-15 * np.abs(scaled).sum()
        reached, low, high = (a / self.lengths for a in (self._softened(point), lower, upper))
        return dense.is_optimal(reached, scaled, low, high, slop, self.settings.gap)

    def _ascend(self, point: Point, lower: ndarray, upper: ndarray, size: float) -> Point | None:
        """Solve with each row softened in proportion to its multiplier's distance from here."""
        settings, self.centre = self.settings._replace(gap=0.0), point.multipliers
        for _ in range(_ROUNDS):
            if self._is_optimal(point, lower, upper, size, self.tolerance):
                return point
            curvature = self._curvature(point.step)
            offset = point.reached + curvature @ point.multipliers + self.softness * self.centre
            rows = dense.factor_gram(curvature + np.diag(self.softness), 1e-15)
            goal, _, solver = dense.solve(rows, lower - offset, upper - offset, settings)
            self.answered = self.answered if solver == settings.solver else solver
            better = self._search(point, goal, lower, upper)
            stalled = (np.abs(better.multipliers - point.multipliers) * self.lengths).max()
            point = better
            largest = np.abs(point.multipliers * self.lengths).max()
            if largest > _LARGEST_MULTIPLIER * size:
                return None
            if stalled <= 1e-15 * largest:
                break
        return point if self._is_optimal(point, lower, upper, size, _WORST_TOLERANCE) else None

    def _curvature(self, step: Tensor) -> ndarray:
        """−∂(J·step)/∂λ on the current piece."""
        free = self.metric.clone()
        for limit in self.sets:
            put(free, limit.runs, limit.part(free) * limit.is_free(limit.part(step)))
        faces = [(s, n) for s in self.sets if (n := s.normals(s.part(step))) is not None]
        lost = Later(self._lost_to_faces(free, faces)) if faces else None
        gram = self.jacobian.grams(free, step).gram
        return gram - lost.get().numpy() if lost else gram

    def _lost_to_faces(self, free: Tensor, faces: list[tuple[Limit, Tensor]]) -> Tensor:
        """On a face, such as a simplex's sum, only the part of a row that keeps to it can act."""

        def across(vector: Tensor, power: int = 1) -> Tensor:
            parts = (limit.part(vector) * n**power for limit, n in faces)
            return torch.cat([part.sum(1).flatten() for part in parts])

        row, units = torch.empty_like(free), np.eye(self.jacobian.height)
        sums = [across(self.jacobian.add_to_(row.zero_(), unit, free)) for unit in units]
        weights = across(free, 2)
        along = torch.stack(sums) * torch.where(weights > 0, weights.rsqrt(), 0)
        return self.jacobian.sum_shards(along @ along.T)

    def _search(self, start: Point, goal: ndarray, lower: ndarray, upper: ndarray) -> Point:
        """A point between start and goal near where the dual stops rising."""
        direction = goal - start.multipliers
        before = np.where(start.multipliers > 0, upper, np.where(start.multipliers < 0, lower, 0))
        after = np.where(goal > 0, upper, np.where(goal < 0, lower, before))
        before = np.where(start.multipliers == 0, after, before)
        # What a row's change of side adds to the dual's linear term.
        switching = (after - before) @ start.multipliers

        def slope(point: Point) -> float:
            return float(direction @ (self._softened(point) - after) - switching)

        initial = slope(start)
        if not initial > 0:
            return start
        point = self._at(goal)
        far, far_slope = 1.0, slope(point)
        if far_slope >= -1e-6 * initial:
            return point
        # No piece curves more than the unpinned problem, so the dual rises at least this far.
        safe = initial / 2 / np.abs(direction * self.lengths).sum() ** 2
        near, near_slope, best = 0.0, initial, start
        for attempt in range(_SEARCHES):
            share = near + (far - near) * near_slope / (near_slope - far_slope)
            if attempt % 2:
                share = np.sqrt(max(near, min(safe, far / 4)) * far)
            point = self._at(start.multipliers + share * direction)
            found = slope(point)
            if -1e-6 * initial <= found <= 0.1 * initial:
                return point
            if found > 0:
                near, near_slope, best = share, found, point
            else:
                far, far_slope = share, found
        return best
