"""An α-β filter for each row's value and drift, and the rules that call a row active.

    predict, at a step:           value += J·Δ + drift
    correct, at a measurement:    value += gain · innovation
                                  drift += about DRIFT_RATE · gain² · innovation

The innovation is the measurement less `value`. Noise changes from one innovation to the next, and
the model's errors last. So the gain is ρ², with ρ the correlation of successive innovations, or the
share of their mean square that is bias, which shows a small error long before ρ does. It is at
least 1 − smoothing, a floor that sinks where the noise is wider than the row's room. An exact row
has a gain of 1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .. import _constants as constants
from .._arrays import (
    Array,
    Place,
    at_least,
    every,
    excess,
    full,
    namespace,
    nonzero,
    without_nan,
)
from .samples import SampleMean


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
    margin: Array
    """With confidence or in a noisy band, how far inside its bounds the row aims."""
    lowest: Array
    highest: Array
    """With smoothing, the extremes of the measurements."""
    patience: Array
    """How many usual spans its noise adds to the row's longest memory, unless that was given."""
    bias: Array
    """With smoothing, the innovations' running mean."""
    youth: Array
    """With smoothing, the next innovation's share in a plain mean of all so far."""
    slope: Array
    """With smoothing, the length of the mean gradient, to which `drift` is in proportion."""
    usual_slope: Array
    """The running mean of that."""

    @classmethod
    def unknown(cls, rows: int, place: Place) -> Estimate:
        return cls(full(rows, math.nan, place), *[full(rows, 0.0, place)] * (len(cls._fields) - 1))

    def memory(self, smoothing: float) -> Array:
        """1 − gain, from earlier innovations alone, so that it does not favour large ones."""
        if not smoothing:
            return 0 * self.mass
        xp = namespace(self.noise)
        noise = xp.maximum(self.noise, self.peak_noise)
        correlation = at_least(self.square - noise, 0.0) / nonzero(self.square)
        # Over n innovations, chance alone gives a ρ² of about 1 / n.
        gain = xp.maximum(correlation * correlation - 2 * self.youth, self._share_of_bias())
        return 1.0 - xp.maximum(gain, (1 - smoothing) / (1 + self.patience))

    def _share_of_bias(self) -> Array:
        """The part of the innovations' mean square that is their mean, beyond chance."""
        squared_bias = self.bias * self.bias
        variance = at_least(self.square - squared_bias, 0.0)
        # Noise that n steps share changes n times less often, and their mean keeps n times as much.
        sharing = at_least(variance / nonzero(self.noise), 1.0)
        by_chance = constants.BIAS_ERRORS**2 / 2 * self._rate() * variance * sharing
        return (squared_bias - by_chance) / nonzero(variance + squared_bias)

    def _rate(self) -> Array:
        """Of the means of innovations. Over too few, chance would keep cutting a memory short."""
        return (1 - constants.AUTO_SMOOTHING) / (1 + self.patience)

    def with_extremes(self, samples: SampleMean) -> Estimate:
        """Of samples as they were measured. Moved along by J·Δ, a rate can lie below zero."""
        xp, is_first = namespace(self.value), (self.square == 0.0) & (samples.weight > 0.0)
        lowest = xp.where(is_first, samples.mean, xp.fmin(self.lowest, samples.mean))
        highest = xp.where(is_first, samples.mean, xp.fmax(self.highest, samples.mean))
        return self._replace(lowest=lowest, highest=highest)

    def room(self, lower: Array, upper: Array) -> Array:
        """How far inside its bounds a row has been seen to go, up to the middle of a band.

        Unlike the bound's size, it is the same for a recall of 0.99 as for a miss rate of 0.01.
        """
        xp = namespace(self.value)
        depth = xp.minimum(upper - self.lowest, self.highest - lower)
        return at_least(xp.minimum(depth, (upper - lower) / 2), 0.0)

    def room_from_here(self, lower: Array, upper: Array) -> Array:
        """A row that is outside has the room that it has shown from there, and its way back."""
        outside = without_nan(excess(self.value, lower, upper))
        return self.room(lower + outside, upper + outside) + abs(outside)

    def with_patience(self, lower: Array, upper: Array) -> Estimate:
        """Noise that is wider than the room would be answered by flattening the model."""
        room = self.room_from_here(lower, upper)
        # An equality has no room at any noise, and in a game must notice quickly that it has moved.
        noise = constants.PATIENCE_RATE * self.noise * (lower < upper)
        least = noise / constants.MOST_PATIENCE
        factor = noise / nonzero(namespace(room).maximum(room * room, least))
        return self._replace(patience=at_least(factor - 1.0, 0.0))

    def with_band_margin(self, lower: Array, upper: Array) -> Estimate:
        """At the edge of a band that is narrower than its noise, a row would often end outside."""
        beyond = at_least(self.noise**0.5 - (upper - lower) / 2, 0.0)
        margin = namespace(beyond).minimum(
            constants.BAND_MARGIN * beyond, self.room(lower, upper) / 2
        )
        return self._replace(margin=margin)

    def lost_memory(self, smoothing: float) -> Array:
        """0 for a row that shows only noise, and more the worse its gradient foretells it."""
        return at_least(smoothing - self.memory(smoothing), 0.0)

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
        per_step = (
            (1.0 - fading)
            * at_least(1.0 - fading, constants.LEAST_DRIFT_GAIN)
            * innovation
            / at_least(self.age, 1.0)
        )
        if smoothing:
            # What is learned on a flat stretch would be magnified when the gradient returns.
            is_flat = self.slope < self.usual_slope
            per_step = per_step * xp.where(is_flat, self.slope / nonzero(self.usual_slope), 1.0)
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
        usual, jump = self._rate() * compared, innovation - self.innovation
        # Plain means at first, or one wild innovation would pass for noise for hundreds of steps.
        rate = xp.maximum(usual, self.youth * compared)
        # A first innovation has none before it, so it shows no correlation and counts as noise.
        square, started = innovation * innovation, self.square > 0.0
        if_started = _first if every(started) else xp.where
        return new._replace(
            innovation=where(seen, innovation, self.innovation),
            square=if_started(started, self.square + rate * (square - self.square), square),
            noise=if_started(started, self.noise + rate * (jump * jump / 2.0 - self.noise), square),
            bias=self.bias + usual * (innovation - self.bias),
            youth=if_started(started, self.youth / (1 + self.youth * compared), 0.5),
        )

    def stepped(self, modelled: Array, drift: Array) -> Estimate:
        """Move along by the step's predicted effect, so that smoothing adds no lag."""
        change = modelled + drift
        peak = namespace(self.value).maximum(self.peak_change, abs(change))
        return self._replace(
            value=self.value + change, drift=drift, age=self.age + 1.0, peak_change=peak
        )

    def with_slope(self, slope: Array) -> Estimate:
        """A drift comes of the gradient's noise and curvature, so it keeps its ratio to that."""
        xp, usual = namespace(slope), self.usual_slope
        drift = self.drift * xp.where(self.slope > 0, slope / nonzero(self.slope), 1.0)
        usual = usual + xp.where(usual > 0, constants.SLOPE_RATE, 1.0) * (slope - usual)
        return self._replace(drift=drift, slope=slope, usual_slope=usual)

    def uncertainty(self, smoothing: float) -> Array:
        """Two standard errors of `value`."""
        variance = self.square - self.square * self.memory(smoothing)
        return namespace(variance).sqrt(2 * variance)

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


