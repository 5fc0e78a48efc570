"""Averages each row's own measurements over a window, and says whether that mean is outside.

It does not read the running estimate, whose errors are one way for a run to end outside.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._arrays import (
    Array,
    Place,
    at_least,
    at_most,
    excess,
    full,
    namespace,
    nonzero,
    without_nan,
)

_STANDARD_ERRORS = 1.75
# Shares of the largest value seen. The loose one is for what can only be neared: an equality, and
# any bound once lr has decayed.
_TOLERANCE, _LOOSE_TOLERANCE, _WIDEST_TOLERANCE = 0.002, 0.01, 0.02
_SHARE_OF_BOUND = 0.05
_LEAST_GAIN, _GAIN_PER_FALL = 0.1, 0.6


class Watchdog(NamedTuple):
    """One entry per row. The first five are sums over the current window."""

    samples: Array
    offset: Array
    """Of the measurements less a bound, which may move meanwhile."""
    squares: Array
    signs: Array
    jumps: Array
    """Of the squared changes between measurements."""
    last: Array
    """The latest measurement less that bound."""
    earlier: Array
    """The last window's mean violation, or 0 if that did not count."""
    peak: Array
    """The largest size of the value."""

    @classmethod
    def new(cls, rows: int, place: Place) -> Watchdog:
        zeros = full(rows, 0.0, place)
        return cls(zeros, zeros, zeros, zeros, zeros, zeros + float("nan"), zeros, zeros)

    def measured(self, values: Array, lower: Array, upper: Array) -> Watchdog:
        """Rows that were not measured are NaN."""
        xp, offset = namespace(values), values - _anchor(lower, upper)
        is_seen, known = offset == offset, without_nan(offset)
        return Watchdog(
            self.samples + is_seen,
            self.offset + known,
            self.squares + known * known,
            self.signs + xp.sign(known),
            self.jumps + without_nan(offset - self.last) ** 2,
            xp.where(is_seen, offset, self.last),
            self.earlier,
            xp.fmax(self.peak, abs(values)),
        )

    @property
    def scatter(self) -> Array:
        """Of one measurement: its noise, or how far steps throw it."""
        return (self.jumps / nonzero(2 * self.samples)) ** 0.5

    def tolerance(
        self, lower: Array, upper: Array, missed: Array, is_ending: bool = False
    ) -> Array:
        """The least violation that counts. A small bound can lower it, and no bound raises it."""
        xp, peak, equal = namespace(missed), self.peak.max(), lower == upper
        least = peak * (_TOLERANCE + (_LOOSE_TOLERANCE - _TOLERANCE) * (equal | is_ending))
        usual = xp.minimum(xp.maximum(least, self.scatter / 2), _WIDEST_TOLERANCE * peak)
        bound = abs(xp.where(missed > 0, upper, lower))
        # A target that happens to be near zero is no stricter than the other equalities.
        bound = xp.where(equal, xp.where(equal, bound, 0.0).max(), bound)
        return xp.where(bound > 0, xp.minimum(usual, _SHARE_OF_BOUND * bound), usual)

    def closed(
        self, lower: Array, upper: Array, windows: int, fallen: float, is_ending: bool
    ) -> tuple[Watchdog, Array]:
        """For the next window, and the rows that were outside before too, and hardly gained.

        `windows` came before this one, in which lr has `fallen` by a share.
        """
        xp, anchor, samples = namespace(lower), _anchor(lower, upper), nonzero(self.samples)
        mean = self.offset / samples
        missed = excess(mean, lower - anchor, upper - anchor)
        tolerance = self.tolerance(lower, upper, missed, is_ending)
        # Measurements that share their noise, as from one rollout, count as fewer.
        variance = at_least(self.squares / samples - mean * mean, 0.0)
        independent = at_least(samples * at_most(self.scatter**2 / nonzero(variance), 1.0), 1.0)
        # An equality is left to swing, so its mean must stand out from the swings themselves.
        independent = xp.where(lower == upper, at_most(independent, 2.0), independent)
        # The more rows and windows are judged, the more of them look outside by chance.
        errors = _STANDARD_ERRORS**2 + 2 * math.log(len(mean) * max(windows, 1))
        is_outside = abs(missed) > tolerance + (errors * variance / independent) ** 0.5
        violation = abs(missed) * (is_outside & (self.samples > 0))
        # In logarithms, so that a row many times over its bound must close in faster.
        unit = at_least(tolerance / _SHARE_OF_BOUND, 1e-30)
        # A run may begin inside its bounds, so its first gains count from its worst at most.
        worst = (violation + (variance * samples) ** 0.5) * (violation > 0)
        earlier = self.earlier if windows else worst
        now, before = xp.log1p(violation / unit), xp.log1p(earlier / unit)
        zeros = 0 * self.samples
        # Once lr has halved, the rest of the run moves about as far as this window did.
        needed = _LEAST_GAIN + _GAIN_PER_FALL * min(fallen, 0.5)
        stalled = (before > 0) & (now > (1 - needed) * before)
        return Watchdog(zeros, zeros, zeros, zeros, zeros, self.last, violation, self.peak), stalled


def _anchor(lower: Array, upper: Array) -> Array:
    xp = namespace(upper)
    return xp.where(xp.isfinite(upper), upper, xp.where(xp.isfinite(lower), lower, 0.0))
