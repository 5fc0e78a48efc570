"""Keeps track of how long each row has been outside its bounds, and how far."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._core.arrays import every, some

# A window lasts this many steps, or this many of a smoothed row's spans if that is longer.
_WINDOW, _WINDOW_SPANS = 200, 10
_LEVEL_MEMORY = 0.95
MOSTLY = 0.9
_SLOWEST_PROGRESS = 0.9
# A violation counts from this share of its bound. A bound of zero has no size, so the largest value
# seen stands in; an inequality can be met exactly, so it gets less of that.
_TOLERANCE, _INEQUALITY_SHARE = 0.02, 0.05
# A violation under this share of the largest value seen counts as met.
_SLIGHT = 1e-3


def window_of(smoothing: float) -> int:
    return max(_WINDOW, round(_WINDOW_SPANS / (1 - smoothing)))


class Watchdog(NamedTuple):
    """One entry per row."""

    level: ndarray
    """The running mean of the violation."""
    start: ndarray
    """The level when the current window began."""
    outside: ndarray
    """Steps of this window that began with a violation that counts."""
    side: ndarray
    """This window's steps above the bounds, less those below."""
    peak: ndarray
    """The largest size of the value."""
    last: ndarray
    """The latest violation."""

    @classmethod
    def new(cls, rows: int) -> Watchdog:
        return cls(*[np.zeros(rows)] * len(cls._fields))

    @property
    def is_outside(self) -> bool:
        """Whether the latest violation is more than rounding can explain."""
        return some(self.last > _SLIGHT * self.peak)

    def scale(self, lower: ndarray, upper: ndarray, missed: ndarray) -> ndarray:
        """The size against which each row's violation is judged."""
        bound = np.abs(np.where(missed > 0, upper, lower))
        if some(equal := lower == upper):
            # A target that happens to be near zero is no stricter than the other equalities.
            bound = np.where(equal, bound[equal].max(), bound)
        if every(usable := (bound > 0) & (bound < np.inf)):
            return bound
        return np.where(usable, bound, self.peak.max() * np.where(equal, 1.0, _INEQUALITY_SHARE))

    def counts(self, lower: ndarray, upper: ndarray, missed: ndarray) -> ndarray:
        if not some(missed):
            return np.zeros(len(missed), dtype=bool)
        return np.abs(missed) > _TOLERANCE * self.scale(lower, upper, missed)

    def watch(
        self,
        steps: int,
        window: int,
        values: ndarray,
        missed: ndarray,
        counts: ndarray,
    ) -> Watchdog:
        """Take in where step number `steps` starts, and the rows whose violation `counts`."""
        last = self
        if steps % window == 0:
            last = self._replace(start=self.level, outside=0 * self.level, side=0 * self.level)
        size = np.abs(missed)
        level = _LEVEL_MEMORY * last.level + (1 - _LEVEL_MEMORY) * size if steps else size
        return Watchdog(
            level=level,
            # A run may begin inside its bounds, so its first window is judged from its worst.
            start=np.maximum(last.start, level) if steps < window else last.start,
            outside=last.outside + counts,
            side=last.side + np.sign(missed),
            peak=np.fmax(last.peak, np.abs(values)),
            last=size,
        )

    def stalled(self, window: int, lower: ndarray, upper: ndarray) -> ndarray:
        """The rows that spent this window outside their bounds, and hardly gained."""
        scale = self.scale(lower, upper, self.side)
        # In logarithms, so that a row many times over its bound must close in faster.
        before, after = (np.log1p(x / np.maximum(scale, 1e-300)) for x in (self.start, self.level))
        return (self.outside >= MOSTLY * window) & (after > _SLOWEST_PROGRESS * before)
