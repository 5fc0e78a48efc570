"""How far each row's linearisation is believed.

Removing a violation g takes a move of g / ‖∇g‖, which explodes where a constraint is flat. So a row
may move the parameters only so far between two of its measurements. That reach grows while such
moves bring the bound nearer, and shrinks while they do not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._core import constants
from .._core.arrays import every, some

_PROGRESS = 0.9


class Trust(NamedTuple):
    """One entry per row."""

    level: ndarray
    """A factor on the reach."""
    used: ndarray
    """The share of the reach that the row has asked for since its last measurement."""
    violation: ndarray
    """At that measurement."""
    distance: ndarray
    """How far the bound seemed then, as a share of the parameters' length."""

    @classmethod
    def initial(cls, rows: int) -> Trust:
        return cls(np.ones(rows), *[np.zeros(rows)] * 3)

    def measured(self, fresh: ndarray, violation: ndarray, distance: ndarray) -> Trust:
        """Judge the moves made for the `fresh` rows by where they led."""
        # While no move is limited, the reach fades back to its starting size.
        level = np.sqrt(self.level)
        if some(limited := self.used >= 1.0):
            gained = (distance < self.distance) | (violation < _PROGRESS * self.violation)
            # By noise alone half of the moves seem to gain, so one that loses must weigh more.
            change = constants.REACH_GROWTH ** np.where(gained, 1.0, -2.0)
            judged = np.maximum(self.level * change, constants.LEAST_REACH / constants.REACH)
            level = np.where(limited, judged, level)
        renewed = Trust(level, np.zeros(len(level)), violation, distance)
        return renewed if every(fresh) else Trust(*np.where(fresh, renewed, self))
