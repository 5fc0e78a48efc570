"""Notices a constraint that training is not meeting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .estimate import Estimate
from .trust import Trust

WINDOW = 200
STALE_AFTER = 2000
_LEVEL_MEMORY = 0.95
_MOSTLY = 0.9
_JUMP = 0.2
_SLOWEST_PROGRESS = 0.9
# A bound nearer than this share of the parameters' length is met to rounding error.
_ROUNDING = 1e-4
# A violation counts from this share of its bound. A bound of zero has no size, so the largest value
# seen stands in; an inequality can be met exactly, so it gets less of that.
_TOLERANCE, _INEQUALITY_SHARE = 0.02, 0.05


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

    @classmethod
    def new(cls, rows: int) -> Watchdog:
        return cls(*[np.zeros(rows)] * len(cls._fields))

    def scale(self, lower: ndarray, upper: ndarray, missed: ndarray) -> ndarray:
        """The size against which each row's violation is judged."""
        bound = np.abs(np.where(missed > 0, upper, lower))
        stand_in = self.peak.max(initial=0.0) * np.where(lower == upper, 1.0, _INEQUALITY_SHARE)
        return np.where((bound > 0) & (bound < np.inf), bound, stand_in)

    def counts(self, lower: ndarray, upper: ndarray, missed: ndarray) -> ndarray:
        return np.abs(missed) > _TOLERANCE * self.scale(lower, upper, missed)

    def watch(
        self, steps: int, values: ndarray, missed: ndarray, lower: ndarray, upper: ndarray
    ) -> Watchdog:
        """Take in where step number `steps` starts."""
        last = self
        if steps % WINDOW == 0:
            last = self._replace(start=self.level, outside=0 * self.level, side=0 * self.level)
        size = np.abs(missed)
        level = _LEVEL_MEMORY * last.level + (1 - _LEVEL_MEMORY) * size if steps else size
        return Watchdog(
            level=level,
            # A run may begin inside its bounds, so its first window is judged from its worst.
            start=np.maximum(last.start, level) if steps < WINDOW else last.start,
            outside=last.outside + last.counts(lower, upper, missed)
            if size.any()
            else last.outside,
            side=last.side + np.sign(missed),
            peak=np.fmax(last.peak, np.abs(values)),
        )

    def complaint(
        self, estimate: Estimate, trust: Trust, lower: ndarray, upper: ndarray
    ) -> str | None:
        """What to tell the user at the end of a window, if it went badly."""
        return (
            self._degenerate(estimate, trust, lower == upper)
            or self._unmet(self.scale(lower, upper, self.side))
            or _unmeasured(estimate)
        )

    def _degenerate(self, estimate: Estimate, trust: Trust, equal: ndarray) -> str | None:
        """A value that jumps by much of its distance from the bound, and yet never crosses."""
        jumpy = (estimate.scatter > _JUMP * self.level) & (estimate.variance == 0)
        one_sided = np.abs(self.side) >= _MOSTLY * WINDOW
        if not (equal.any() and (equal & jumpy & one_sided & (trust.distance > _ROUNDING)).all()):
            return None
        return (
            "keeps nearing its bound from one side only. Its gradient "
            "seems to vanish there, so no multiplier exists, and training may stall far from the "
            "optimum. Make it an inequality, and tighten a loose bound over the run"
        )

    def _unmet(self, scale: ndarray) -> str | None:
        # In logarithms, so that a row many times over its bound must close in faster.
        before, after = (np.log1p(x / np.maximum(scale, 1e-300)) for x in (self.start, self.level))
        failing = (self.outside >= _MOSTLY * WINDOW) & (after > _SLOWEST_PROGRESS * before)
        if not failing.any():
            return None
        return (
            f"has stayed violated for {WINDOW} steps with little progress, by up to "
            f"{self.level[failing].max():.3g} (rows {_some(failing)}). Check that the bounds can "
            "be met. Then decay lr, and set smoothing=0.95 if it is measured on batches"
        )


def _unmeasured(estimate: Estimate) -> str | None:
    if (estimate.mass == 0).any():
        return (
            f"has rows that were masked in every observation ({_some(estimate.mass == 0)}), "
            "so they are not enforced. Use batches that can measure them"
        )
    if (estimate.age > STALE_AFTER).any():
        return (
            f"has rows last measured over {STALE_AFTER} steps ago, so it is enforced on stale "
            "data. Call observe() more often, or remove() the constraint"
        )
    return None


def _some(rows: ndarray) -> str:
    found = np.flatnonzero(rows)
    return ", ".join(map(str, found[:5])) + (", ..." if len(found) > 5 else "")
