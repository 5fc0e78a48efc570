"""Running estimates of a constraint's rows, and the rules that call a row active."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._core import constants
from .._core.arrays import Array, Place, at_least, every, excess, full, namespace, without_nan
from .samples import SampleMean

# The mean of √|z| for a standard normal z.
_NORMAL_MEAN_ROOT = 2**0.25 * math.gamma(0.75) / math.sqrt(math.pi)


class Estimate(NamedTuple):
    """One entry per row. Never changed in place, so a failed step leaves no trace.

    `memory` is the constraint's smoothing, and `pace` is lr as a share of the starting lr.
    """

    value: Array
    """NaN until the row is measured."""
    mass: Array
    """The weight of the measurements behind `value`."""
    age: Array
    """Steps since the last measurement."""
    peak_change: Array
    """The recent peak of the estimate's change in one step."""
    scatter: Array
    """The recent peak of a single measurement's distance from the estimate."""
    variance: Array
    """With smoothing, the mean square of that distance."""
    innovation: Array
    """With smoothing, the last such distance, with its sign."""
    step_variance: Array
    """With smoothing, half the mean square of its change. For independent noise, the variance."""
    peak_jump: Array
    """With smoothing, the slowly fading peak of that change."""
    model_error: Array
    """The mean of g(x + Δ) − g(x) − JΔ, for a step at full pace."""
    correction: Array
    """With confidence, a fading sum of the corrections that measurements made to `value`."""
    error_root: Array
    """With confidence, the running mean of the root of its size, which outliers hardly move."""
    spans: Array
    """With confidence, how many times over `value` has been renewed."""

    @classmethod
    def unknown(cls, rows: int, place: Place) -> Estimate:
        return cls(full(rows, math.nan, place), *[full(rows, 0.0, place)] * (len(cls._fields) - 1))

    def measured(
        self, samples: SampleMean, memory: float, pace: float, linearised: Array
    ) -> Estimate:
        """Take in a step's measurements. Rows of zero weight were not measured.

        Only a row that was `linearised` has a model whose error can be learned.
        """
        xp = namespace(self.value)
        mean, weight = samples.mean, samples.weight
        seen, known = weight > 0, self.mass > 0
        # Usually every row is both, and nothing needs selecting.
        where = _first if every(compared := seen & known) else xp.where
        fading = where(seen, memory**self.age, 1.0)
        kept = self.mass * fading
        mass = kept + weight
        rate = weight / where(seen, mass, 1.0)
        innovation = where(compared, mean - self.value, 0.0)
        distance = abs(innovation)
        value = xp.where(kept > 0, self.value + rate * innovation, mean)
        peak_change = xp.maximum(constants.PEAK_MEMORY * self.peak_change, rate * distance)
        scatter = xp.maximum(
            constants.PEAK_MEMORY * self.scatter, xp.maximum(distance, samples.spread)
        )
        if where is not _first:
            first = constants.FIRST_SCATTER * xp.fmax(abs(mean), xp.ones_like(mean))
            scatter = where(known, scatter, first)
        both = {
            "mass": mass,
            "age": self.age * ~seen,
            "peak_change": peak_change,
            "scatter": scatter,
        }

        per_step = innovation / at_least(self.age, 1 / (1 - memory))
        per_step /= max(pace, constants.SLOWEST_PACE)
        if not memory:
            error = self.model_error + constants.MODEL_ERROR_RATE * per_step
            return self._replace(value=value, model_error=error * linearised, **both)
        jump = where(seen, abs(innovation - self.innovation), 0.0)
        peak_jump = xp.maximum(fading**constants.JUMP_FADING * self.peak_jump, jump)
        # Noise arrives in jumps, also when steps share it. A lasting gap that is wider than any
        # jump has built up from the model's errors, and is closed at once.
        is_lasting = self.variance > constants.LASTING_GAP * self.step_variance
        lag = excess(innovation, -peak_jump, peak_jump) * is_lasting
        return self._replace(
            value=value + (1 - rate) * lag,
            variance=self.variance + rate * (innovation * innovation - self.variance),
            innovation=where(seen, innovation - lag, self.innovation),
            step_variance=self.step_variance + rate * (jump * jump / 2 - self.step_variance),
            peak_jump=peak_jump,
            model_error=self.model_error + (1 - fading) * per_step / constants.MODEL_ERROR_SPAN,
            **both,
        )

    def with_error(self, earlier: Estimate, weight: Array) -> Estimate:
        """Learn the estimate's own error from what a measurement of this weight did to it.

        The model's moves carry an error along unchanged, so it is the sum of all corrections. That
        holds however many steps share their noise.
        """
        xp = namespace(self.value)
        rate = xp.where(earlier.mass > 0, weight / (self.mass + (self.mass == 0)), 0.0)
        fading = rate / constants.CORRECTION_SPAN
        correction = (1 - fading) * self.correction + without_nan(self.value - earlier.value)
        spans = self.spans + rate
        # For independent noise, this undoes the fading exactly.
        square = correction**2 * (1 - fading / 2) * (1 + (1 - rate) / constants.CORRECTION_SPAN)
        # The model errs on the long moves of a run's start. Counted as noise, that would widen the
        # margin and so lengthen them. So errors that noise cannot explain count only as they last.
        square = xp.minimum(square, self.step_variance * rate / 2 * self.maturity())
        share = (rate / (constants.ERROR_MEMORY * spans + (spans == 0))).clip(max=1.0)
        root = self.error_root + share * (square**0.25 - self.error_root)
        return self._replace(correction=correction, error_root=root, spans=spans)

    def maturity(self) -> Array:
        """With confidence: 1 at the start, and soon far more once the estimate has been renewed."""
        return 1 + (self.spans / constants.CORRECTION_SPAN) ** 4

    def error(self, memory: float, kappa: float) -> Array:
        """The standard deviation of a true value whose estimate is steered to a target."""
        # Removing only the share κ a step averages the estimate's error once more.
        both = memory * (1 - min(kappa, 1.0))
        passed = kappa / (2 - min(kappa, 1.0)) * (1 + both) / (1 - both)
        return math.sqrt(passed) * (self.error_root / _NORMAL_MEAN_ROOT) ** 2

    def stepped(self, change: Array) -> Estimate:
        """Move along by the step's predicted effect, so that smoothing adds no lag."""
        peak = namespace(self.value).maximum(self.peak_change, abs(change))
        return self._replace(value=self.value + change, age=self.age + 1, peak_change=peak)

    def expected_error(self, memory: float, pace: float) -> Array:
        """What the next step is expected to add beyond J·Δ.

        Kinks, curvature, gradient noise and a loose surrogate all push one way. Left out, they
        would hold the row outside its bound.
        """
        if not memory:
            return self.model_error * pace
        # Noise alone gives about a standard error per span, which is not acted on.
        error = _standard_error(self.variance, memory)
        noise = constants.STANDARD_ERRORS * error * (1 - memory) / constants.MODEL_ERROR_SPAN
        return excess(self.model_error * (pace * (self.age <= 5 / (1 - memory))), -noise, noise)

    def margin(self, memory: float, pace: float, steps: int) -> Array:
        """How far inside its bound to aim. It fades, so training still ends on the bound."""
        if not memory:
            return self.variance
        fade = pace / (1 + (steps * (1 - memory) / constants.MARGIN_SPAN) ** 2)
        # Steps that reuse one rollout share its noise, so averaging them removes less of it. The
        # cap keeps a smooth error, which the margin's own moves can cause, from counting as noise.
        xp = namespace(self.value)
        least = xp.maximum(self.step_variance, self.variance * (1 - memory))
        repeats = self.variance / (least + (least == 0))
        error = _standard_error(self.step_variance, memory) * repeats
        return error * (constants.STANDARD_ERRORS * fade)

    def beyond_noise(self, missed: Array, memory: float) -> Array:
        """The part of a violation that the estimate's own error cannot explain."""
        if not memory:
            return missed
        noise = constants.STANDARD_ERRORS * _standard_error(self.step_variance, memory)
        return excess(missed, -noise, noise)

    def measured_violation(self, lower: Array, upper: Array) -> Array:
        """Of the last measurement, less what its noise explains."""
        noise = constants.STANDARD_ERRORS * self.step_variance**0.5
        return abs(excess(self.value + self.innovation, lower - noise, upper + noise))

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


def aims(lower: Array, upper: Array, margin: Array) -> tuple[Array, Array]:
    """The bounds moved inward, at most until they meet."""
    margin = namespace(margin).minimum(margin, (upper - lower) / 2)
    return lower + margin, upper - margin


def _standard_error(variance: Array, memory: float) -> Array:
    """Of a running mean of independent measurements."""
    return (variance * ((1 - memory) / 2)) ** 0.5
