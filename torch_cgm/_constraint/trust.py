"""How far each row's linearisation is believed.

Removing a violation g takes a move of g / ‖∇g‖, which explodes where a constraint is flat. So a row
may move the parameters only so far between two of its measurements. That distance grows while such
moves gain ground, and shrinks while they do not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._core import constants
from .._core.arrays import every, some

_REAL_PROGRESS = 0.9
_LEAST_LEVEL = 1e-6


class Trust(NamedTuple):
    """One entry per row."""

    level: ndarray
    """A factor on the distance."""
    spent: ndarray
    """The distance used since the last measurement."""
    limited: ndarray
    """Whether the row has asked for more since then."""
    violation: ndarray
    """At the last measurement."""
    distance: ndarray
    """The farthest that the bound has seemed while the row was limited, as a share of the span."""

    @classmethod
    def initial(cls, rows: int) -> Trust:
        zeros = np.zeros(rows)
        return cls(np.ones(rows), zeros, zeros, zeros, zeros)

    def measured(self, fresh: ndarray, violation: ndarray, distance: ndarray) -> Trust:
        """Judge the moves made for the `fresh` rows by where they led."""
        # Trust that is not used, or that no violation can judge, fades back to where it began.
        level = np.sqrt(self.level)
        if some(tried := self.limited * (violation + self.violation)):
            # A bound that recedes as the row nears it is out of reach.
            nearer = (violation <= self.violation) & (distance < self.distance)
            gained = nearer | (violation < _REAL_PROGRESS * self.violation)
            change = np.where(gained, constants.TRUST_GROWTH, constants.TRUST_SHRINKAGE)
            level = np.where(tried, np.maximum(self.level * change, _LEAST_LEVEL), level)
        farthest, zeros = np.maximum(distance, self.limited * self.distance), np.zeros(len(level))
        renewed = Trust(level, zeros, zeros, violation, farthest)
        return renewed if every(fresh) else Trust(*np.where(fresh, renewed, self))

    def moved(self, wanted: ndarray, allowed: ndarray, left: ndarray) -> Trust:
        """Note a restoring move, of which trust alone would have allowed `left`."""
        limited = np.maximum(self.limited, (wanted > left) & (allowed >= left))
        return self._replace(spent=self.spent + np.minimum(wanted, allowed), limited=limited)
