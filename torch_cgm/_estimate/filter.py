"""An α-β filter for each row's value and drift, and the rules that call a row active.

    predict, at a step:           value += J·Δ + drift
    correct, at a measurement:    value += gain · innovation
                                  drift += DRIFT_RATE · gain² · innovation

The innovation is the measurement less `value`. Noise changes from one innovation to the next, and
the model's errors last. So the gain is ρ², with ρ the correlation of successive innovations, and at
least 1 − smoothing. An exact row has a gain of 1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._core import constants
from .._core.arrays import Array, Place, at_least, at_most, every, excess, full, namespace, nonzero
from .._measure.samples import SampleMean


class Estimate(NamedTuple):
    """One entry per row. Never changed in place, so a failed step leaves no trace."""

    value: Array
    """NaN until the row is measured."""
    drift: Array
    """What a step adds to the value beyond J·Δ: curvature, a loose surrogate, another player."""
    mass: Array
    """The weight of the measurements behind `value`."""
    age: Array
    """Steps since the last measurement."""
    innovation: Array
    """With smoothing, the last one."""
    square: Array
    """With smoothing, the innovations' running mean square."""
    noise: Array
    """With smoothing, half the mean square of their change: the variance of independent noise."""
    peak_change: Array
    """The recent peak of the estimate's change in one step."""
    scatter: Array
    """The recent peak of a single measurement's distance from the estimate."""
    peak_noise: Array
    """With confidence, the recent peak of what `noise` averages. It sees noise that steps share."""
    correction: Array
    """With confidence, a fading sum of the corrections that measurements made to `value`."""
    error_root: Array
    """With confidence, the running mean of the root of its size, which outliers hardly move."""
    spans: Array
    """With confidence, how many times over `value` has been renewed."""

    @classmethod
    def unknown(cls, rows: int, place: Place) -> Estimate:
        return cls(full(rows, math.nan, place), *[full(rows, 0.0, place)] * (len(cls._fields) - 1))

    def memory(self, smoothing: float) -> Array:
        """1 − gain, from earlier innovations alone, so that it does not favour large ones."""
        if not smoothing:
            return 0 * self.mass
        noise = namespace(self.noise).maximum(self.noise, self.peak_noise)
        correlation = at_least(self.square - noise, 0.0) / nonzero(self.square)
        return at_most(1.0 - correlation * correlation, smoothing)

    def lost_memory(self, smoothing: float) -> Array:
        """0 for a row that shows only noise, and more the worse its gradient foretells it."""
        return smoothing - self.memory(smoothing)

    def measured(
        self, samples: SampleMean, smoothing: float, modelled: Array, steps: int = 1
    ) -> Estimate:
        """Take in the pooled measurements of some `steps`. Rows of zero weight were not measured.

        Only a row whose last step was `modelled`, by J·Δ, can show a drift.
        """
        xp = namespace(self.value)
        mean, weight = samples.mean, samples.weight
        seen, known = weight > 0.0, self.mass > 0.0
        # Usually every row is both seen and known, and `where` can be skipped.
        where = _first if every(compared := seen & known) else xp.where
        fading = where(seen, self.memory(smoothing) ** self.age, 1.0)
        kept = self.mass * fading
        mass = kept + weight
        gain = weight / where(seen, mass, 1.0)
        innovation = where(compared, mean - self.value, 0.0)
        distance = abs(innovation)
        scatter = xp.maximum(
            constants.PEAK_MEMORY * self.scatter, xp.maximum(distance, samples.spread)
        )
        if where is not _first:
            first = constants.FIRST_SCATTER * xp.fmax(abs(mean), xp.ones_like(mean))
            scatter = where(known, scatter, first)
        per_step = xp.square(1.0 - fading) * innovation / at_least(self.age, 1.0)
        new = self._replace(
            value=xp.where(kept > 0.0, self.value + gain * innovation, mean),
            drift=(self.drift + constants.DRIFT_RATE * per_step) * modelled,
            mass=mass,
            age=self.age * ~seen,
            peak_change=xp.maximum(constants.PEAK_MEMORY * self.peak_change, gain * distance),
            scatter=scatter,
        )
        if not smoothing:
            return new
        # Scaled to one step's noise, or pooling would narrow the margin though it adds no data.
        innovation = innovation * math.sqrt(steps)
        rate, jump = (1 - constants.AUTO_SMOOTHING) * compared, innovation - self.innovation
        # A first innovation has none before it, so it shows no correlation and counts as noise.
        square, started = innovation * innovation, self.square > 0.0
        if_started = _first if every(started) else xp.where
        return new._replace(
            innovation=where(seen, innovation, self.innovation),
            square=if_started(started, self.square + rate * (square - self.square), square),
            noise=if_started(started, self.noise + rate * (jump * jump / 2.0 - self.noise), square),
        )

    def stepped(self, modelled: Array, drift: Array) -> Estimate:
        """Move along by the step's predicted effect, so that smoothing adds no lag."""
        change = modelled + drift
        peak = namespace(self.value).maximum(self.peak_change, abs(change))
        return self._replace(
            value=self.value + change, drift=drift, age=self.age + 1.0, peak_change=peak
        )

    def rested(self, change: Array, steps: int) -> Estimate:
        """Move along by the effect of steps that were taken without these rows."""
        return self._replace(value=self.value + change, age=self.age + steps)

    def uncertainty(self, smoothing: float) -> Array:
        """A few standard errors of `value`."""
        variance = self.square - self.square * self.memory(smoothing)
        return constants.STANDARD_ERRORS / math.sqrt(2) * namespace(variance).sqrt(variance)

    def beyond_noise(self, missed: Array, smoothing: float) -> Array:
        """The part of a violation that the estimate's own error cannot explain."""
        if not smoothing:
            return missed
        noise = self.uncertainty(smoothing)
        return excess(missed, -noise, noise)

    def slack(self, lower: Array, upper: Array) -> Array:
        return namespace(self.value).minimum(upper - self.value, self.value - lower)

    def active(self, rule: str, lower: Array, upper: Array, memory: float, binding: Array) -> Array:
        """An equality has no slack, so it is active under every rule."""
        slack = self.slack(lower, upper)
        if rule == "violated":
            return slack <= 0
        if rule == "all":
            return slack < math.inf
        # A smoothed row with no gradient lags behind the truth, so look that much further.
        horizon = constants.STEPS_AHEAD + memory / (1 - memory)
        return (slack <= horizon * self.peak_change) | (binding & (slack < math.inf))

    def within_scatter(self, lower: Array, upper: Array) -> Array:
        """Rows that the next measurement could show to be active."""
        return self.slack(lower, upper) <= constants.STEPS_AHEAD * self.scatter


def _first(condition: Array, chosen: Array, other: Array) -> Array:
    return chosen
