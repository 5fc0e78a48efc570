"""The bound on the restoring move.

Removing a violation g takes a move of g / ‖∇g‖, which explodes where a constraint is flat.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ._parameters import Parameters, Workspace
from ._qp.sets import Budget, Interval
from ._rule import Stride

_GROWTH, _SHRINKAGE, _FADING, _LEAST_TRUST = 1.5, 0.5, 0.8, 1e-6
_REAL_PROGRESS = 0.9
_CREEP_SHARE = 0.01
_STRAIN = 2.0
# Several rows, and the base step, may each use their allowance at once.
_WHOLE_STEP_ALLOWANCE = 3.0

Bounds = tuple[ndarray, ndarray]


class Restraint(NamedTuple):
    """For rules whose steps have no natural length, how far a linearisation is believed.

    At first that is `span`, the parameters' own length. While a bounded move brings the boundary
    nearer or cuts the violation, the trust grows. Otherwise it fades, so a hopeless row cannot
    drag the weights far.
    """

    span: float = 0.0
    trust: float = 1.0
    distance: float = math.inf
    violation: float = math.inf

    def allowance(self, base_length: float, kappa: float) -> float:
        believed = max(min(self.trust, 1.0) * base_length, self.trust * kappa * self.span)
        return max(believed, min(base_length, _CREEP_SHARE * self.span))

    def relaxed(self) -> Restraint:
        """After a step that held no row back."""
        return Restraint(self.span, max(self.trust * _FADING, 1.0))

    def learned(self, distance: float, violation: float) -> Restraint:
        """Given the farthest boundary and the largest violation of the rows held back."""
        gaining = distance < self.distance or violation < _REAL_PROGRESS * self.violation
        trust = max(self.trust * (_GROWTH if gaining else _SHRINKAGE), _LEAST_TRUST)
        return Restraint(self.span, trust, distance, violation)


class Leash:
    """The bound for one QP, whose base step is in the workspace."""

    def __init__(
        self,
        restraint: Restraint,
        limit: float,
        stride: Stride,
        kappa: float,
        work: Workspace,
        params: Parameters,
    ) -> None:
        self._work, self._norm, self._stiffness = work, params.ranks.norm, stride.stiffness
        base_length = float(self._norm(work.step))
        if stride.length is not None:
            self._allowance = limit * stride.length
        else:
            if not restraint.span:
                restraint = Restraint(max(float(self._norm(work.position(params))), 1.0))
            self._allowance = limit * restraint.allowance(base_length, kappa)
        self._longest = _WHOLE_STEP_ALLOWANCE * max(self._allowance, base_length)
        self._ordinary = max(base_length, stride.length or 0.0)
        self.restraint = restraint

    def hold_back(self, bounds: Bounds, lengths: ndarray, violation: ndarray) -> Bounds:
        """Move the bounds on J·Δ so that no row asks for more than its allowance."""
        lower, upper = bounds
        unit = math.sqrt(self._stiffness) * lengths
        most = self._allowance * unit
        held = (np.maximum(lower, -upper) > most) & (most > 0)
        if not held.any():
            self.restraint = self.restraint.relaxed()
            return bounds
        worst = (violation[held] / unit[held]).max(), violation[held].max()
        self.restraint = self.restraint.learned(*map(float, worst))
        # The far bound keeps its distance from the near one, so an equality stays an equality.
        width, rising = upper - lower, lower > 0
        return (
            np.where(held, np.where(rising, most, -most - width), lower),
            np.where(held, np.where(rising, most + width, -most), upper),
        )

    @cached_property
    def _solved_length(self) -> float:
        return float(self._norm(self._work.step))

    def is_strained(self) -> bool:
        """Whether the solved step is much longer than an ordinary one."""
        return self._solved_length > _STRAIN * self._ordinary

    def shorten(self, sets: Sequence[Interval | Budget]) -> float:
        """Scale the solved step down if need be, and return the factor.

        Rows that nearly oppose each other ask for a long step even if each asks for little.
        """
        work, longest, length = self._work, self._longest, self._solved_length
        if length > longest and sets:
            # Returning to a set is exact, however far it is.
            needed = torch.zeros_like(work.step)
            for limit in sets:
                limit.project_(needed, work.metric)
            longest += float(self._norm(needed))
        if length <= longest:
            return 1.0
        work.step.mul_(longest / length)
        return longest / length
