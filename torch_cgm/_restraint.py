"""The bound on the restoring move.

Removing a violation g takes a move of g / ‖∇g‖, which explodes where a constraint is flat.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ._qp.dense import excess
from ._rule import Stride

_GROWTH, _SHRINKAGE, _LEAST_TRUST = 1.5, 0.5, 1e-6
# Several rows, and the base step, may each use their allowance at once.
WHOLE_STEP_ALLOWANCE = 3.0


class Restraint(NamedTuple):
    """For rules whose steps have no natural length, how far a linearisation is believed.

    At first that is the parameters' own length. While a bounded move brings the boundary nearer
    the trust grows, and while it does not the trust fades, so a hopeless row cannot drag the
    weights far.
    """

    span: float = 0.0
    trust: float = 1.0
    distance: float = math.inf

    def allowance(self, stride: Stride, base_length: float, kappa: float) -> float:
        """The longest restoring move, as a Euclidean length."""
        if stride.length is not None:
            return stride.length
        return max(base_length, kappa * self.trust * self.span)

    def learned(self, distance: float | None) -> Restraint:
        """`distance` is the farthest boundary of any row that was held back."""
        if distance is None:
            return Restraint(self.span)
        factor = _GROWTH if distance < self.distance else _SHRINKAGE
        return Restraint(self.span, max(self.trust * factor, _LEAST_TRUST), distance)


def hold_back(lower: ndarray, upper: ndarray, most: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Move bounds on J·Δ so that no row asks for more than `most`. Also says which moved."""
    demand = -excess(np.zeros(len(lower)), lower, upper)
    held = (np.abs(demand) > most) & (most > 0)
    if not held.any():
        return lower, upper, held
    allowed = np.copysign(most, demand)
    rising = demand > 0
    # The far bound keeps its distance from the near one, so an equality stays an equality.
    width = upper - lower
    return (
        np.where(held, np.where(rising, allowed, allowed - width), lower),
        np.where(held, np.where(rising, allowed + width, allowed), upper),
        held,
    )
