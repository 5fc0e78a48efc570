"""Running estimates of a constraint's rows, and the rules that call a row active."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

_PEAK_MEMORY = 0.9
_STEPS_AHEAD = 2.0
# With no history, an observed row counts as near within this many times max(|value|, 1).
_FIRST_SCATTER = 5.0


class Estimate(NamedTuple):
    """One entry per row. Never changed in place, so a failed step leaves no trace."""

    value: ndarray
    """NaN until the row is measured."""
    mass: ndarray
    """The weight of the measurements behind `value`."""
    age: ndarray
    """Steps since the last measurement."""
    drift: ndarray
    """The recent peak of the estimate's change in one step."""
    scatter: ndarray
    """The recent peak of a single measurement's distance from the estimate."""
    multiplier: ndarray

    @classmethod
    def unknown(cls, rows: int) -> Estimate:
        zeros = np.zeros(rows)
        return cls(np.full(rows, np.nan), zeros, zeros, zeros, zeros, zeros)

    def measured(self, mean: ndarray, weight: ndarray, spread: ndarray, memory: float) -> Estimate:
        """Take in a step's measurements. Rows of zero weight were not measured."""
        seen, known = weight > 0, self.mass > 0
        kept = np.where(seen, self.mass * memory**self.age, self.mass)
        mass = kept + weight
        surprise = np.where(seen & known, mean - self.value, 0.0)
        change = surprise * weight / np.where(seen, mass, 1.0)
        scatter = np.maximum(_PEAK_MEMORY * self.scatter, np.maximum(np.abs(surprise), spread))
        if not known.all():
            scatter = np.where(known, scatter, _FIRST_SCATTER * np.fmax(np.abs(mean), 1.0))
        return Estimate(
            np.where(kept > 0, self.value + change, mean),
            mass,
            np.where(seen, 0.0, self.age),
            np.maximum(_PEAK_MEMORY * self.drift, np.abs(change)),
            scatter,
            self.multiplier,
        )

    def stepped(self, change: ndarray, multiplier: ndarray) -> Estimate:
        """Move along by the step's first-order effect, so that smoothing adds no lag."""
        drift = np.maximum(self.drift, np.abs(change))
        return Estimate(
            self.value + change, self.mass, self.age + 1, drift, self.scatter, multiplier
        )

    def slack(self, lower: ndarray, upper: ndarray) -> ndarray:
        return np.minimum(upper - self.value, self.value - lower)

    def active(self, rule: str, lower: ndarray, upper: ndarray, memory: float) -> ndarray:
        """An equality has no slack, so it is active under every rule."""
        slack = self.slack(lower, upper)
        if rule == "violated":
            return slack <= 0
        if rule == "all":
            return slack < np.inf
        # A smoothed row with no gradient lags behind the truth, so look that much further.
        horizon = _STEPS_AHEAD + memory / (1 - memory)
        return (slack <= horizon * self.drift) | ((self.multiplier != 0) & (slack < np.inf))

    def within_scatter(self, lower: ndarray, upper: ndarray) -> ndarray:
        """Rows that the next measurement could show to be active."""
        return self.slack(lower, upper) <= _STEPS_AHEAD * self.scatter
