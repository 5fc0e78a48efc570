"""Notices a value that answers the steps late, so that its multiplier winds up.

Curvature, noise or another player can also keep a value from falling as the steps predict, but what
they withhold is lost. A late value pays it back: it goes on falling once the row is met.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

_SHORTEST_SPELL = 50
_PAID_BACK = 1 / 3


class Lateness(NamedTuple):
    """Each row's latest spell outside its bounds."""

    side: ndarray
    """1 above the bounds, −1 below them, and 0 with no spell."""
    spell: ndarray
    """How many steps it lasted."""
    since: ndarray
    """Steps since it ended."""
    worst: ndarray
    """Its largest violation."""
    owed: ndarray
    """The move inward that the steps have predicted since it began, less the measured one."""
    most_owed: ndarray
    fallen: ndarray
    """The measured move inward since it ended."""

    @classmethod
    def new(cls, rows: int) -> Lateness:
        return cls(*[np.zeros(rows)] * len(cls._fields))

    def watch(
        self, missed: ndarray, change: ndarray, unexplained: ndarray, innovation: ndarray
    ) -> Lateness:
        """`unexplained` is the estimate's last `change`, less J·Δ."""
        table = np.array([missed, change, unexplained, innovation, *self])
        # Only rows that are or were outside have a record, and on a dense route those are few.
        for row in np.logical_or(missed, self.side).nonzero()[0].tolist():
            table[4:, row] = _after_step(*table[:, row].tolist())
        return Lateness(*table[4:])

    def rows(self) -> ndarray:
        """Those that were pushed for more than their violation, and then paid much of it back."""
        paid = np.minimum(self.most_owed - self.owed, self.fallen) > _PAID_BACK * self.most_owed
        return (self.most_owed > self.worst) & paid


def _after_step(
    missed: float, change: float, unexplained: float, innovation: float, *record: float
) -> tuple[float, ...]:
    """One row's spell goes on, is being paid back, or gives way to a new one."""
    side, spell, since, worst, owed, most_owed, fallen = record
    # A row that has not been measured yet has no value to change.
    change, unexplained = (0.0 if math.isnan(each) else each for each in (change, unexplained))
    owed += side * unexplained
    if missed * side > 0 and not since:
        return side, spell + 1, 0, max(worst, abs(missed)), owed, max(most_owed, owed), fallen
    # A late answer comes at the pace of the steps that asked for it, and not in one jump.
    is_gradual = max(abs(unexplained), abs(innovation)) < _PAID_BACK * most_owed
    if spell >= _SHORTEST_SPELL and since < 2 * spell and is_gradual:
        return side, spell, since + 1, worst, owed, max(most_owed, owed), fallen - side * change
    return (missed > 0) - (missed < 0), 0, 0, abs(missed), 0, 0, 0
