"""Confidence intervals for a mean, a rate, and a group's gap from everyone."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import special


class Interval(NamedTuple):
    """One entry for each row. The true value is under `low`, or over `high`, with a given risk."""

    value: ndarray
    error: ndarray
    low: ndarray
    high: ndarray


class Sums(NamedTuple):
    """Over each row's samples x, with weights w. Those of several batches or ranks can be added."""

    w: ndarray
    wx: ndarray
    ww: ndarray
    wwx: ndarray
    wwxx: ndarray
    heaviest: ndarray
    highest: ndarray
    lowest: ndarray

    @classmethod
    def of(cls, values: ndarray, weights: ndarray) -> Sums:
        """Samples run along axis 0. One of no weight is ignored, even a NaN."""
        w, x = weights, np.where(is_seen := weights > 0, values, 0.0)
        x = np.where(np.isfinite(x), x, np.nan)
        sums = [each.sum(0) for each in (w, w * x, w * w, w * w * x, w * w * x * x)]
        highest, lowest = (
            np.where(is_seen, s * x, -np.inf).max(0, initial=-np.inf) for s in (1, -1)
        )
        return cls._make([*sums, w.max(0, initial=0.0), highest, -lowest])

    def plus(self, other: Sums) -> Sums:
        joins: list[Any] = [*[np.add] * 5, np.maximum, np.maximum, np.minimum]
        return Sums(*(join(a, b) for join, a, b in zip(joins, self, other)))

    @np.errstate(all="ignore")
    def of_mean(self, risk: float) -> Interval:
        """Student's interval, widened on each side by one more sample like the most extreme.

        Rare events make a mean skewed, and their absence makes it look certain. With that term,
        counts of them get about their exact interval. Samples with no spread bound nothing.
        """
        mean, effective = self.wx / self.w, self.w**2 / self.ww
        square = np.maximum(self.wwxx - 2 * mean * self.wwx + mean**2 * self.ww, 0.0) / self.w**2
        has_spread = self.highest > self.lowest
        error = np.where(has_spread, np.sqrt(square * effective / (effective - 1)), np.nan)
        student, skew = special.stdtrit(effective - 1, 1 - risk), (special.ndtri(risk) ** 2 + 2) / 3
        below, above = mean - self.lowest, self.highest - mean
        # A long tail goes on beyond what has been seen of it.
        below, above = (a + np.maximum(a - b, 0.0) / 2 for a, b in ((below, above), (above, below)))
        pulls = (each * self.heaviest / self.w for each in (below, above))
        down, up = (student * np.hypot(error, pull) + skew * pull for pull in pulls)
        down, up = (np.where(np.isnan(each), np.inf, each) for each in (down, up))
        return Interval(mean, error, mean - down, mean + up)

    @np.errstate(all="ignore")
    def of_rate(self, risk: float) -> Interval:
        """Clopper and Pearson's exact interval, for samples of 0 or 1 and weight 1."""
        events, others, rate = self.wx, self.w - self.wx, self.wx / self.w
        low = np.where(events > 0, special.betaincinv(events, others + 1, risk), 0.0)
        high = np.where(others > 0, special.betaincinv(events + 1, others, 1 - risk), 1.0)
        return Interval(rate, np.sqrt(rate * (1 - rate) / self.w), low, high)


@np.errstate(all="ignore")
def of_gap(inside: Sums, outside: Sums, is_binary: bool, risk: float) -> Interval:
    """A group's mean less everyone's: the others' share, times its difference from theirs.

    Those three are independent, so the distances to their own limits add in squares.
    """
    own, other = (s.of_rate(risk) if is_binary else s.of_mean(risk) for s in (inside, outside))
    share = inside._replace(w=inside.w + outside.w, wx=outside.w).of_rate(risk)
    # Nothing is known of others that no batch held, but that they are few.
    difference = own.value - np.where(outside.w > 0, other.value, own.value < 0.5)
    value, weight = share.value * difference, np.where(outside.w > 0, share.value, np.nan)

    def combined(first: ndarray, second: ndarray, of_share: ndarray) -> ndarray:
        return np.hypot(np.nan_to_num(weight * np.hypot(first, second)), difference * of_share)

    spread = np.maximum(share.high - share.value, share.value - share.low)
    down = combined(own.value - own.low, other.high - other.value, spread)
    up = combined(own.high - own.value, other.value - other.low, spread)
    is_open = np.isinf(own.high) | np.isinf(other.high)
    down, up = (np.where(is_open, np.inf, each) for each in (down, up))
    return Interval(value, combined(own.error, other.error, share.error), value - down, value + up)
