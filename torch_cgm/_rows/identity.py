"""Whether each of many noisy rows is the same thing in every sample, as a group's mean is.

Only then may they be averaged. Else they are a shuffled batch's examples, each of which must hold.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

# So few rows are taken for statistics, and not for a batch.
FEW_ROWS = 4
# Shuffled rows reach this score about once in a million steps.
_PROOF = 20.0
# For a sum that stays constant or gradients that match, which shuffled rows show one step in ten.
_SIGN = 2.0
_MATCHING = 2 / 3
# A flattened batch with so few outputs is found even where other rows are joined to it.
_FEW_OUTPUTS = 16


class Identity(NamedTuple):
    score: float = 0.0
    """A cumulative sum of the signs for it, less what chance gives."""
    slack: ndarray | None = None
    """Each row's running mean."""
    rows: ndarray | None = None
    sketch: ndarray | None = None
    """Some entries of those rows' gradients in the last sample."""

    @property
    def is_proved(self) -> bool:
        return self.score >= _PROOF

    def tested(self, slack: ndarray, change: ndarray, rows: ndarray, sketch: ndarray) -> Identity:
        """The first two are shaped like the rows, and NaN where a row was not measured."""
        if not (axes := [axis for axis, size in enumerate(slack.shape) if size > FEW_ROWS]):
            return Identity(_PROOF)
        slack = np.where(np.isfinite(slack), slack, np.nan)
        usual, score = np.nan * slack if self.slack is None else self.slack, math.inf
        for gain in _order_scores(slack, usual, axes):
            if (score := min(score, gain)) <= -self.score:
                break
        needed = _MATCHING * slack.size
        is_matched = len(rows) >= needed and self._matches(rows, sketch) >= needed
        if is_matched or is_tied(np.nan_to_num(change), axes[0], 0.1):
            score = max(score, _SIGN)
        usual = np.where(np.isnan(usual), slack, usual + 0.1 * np.nan_to_num(slack - usual))
        return Identity(max(self.score + score, 0.0), usual, rows, sketch)

    def _matches(self, rows: ndarray, sketch: ndarray) -> int:
        """How many rows' gradients are more like their own last one than like any other's.

        It tells apart groups that are all held at one bound, whose values cannot.
        """
        if self.rows is None or self.sketch is None or not (len(rows) and len(self.rows)):
            return 0
        lengths = np.linalg.norm(self.sketch, axis=1)
        likeness = sketch @ self.sketch.T / np.where(lengths > 0, lengths, np.inf)
        return int(((self.rows[likeness.argmax(1)] == rows) & (likeness.max(1) > 0)).sum())


def _order_scores(slack: ndarray, usual: ndarray, axes: list[int]) -> Iterator[float]:
    """How well rows keep their order, for each way in which a batch could lie among them.

    That is along any axis, also one that the batch was flattened into. Shuffled neighbours are as
    often in one order as in the other. Unlike a comparison with the mean, that holds too where
    several kinds of per-example rows are joined. In a band, slack also tells a small group from a
    large one by its noise, which values do not.
    """
    for axis in axes:
        now, before = np.moveaxis(slack, axis, 0), np.moveaxis(usual, axis, 0)
        strides = np.arange(1, len(now) // (FEW_ROWS + 1) + 1)
        for stride in strides[(strides <= _FEW_OUTPUTS) | (len(now) % strides == 0)]:
            gaps = (np.sign(np.nan_to_num(a[stride:] - a[:-stride])) for a in (now, before))
            votes = np.multiply(*gaps)
            root = math.sqrt(max(np.count_nonzero(votes), 1))
            yield float(votes.sum() / root - (0.75 + 0.1 * root))


def is_tied(change: ndarray, axis: int, tolerance: float) -> bool:
    """Shares, and gaps from a mean, may all be alike, but they add up to a constant.

    Examples do so only where each stands twice, once for each side of a band.
    """
    ordered, slight = np.sort(change, axis), tolerance * np.linalg.norm(change)
    is_mirrored = np.linalg.norm(ordered + np.flip(ordered, axis)) < slight / 10
    return bool(np.linalg.norm(change.sum(axis)) < slight and not is_mirrored)