class Multipliers(NamedTuple):
    """One entry per row."""

    solved: Array
    """λ, from the last QP."""
    held: Array
    """λ̄, its running mean, whose force the base optimizer sees."""
    idle: Array
    """Steps since λ was last other than zero."""
    usual_weight: Array
    """The row's recent weight in all of a step's terms together, or 0 where that is unknown."""

    @property
    def binding(self) -> Array:
        return namespace(self.held).logical_or(self.solved, self.held)

    def following(self, solved: Array, used: Array, rate: float, steps: int = 1) -> Multipliers:
        """After a QP that held `used` and solved for `solved`, on behalf of so many `steps`."""
        idle = (self.idle + steps) * (solved == 0)
        # A mean never reaches zero, and would keep its row active for good.
        held = (used + steps * rate * (solved - used)) * (idle * rate < constants.RELEASE_AFTER)
        return Multipliers(solved, held, idle, self.usual_weight)

    def weighed(self, weight: Array, memory: float) -> Multipliers:
        """After a step whose terms had this weight."""
        usual = self.usual_weight
        if every(weight == usual):
            return self
        rate = (1 - memory * (usual != 0)) * (weight != 0)
        return self._replace(usual_weight=usual + rate * (weight - usual))


def _first(condition: Array, chosen: Array, other: Array) -> Array:
    return chosen
