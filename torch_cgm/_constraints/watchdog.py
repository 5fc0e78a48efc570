"""Notices a constraint that training is not meeting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .estimate import Estimate

WINDOW = 200
_STALE_AFTER = 2000
_SLOWEST_PROGRESS = 0.9
# A violation this small next to the bound, or to the row's worst violation, counts as met.
_NEGLIGIBLE = 1e-3


class Watchdog(NamedTuple):
    """Per row, over the current window: the signed violation at its start, and whether it held."""

    start: ndarray
    stuck: ndarray
    peak: ndarray

    @classmethod
    def new(cls, rows: int) -> Watchdog:
        return cls(np.zeros(rows), np.zeros(rows), np.zeros(rows))

    def watch(
        self, steps: int, estimate: Estimate, excess: ndarray, eps: float
    ) -> tuple[Watchdog, str | None]:
        """The next state, and what to tell the user at the end of a window that went badly."""
        peak = np.fmax(self.peak, np.abs(excess))
        stuck = self.stuck * (excess * self.start > 0)
        if steps % WINDOW:
            return Watchdog(self.start, stuck, peak), None
        size = np.abs(excess)
        negligible = _NEGLIGIBLE * np.fmax(peak, np.abs(estimate.value - excess)) + 100 * eps
        failing = (
            (stuck > 0) & (size > _SLOWEST_PROGRESS * np.abs(self.start)) & (size > negligible)
        )
        complaint = None
        if failing.any():
            complaint = (
                f"has stayed violated for {WINDOW} steps with little progress, by up to "
                f"{size[failing].max():.3g} (rows {_some(failing)}). Check that the bounds can be "
                "met and that the gradient, or the surrogate's, is not vanishing. Then try a lower "
                "lr, a larger alpha, or smoothing if it is measured on batches"
            )
        elif steps and (estimate.mass == 0).any():
            complaint = (
                f"has rows that were masked in every observation ({_some(estimate.mass == 0)}), "
                "so they are not enforced. Use batches that can measure them"
            )
        elif (estimate.age > _STALE_AFTER).any():
            complaint = (
                f"has rows last measured over {_STALE_AFTER} steps ago, so it is enforced on stale "
                "data. Call observe() more often, or remove() the constraint"
            )
        return Watchdog(excess, np.ones(len(excess)), peak), complaint


def _some(rows: ndarray) -> str:
    found = np.flatnonzero(rows)
    return ", ".join(map(str, found[:5])) + (", ..." if len(found) > 5 else "")
