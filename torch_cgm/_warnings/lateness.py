"""Notices a value that answers the steps late, so that its multiplier winds up.

Curvature, noise or another player can also keep a value from falling as the steps predict, but what
they withhold is lost. A late value pays it back: it goes on falling once the row is met.
"""

from __future__ import annotations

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
        lasts = (missed * self.side > 0) & (self.since == 0)
        # A late answer comes at the pace of the steps that asked for it, and not in one jump.
        is_gradual = np.maximum(abs(unexplained), abs(innovation)) < _PAID_BACK * self.most_owed
        is_recent = (self.spell >= _SHORTEST_SPELL) & (self.since < 2 * self.spell)
        is_open = lasts | (is_recent & is_gradual)
        owed = (self.owed + self.side * unexplained) * is_open
        return Lateness(
            side=np.where(is_open, self.side, np.sign(missed)),
            spell=self.spell * is_open + lasts,
            since=(self.since + ~lasts) * is_open,
            worst=np.maximum(self.worst * is_open, np.abs(missed) * (lasts | ~is_open)),
            owed=owed,
            most_owed=np.maximum(self.most_owed * is_open, owed),
            fallen=(self.fallen - self.side * change * ~lasts) * is_open,
        )

    def rows(self) -> ndarray:
        """Those that were pushed for more than their violation, and then paid much of it back."""
        paid = np.minimum(self.most_owed - self.owed, self.fallen) > _PAID_BACK * self.most_owed
        return (self.most_owed > self.worst) & paid
