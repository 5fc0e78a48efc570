"""A constraint's multipliers: the last QP's, and the running mean that is held between steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._core import constants


class Multipliers(NamedTuple):
    """One entry per row."""

    solved: ndarray
    """λ."""
    held: ndarray
    """λ̄, whose force the base optimizer sees."""
    idle: ndarray
    """Steps since λ was last other than zero."""

    @classmethod
    def zero(cls, rows: int) -> Multipliers:
        return cls(*[np.zeros(rows)] * 3)

    @property
    def binding(self) -> ndarray:
        return (self.solved != 0) | (self.held != 0)

    def following(self, solved: ndarray, used: ndarray, rate: float) -> Multipliers:
        """After a step that held `used` and solved for `solved`."""
        idle = (self.idle + 1) * (solved == 0)
        # A mean never reaches zero, and would keep its row active for good.
        held = (used + rate * (solved - used)) * (idle * rate < constants.RELEASE_AFTER)
        return Multipliers(solved, held, idle)
