"""How a constraint that was given no `smoothing` finds out that it is sampled.

Over a move Δ, an exact value changes by between J_old·Δ and J_new·Δ, also across a kink. A sampled
one soon changes by something else. That alone does not allow averaging: many noisy rows may be a
shuffled batch's examples, each of which must hold. So they must also prove to keep their identity.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._autodiff.gradients import Gradients
from .._core.arrays import Array

# The share by which a change may overstep both predictions, as when a move crosses several kinks.
_LEEWAY = 0.25
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# Four misses running are noise, and so is a third of all tests. A function that is changed now and
# then, or a rare bend, stays exact.
_MISS_MEMORY, _NOISY = 0.9, 3.0
# Far from its bound a row's moves can hide its noise, so the tests thin out and never stop.
_EAGER_TESTS, _TEST_PERIOD = 50, 13
# So few rows are taken for statistics, and not for a batch.
FEW_ROWS = 4
# Shuffled rows reach this score about once in a million steps.
_DISTINCT = 20.0


class Baseline(NamedTuple):
    """The measurement that the next one is compared with."""

    position: Gradients
    """The parameters then, laid out as one row of the constraint's Jacobian."""
    value: Array
    is_fresh: Array
    predicted: Array
    """J_old·Δ, summed over the steps since."""


class Comparison(NamedTuple):
    """Of one combination of the rows."""

    change: float
    by_old: float
    by_new: float
    size: float
    """What its rounding error is in proportion to."""

    @property
    def is_miss(self) -> bool:
        low, high = sorted([self.by_old, self.by_new])
        leeway = _LEEWAY * max(-low, high) + _ROUNDING * self.size
        return not low - leeway <= self.change <= high + leeway


class Evidence(NamedTuple):
    misses: float = 0.0
    """A fading count of changes that neither gradient explains."""
    passes: int = 0
    """Tests since the last miss."""
    identity: float = 0.0
    """A cumulative sum of the signs that each row is the same thing in every sample."""
    gaps: ndarray | None = None
    """The running mean of the differences between neighbouring rows' slack."""

    @property
    def is_sampled(self) -> bool:
        return self.misses > _NOISY and self.identity >= _DISTINCT

    def is_due(self, steps: int) -> bool:
        return self.passes < _EAGER_TESTS or steps % _TEST_PERIOD == 0

    def passed(self) -> Evidence:
        return self._replace(misses=_MISS_MEMORY * self.misses, passes=self.passes + 1)

    def missed(self, slack: ndarray, change: ndarray) -> Evidence:
        """Both arrays are shaped like the rows, and NaN where a row was not measured."""
        misses = _MISS_MEMORY * self.misses + 1
        axis = next((axis for axis, size in enumerate(slack.shape) if size > FEW_ROWS), None)
        if axis is None:
            return Evidence(misses, 0, _DISTINCT)
        # Shuffled neighbours are as often in one order as in the other. Unlike a comparison with
        # the mean, that holds too where several kinds of per-example rows are joined.
        gaps = np.nan_to_num(np.diff(np.where(np.isfinite(slack), slack, np.nan), axis=axis))
        usual = 0 * gaps if self.gaps is None else self.gaps
        votes = np.sign(gaps) * np.sign(usual)
        root = math.sqrt(max(np.count_nonzero(votes), 1))
        tied = is_tied(np.nan_to_num(change), axis, 0.1)
        score = float(votes.sum() / root + 3 * tied - (0.75 + 0.1 * root))
        return Evidence(misses, 0, max(self.identity + score, 0.0), usual + 0.1 * (gaps - usual))


def is_tied(change: ndarray, axis: int, tolerance: float) -> bool:
    """Shares, and gaps from a mean, may all be alike, but they add up to a constant.

    Examples do so only where each stands twice, once for each side of a band.
    """
    ordered, slight = np.sort(change, axis), tolerance * np.linalg.norm(change)
    is_mirrored = np.linalg.norm(ordered + np.flip(ordered, axis)) < slight / 10
    return bool(np.linalg.norm(change.sum(axis)) < slight and not is_mirrored)
