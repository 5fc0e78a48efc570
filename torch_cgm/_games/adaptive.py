"""Steps that choose their own lr and κ by trying points along the way.

1. A trial step shows how much the Lagrangian's field F + Jᵀλ changes and how well the rows'
   linearisation holds. lr and κ shrink until both are mild.
2. The step is repeated with the changed field. This extragradient step is the safe choice.
3. A secant model proposes a longer leap, which is taken if the point it reaches is better.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._arrays import excess
from .._base import extras
from .._constraints.differentiated import RowConstraint
from .._errors import NonFiniteError, SolverError
from .._parameters import Field
from .._step.commit import commit
from .._step.field import MeasuredField
from .._step.linearise import Linearisation, Point, linearise
from .._step.run import Run
from .._step.solve import Move, solve
from .._torch.devices import dot, widened
from .._torch.private import overridden
from .probe import Closure, Probe, by_constraint, evaluate, probe, undone
from .secants import Secants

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


def adaptive_step(run: Run, point: Point, closure: Closure) -> None:
    search = _Search(run, point, closure)
    if not run.progress.steps:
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
    def __init__(self, run: Run, point: Point, closure: Closure) -> None:
        self.run, self.closure = run, closure
        self.probing = False
        self.stationarity = 0.0
        self.leap, self.leaps = run.progress.leap, run.progress.leaps
        params, lrs = point.params, point.rates.lrs
        if not max(lrs):
            raise SolverError(
                "adaptive=True sets lr itself and cannot start from 0. Drop the scheduler."
            )
        kappa = run.progress.kappa or (point.rates.kappa if point.options.alpha else 1.0)
        field = {index: part.to_dense().clone() for index, part in point.field.items()}
        self.point = point._replace(field=field, rates=point.rates._replace(kappa=kappa))
        self.layout = self.linear.work.layout
        self.units = torch.empty_like(self.linear.work.step.all)
        for index, view in self.layout.views(self.units).items():
            view.fill_(math.sqrt(lrs[params.group_of[index]] / max(lrs)) or 1.0)
        self.field = self._flat(field)
        rows = [
            extras.stored(run.base, params, self.layout.indices, name)
            for name in extras.SECANT_NAMES
        ]
        self.secants = Secants(torch.stack([self._flat(row) for row in rows]), params.ranks)

    @property
    def linear(self) -> Linearisation:
        assert self.point.linear is not None
        return self.point.linear

    @property
    def lr(self) -> float:
        return max(self.point.rates.lrs)

    def attempt(self) -> bool:
        """Commit a step, or adjust lr, κ or the active rows and return False."""
        point, lr = self.point, self.lr
        self.probing = False
        first = self._solve(point.field)
        self.stationarity = first.move.stationarity()
        seen = self._probe(first.move.multipliers)
        if self._take_up_crossed_rows(seen):
            return False
        assert self.linear.position is not None
        length, size = self._norm(first.delta), self._norm(self.linear.position / self.units)
        base_length = lr * self._norm(self.field * self.units)
        if length <= 8 * torch.finfo(self.field.dtype).eps * (size + base_length):
            # At rounding level nothing can be learned, except that lr may be far too small.
            self._commit(first, _GROWTH if 0 < base_length < 1e-6 * size and lr < 1 else 1.0)
            return True

        second = self._solve(seen.field)
        change = (self._flat(seen.field) - self.field) * self.units
        ratio = math.sqrt(max(lr * self._dot(change, first.delta - second.delta), 0.0)) / length
        tangent = first.delta
        if self.linear.data.violation.any() or point.sets:
            tangent = self._solve(point.field, restoring=0.0).delta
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
            self.linear.work.step.all.copy_(second.delta * self.units)
            self._probe(np.zeros_like(first.move.multipliers))
        growth = min(_GROWTH, _AIMED_RATIO / ratio) if ratio else _GROWTH
        too_long = base_length > _LONGEST_BASE_STEP * (size + 1)
        self._commit(chosen, min(growth, 1.0) if too_long else growth)
        return True

    def check_repeatable(self) -> None:
        """Noise looks like infinite curvature, and would silently shrink lr to nothing."""
        with overridden(self.run.registry, listener=lambda *_: None):
            again = self._flat(evaluate(self.run, self.point, self.closure).field)
        if self._norm(again - self.field) > 1e-3 * self._norm(self.field):
            raise SolverError(
                "adaptive=True needs a closure that gives the same gradient for the same "
                "parameters. Turn dropout off and fix its samples; on minibatches, set lr yourself."
            )

    def scale(self, lr_factor: float, kappa_factor: float) -> None:
        rates = self.point.rates
        lrs, kappa = [lr * lr_factor for lr in rates.lrs], rates.kappa * kappa_factor
        self.point = self.point._replace(rates=rates._replace(lrs=lrs, kappa=kappa))

    def _leap(self, first: Solved, safe: Solved, tangent: Tensor) -> Solved | None:
        lr = self.lr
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
        leap = self._solve(self.layout.views(field))
        seen = self._probe(first.move.multipliers)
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
        return Solved(safe.move._replace(reached=leap.move.reached), leap.delta)

    def _commit(self, chosen: Solved, growth: float) -> None:
        run, point, params = self.run, self.point, self.point.params
        self.probing = False
        self.linear.work.step.all.copy_(chosen.delta * self.units)
        start = extras.iterate(run.base, params) if point.options.average else {}
        commit(run, point, chosen.move, start, self.stationarity)
        run.base.lay_out(params, self.layout.indices)
        for name, row in zip(extras.SECANT_NAMES, self.secants.stacked()):
            for index, part in self.layout.views(row).items():
                extras.extra(run.base, params, index, name).copy_(part)
        for group, lr in zip(params.groups, point.rates.lrs):
            group["lr"] = lr * growth
        run.progress.kappa = min(2 * point.rates.kappa, 1.0)
        run.progress.leap, run.progress.leaps = self.leap, self.leaps

    def _solve(self, field: Field, restoring: float | None = None) -> Solved:
        with undone(self.run.base, self.point.params):
            move = solve(self.run.base, self.point, self.linear, field, restoring)
        return Solved(move, self.linear.work.step.all / self.units)

    def _probe(self, multipliers: ndarray) -> Probe:
        self.probing = True
        return probe(self.run, self.point, self.linear, self.closure, multipliers)

    def _crossed(self, seen: Probe) -> dict[RowConstraint, ndarray]:
        """Rows that the trial point violates though the QP did not have them."""
        found = {}
        for state, values in seen.values.items():
            rows = self.point.drafts[state]
            crossed = (np.abs(excess(values, rows.lower, rows.upper)) > 0) & ~rows.active
            if crossed.any() and self.point.options.active_set != "violated":
                found[state] = crossed
        return found

    def _take_up_crossed_rows(self, seen: Probe) -> bool:
        point, crossed = self.point, self._crossed(seen)
        for state, rows in crossed.items():
            state.forced = rows | point.drafts[state].active
        if crossed:
            self.probing = False
            evaluate(self.run, point, self.closure)
            measured = MeasuredField(point.field, point.squares.copy)
            self.point = linearise(self.run, point.params, point.rates, measured)
        return bool(crossed)

    def _misfit(self, move: Move, seen: Probe) -> float:
        """The worst error of a binding row's linearisation, as a distance."""
        stacked = (
            move.reached,
            move.products.lengths / math.sqrt(self.lr),
            move.multipliers,
        )
        reached, lengths, multipliers = (
            by_constraint(self.point, self.linear, each) for each in stacked
        )
        worst, eps = 0.0, torch.finfo(self.field.dtype).eps
        for state, values in seen.values.items():
            before = self.point.drafts[state].estimate.value
            binding = (multipliers[state] != 0) & np.isfinite(values)
            error = np.abs(values - before - reached[state]) - 8 * eps * np.abs(before)
            worst = (error[binding] / lengths[state][binding]).max(initial=worst)
        return worst

    def _flat(self, parts: Field) -> Tensor:
        flat = torch.zeros_like(self.units)
        for index, view in self.layout.views(flat).items():
            if index in parts:
                view.copy_(parts[index].to_dense())
        return flat

    def _dot(self, left: Tensor, right: Tensor) -> float:
        return float(self.point.params.ranks.sum_shards(dot(widened(left), widened(right))))

    def _norm(self, vector: Tensor) -> float:
        return math.sqrt(self._dot(vector, vector))
