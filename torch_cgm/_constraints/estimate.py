"""Running estimates of a constraint's rows, and the rules that call a row active."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._qp.dense import excess

_PEAK_MEMORY = 0.9
_STEPS_AHEAD = 2.0
# With no history, an observed row counts as near within this many times max(|value|, 1).
_FIRST_SCATTER = 5.0
# Spans of time, in units of the smoothing's own 1 / (1 − memory) steps.
_TREND_SPAN, _TREND_HORIZON, _MARGIN_SPAN = 3.0, 5.0, 25.0
_STANDARD_ERRORS = 2.0
_SLOWEST_PACE = 0.05


class Estimate(NamedTuple):
    """One entry per row. Never changed in place, so a failed step leaves no trace.

    `memory` is the constraint's smoothing, and `pace` is lr as a share of the starting lr.
    """

    value: ndarray
    """NaN until the row is measured."""
    mass: ndarray
    """The weight of the measurements behind `value`."""
    age: ndarray
    """Steps since the last measurement."""
    swing: ndarray
    """The recent peak of the estimate's change in one step."""
    scatter: ndarray
    """The recent peak of a single measurement's distance from the estimate."""
    variance: ndarray
    """With smoothing, the mean square of that distance."""
    surprise: ndarray
    """With smoothing, the last such distance, with its sign."""
    roughness: ndarray
    """With smoothing, half the mean square of its change. For independent noise, the variance."""
    trend: ndarray
    """With smoothing, the change in a step at full pace that the gradient fails to predict."""
    multiplier: ndarray

    @classmethod
    def unknown(cls, rows: int) -> Estimate:
        return cls(np.full(rows, np.nan), *[np.zeros(rows)] * 9)

    def measured(
        self, mean: ndarray, weight: ndarray, spread: ndarray, memory: float, pace: float
    ) -> Estimate:
        """Take in a step's measurements. Rows of zero weight were not measured."""
        seen, known = weight > 0, self.mass > 0
        fading = np.where(seen, memory**self.age, 1.0)
        kept = self.mass * fading
        mass = kept + weight
        rate = weight / (mass + ~seen)
        surprise = np.where(seen & known, mean - self.value, 0.0)
        distance = np.abs(surprise)
        scatter = np.maximum(_PEAK_MEMORY * self.scatter, np.maximum(distance, spread))
        if not known.all():
            scatter = np.where(known, scatter, _FIRST_SCATTER * np.fmax(np.abs(mean), 1.0))
        variance, last, roughness, trend = self.variance, self.surprise, self.roughness, self.trend
        if memory:
            variance = variance + rate * (surprise * surprise - variance)
            roughness = roughness + rate * ((surprise - last) ** 2 / 2 - roughness)
            last = np.where(seen, surprise, last)
            span = np.maximum(self.age, 1 / (1 - memory)) * (_TREND_SPAN * max(pace, _SLOWEST_PACE))
            trend = trend + (1 - fading) * surprise / span
        value = np.where(kept > 0, self.value + rate * surprise, mean)
        swing = np.maximum(_PEAK_MEMORY * self.swing, rate * distance)
        age = self.age * ~seen
        return Estimate(
            value, mass, age, swing, scatter, variance, last, roughness, trend, self.multiplier
        )

    def stepped(self, change: ndarray, multiplier: ndarray) -> Estimate:
        """Move along by the step's predicted effect, so that smoothing adds no lag."""
        swing = np.maximum(self.swing, np.abs(change))
        value, age = self.value + change, self.age + 1
        return self._replace(value=value, age=age, swing=swing, multiplier=multiplier)

    def creep(self, memory: float, pace: float) -> ndarray:
        """What the next step is expected to add beyond J·Δ.

        Curvature, gradient noise and a loose surrogate all push one way. Left out, they would hold
        the row outside its bound.
        """
        if not memory:
            return self.trend
        # Noise alone gives a trend of about a standard error per span, which is not acted on.
        error = _standard_error(self.variance, memory)
        noise = _STANDARD_ERRORS * error * (1 - memory) / _TREND_SPAN
        trend = self.trend * (pace * (self.age <= _TREND_HORIZON / (1 - memory)))
        return excess(trend, -noise, noise)

    def margin(self, memory: float, pace: float, steps: int) -> ndarray:
        """How far inside its bound to aim. It fades, so training still ends on the bound."""
        if not memory:
            return self.variance
        fade = pace / (1 + (steps * (1 - memory) / _MARGIN_SPAN) ** 2)
        # Steps that reuse one rollout share its noise, so averaging them removes less of it. The
        # cap keeps a smooth error, which the margin's own moves can cause, from counting as noise.
        repeats = self.variance / np.where(self.roughness > 0, self.roughness, np.inf)
        repeats = np.minimum(repeats, 1 / (1 - memory))
        return _standard_error(self.roughness, memory) * repeats * (_STANDARD_ERRORS * fade)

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
        return (slack <= horizon * self.swing) | ((self.multiplier != 0) & (slack < np.inf))

    def within_scatter(self, lower: ndarray, upper: ndarray) -> ndarray:
        """Rows that the next measurement could show to be active."""
        return self.slack(lower, upper) <= _STEPS_AHEAD * self.scatter


def _standard_error(variance: ndarray, memory: float) -> ndarray:
    """Of a running mean of independent measurements."""
    return np.sqrt(variance * ((1 - memory) / 2))
