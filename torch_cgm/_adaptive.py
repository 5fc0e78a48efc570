"""Steps that choose their own lr and κ by trying points along the way.

1. A trial step shows how much the Lagrangian's field F + Jᵀλ changes and how well the rows'
   linearisation holds. lr and κ shrink until both are mild.
2. The step is repeated with the changed field. This extragradient step is the safe choice.
3. A secant model proposes a longer leap, which is taken if the point it reaches is better.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ._constraints.tracker import Tracker
from ._distributed import local
from ._errors import NonFiniteError, SolverError
from ._field import Field
from ._probe import Closure, Probe, evaluate, probe
from ._qp.dense import excess
from ._secants import STATE_NAMES, Secants
from ._step import Move, Step

# Lengths relative to the trial step: the change in the field, and the error of a linearised row.
_LARGEST_RATIO, _AIMED_RATIO = 0.9, 0.7
_LARGEST_MISFIT = 0.5
_GROWTH = 1.5
_ATTEMPTS = 120
# Where the constraints cancel the field, a base step this many times |x| only costs precision.
_LONGEST_BASE_STEP = 10.0
_LEAP_GROWTH, _LEAP_SHRINKAGE = 3.0, 0.3
_WORST_LEAP_RESIDUAL = 10.0


class Solved(NamedTuple):
    """A move with its Δ divided by √(P / lr), in which units every group has the same lr."""

    move: Move
    delta: Tensor


def adaptive_step(step: Step, closure: Closure) -> None:
    search = _Search(step, closure)
    if not step.memory.progress.steps:
        search.check_repeatable()
    reason = None
    for _ in range(_ATTEMPTS):
        try:
            if search.attempt():
                return
        except NonFiniteError as error:
            if not search.probing:
                raise
            reason = str(error)
            search.scale(0.25, 0.25)
    if reason is not None:
        raise NonFiniteError(f"No step is short enough to stay defined. {reason}")
    raise SolverError(
        "adaptive=True found no acceptable step size. It needs a smooth, deterministic problem."
    )


class _Search:
    def __init__(self, step: Step, closure: Closure) -> None:
        self.step, self.closure = step, closure
        self.probing = False
        progress = step.memory.progress
        self.leap, self.leaps = progress.leap, progress.leaps
        step.field = {index: part.clone() for index, part in step.field.items()}
        step.kappa = progress.kappa or (step.kappa if step.options.alpha else 1.0)
        if not max(step.lrs):
            raise SolverError(
                "adaptive=True sets lr itself and cannot start from 0. Drop the scheduler."
            )
        shares = [math.sqrt(lr / max(step.lrs)) for lr in step.lrs]
        self.units = torch.empty_like(step.position)
        for index, view in step.work.layout.views(self.units).items():
            view.fill_(shares[step.params.group_of[index]] or 1.0)
        self.field = self._flat(step.field)
        rows = [{i: local(step.states.of(i)[name]) for i in step.touched} for name in STATE_NAMES]
        self.secants = Secants(torch.stack([self._flat(row) for row in rows]), step.params.ranks)

    def attempt(self) -> bool:
        """Commit a step, or adjust lr, κ or the active rows and return False."""
        step, lr = self.step, max(self.step.lrs)
        self.probing = False
        first = self._solve(step.field)
        step.measure_stationarity(first.move)
        seen = self._probe(first.move.solution.multipliers)
        if self._take_up_crossed_rows(seen):
            return False
        length, size = self._norm(first.delta), self._norm(step.position / self.units)
        base_length = lr * self._norm(self.field * self.units)
        if length <= 8 * torch.finfo(self.field.dtype).eps * (size + base_length):
            # At rounding level nothing can be learned, except that lr may be far too small.
            self._commit(first, _GROWTH if 0 < base_length < 1e-6 * size and lr < 1 else 1.0)
            return True

        second = self._solve(seen.field)
        change = (self._flat(seen.field) - self.field) * self.units
        ratio = math.sqrt(max(lr * self._dot(change, first.delta - second.delta), 0.0)) / length
        tangent = first.delta
        if step.model.is_violated or step.sets:
            tangent = self._solve(step.field, restoring=0.0).delta
        restoring = self._norm(first.delta - tangent) > self._norm(tangent)
        stiff = not ratio <= _LARGEST_RATIO
        if stiff or self._misfit(first.move, seen) > _LARGEST_MISFIT * length:
            shrink = max(min(_AIMED_RATIO / ratio, 0.5), 0.01) if stiff else 0.5
            if restoring:
                self.scale(0.5 if stiff else 1.0, max(shrink, 0.1))
            else:
                self.scale(shrink, 1.0)
            return False

        chosen = None
        if not restoring:
            self.secants.add(first.delta, (second.delta - first.delta) / lr)
            with suppress(NonFiniteError):
                chosen = self._leap(first, second, tangent)
        if chosen is None:
            chosen = second
            step.work.step.copy_(second.delta * self.units)
            self._probe(np.zeros_like(first.move.solution.multipliers))
        growth = min(_GROWTH, _AIMED_RATIO / ratio) if ratio else _GROWTH
        too_long = base_length > _LONGEST_BASE_STEP * (size + 1)
        self._commit(chosen, min(growth, 1.0) if too_long else growth)
        return True

    def check_repeatable(self) -> None:
        """Noise looks like infinite curvature, and would silently shrink lr to nothing."""
        again = self._flat(evaluate(self.step, self.closure))
        for tracker in self.step.registry.trackers:
            tracker.discard()
        if self._norm(again - self.field) > 1e-3 * self._norm(self.field):
            raise SolverError(
                "adaptive=True needs a closure that gives the same gradient for the same "
                "parameters. Turn dropout off and fix its samples; on minibatches, set lr yourself."
            )

    def scale(self, lr_factor: float, kappa_factor: float) -> None:
        self.step.lrs = [lr * lr_factor for lr in self.step.lrs]
        self.step.kappa *= kappa_factor

    def _leap(self, first: Solved, safe: Solved, tangent: Tensor) -> Solved | None:
        step, lr = self.step, max(self.step.lrs)
        wanted = self.secants.leap(tangent / lr, lr)
        reach, residual = self._norm(wanted), self._norm(first.delta)
        if not 0 < reach < math.inf:
            return None
        if self._dot(wanted, safe.delta) < 0:
            # The model's resting point is a saddle or a peak, so head away from it.
            wanted = 2 * tangent - wanted
        longest = max(self.leap, _LEAP_GROWTH * residual)
        wanted *= min(1.0, longest / reach)
        reach = min(reach, longest)
        self.leap = _LEAP_SHRINKAGE * reach
        # The field whose projection is the leap, with the rows that bind now still binding.
        field = self.field - (wanted - tangent) / (lr * self.units)
        leap = self._solve(step.work.layout.views(field))
        seen = self._probe(first.move.solution.multipliers)
        if self._crossed(seen) or self._misfit(leap.move, seen) > _LARGEST_MISFIT * reach:
            return None
        after = self._solve(seen.field).delta
        self.secants.add(leap.delta, (after - first.delta) / lr)
        # A residual is also small on a peak or a plateau, so the way there must not be uphill.
        pushing = -lr * (self.field + self._flat(seen.field)) / 2 * self.units
        gain = self._dot(pushing, leap.delta - (first.delta - tangent))
        if gain < -0.1 * self._norm(tangent) * self._norm(leap.delta):
            return None
        # Crossing a valley may raise the residual, by less and less, if the way was downhill.
        # Only a field that responds symmetrically has a downhill; a game's rotation has none.
        one = self._dot(first.delta, after - first.delta)
        other = self._dot(leap.delta, safe.delta - first.delta)
        downhill = one * other >= 0 and gain > 0
        allowed = 1 + (_WORST_LEAP_RESIDUAL / (1 + self.leaps / 100) ** 2 if downhill else 0)
        if self._norm(after) > allowed * residual:
            return None
        self.leap, self.leaps = _LEAP_GROWTH * reach, self.leaps + (self._norm(after) > residual)
        solution = safe.move.solution._replace(reached=leap.move.solution.reached)
        return Solved(replace(safe.move, solution=solution), leap.delta)

    def _commit(self, chosen: Solved, growth: float) -> None:
        step = self.step
        self.probing = False
        step.work.step.copy_(chosen.delta * self.units)
        step.commit(chosen.move.field, chosen.move)
        for name, row in zip(STATE_NAMES, self.secants.stacked()):
            for index, part in step.work.layout.views(row).items():
                local(step.states.of(index)[name]).copy_(part)
        for group, lr in zip(step.params.groups, step.lrs):
            group["lr"] = lr * growth
        learned = {"kappa": min(2 * step.kappa, 1.0), "leap": self.leap, "leaps": self.leaps}
        step.memory.progress = step.memory.progress._replace(**learned)  # type: ignore[arg-type]

    def _solve(self, field: Field, restoring: float | None = None) -> Solved:
        return Solved(self.step.solve(field, restoring), self.step.work.step / self.units)

    def _probe(self, multipliers: ndarray) -> Probe:
        self.probing = True
        return probe(self.step, self.closure, multipliers)

    def _crossed(self, seen: Probe) -> dict[Tracker, ndarray]:
        """Rows that the trial point violates though the QP did not have them."""
        found = {}
        for tracker, values in seen.values.items():
            reading = self.step.model.readings[tracker]
            crossed = (np.abs(excess(values, reading.lower, reading.upper)) > 0) & ~reading.active
            if crossed.any() and self.step.options.active_set != "violated":
                found[tracker] = crossed
        return found

    def _take_up_crossed_rows(self, seen: Probe) -> bool:
        crossed = self._crossed(seen)
        for tracker, rows in crossed.items():
            tracker.forced = rows | self.step.model.readings[tracker].active
        if crossed:
            self.probing = False
            evaluate(self.step, self.closure)
            self.step.linearise()
        return bool(crossed)

    def _misfit(self, move: Move, seen: Probe) -> float:
        """The worst error of a binding row's linearisation, as a distance."""
        model, solution = self.step.model, move.solution
        distances = move.reduced.lengths / math.sqrt(max(self.step.lrs))
        reached, lengths, held = map(
            model.split, (solution.reached, distances, solution.multipliers)
        )
        worst, eps = 0.0, torch.finfo(self.field.dtype).eps
        for tracker, values in seen.values.items():
            before = model.readings[tracker].estimate.value
            binding = (held[tracker] != 0) & np.isfinite(values)
            error = np.abs(values - before - reached[tracker]) - 8 * eps * np.abs(before)
            worst = (error[binding] / lengths[tracker][binding]).max(initial=worst)
        return worst

    def _flat(self, parts: Field) -> Tensor:
        flat = torch.zeros_like(self.step.position)
        for index, view in self.step.work.layout.views(flat).items():
            if index in parts:
                view.copy_(parts[index])
        return flat

    def _dot(self, left: Tensor, right: Tensor) -> float:
        return float(self.step.params.ranks.sum_shards(left.double().dot(right.double())))

    def _norm(self, vector: Tensor) -> float:
        return math.sqrt(self._dot(vector, vector))
