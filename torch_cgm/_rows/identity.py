"""Whether each of many noisy rows is the same thing in every sample, as a group's mean is.

Only then may they be averaged. Else they are a shuffled batch's examples, each of which must hold.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._arrays import nonzero

# So few rows are taken for statistics, and not for a batch.
FEW_ROWS = 4
# Shuffled rows reach this score about once in a million steps.
_PROOF = 20.0
# For a sum that stays constant or gradients that match, which shuffled rows show one step in ten.
_SIGN = 2.0
_MATCHING = 2 / 3
_ROUNDING = 1e-9
# A flattened batch with so few outputs is found even where other rows are joined to it.
_FEW_OUTPUTS = 16


class Identity(NamedTuple):
    score: float = 0.0
    """A cumulative sum of the signs for it, less what chance gives."""
    rows: ndarray | None = None
    sketch: ndarray | None = None
    """Some entries of those rows' gradients in the last sample."""

    @property
    def is_proved(self) -> bool:
        return self.score >= _PROOF

    def tested(
        self, slack: ndarray, last: ndarray, change: ndarray, rows: ndarray, sketch: ndarray
    ) -> Identity:
        """The first three are shaped like the rows, and NaN where a row was not measured.

        Only successive samples are compared, or a few batches taken in turn would pass for groups.
        """
        if not (axes := [axis for axis, size in enumerate(slack.shape) if size > FEW_ROWS]):
            return Identity(_PROOF)
        slack, last = (np.where(np.isfinite(each), each, np.nan) for each in (slack, last))
        score = math.inf
        for gain in _order_scores(slack, last, axes):
            if (score := min(score, gain)) <= -self.score:
                break
        needed = _MATCHING * slack.size
        is_matched = len(rows) >= needed and self._matches(rows, sketch) >= needed
        if is_matched or is_tied(np.nan_to_num(change), axes[0], 0.1):
            score = max(score, _SIGN)
        return Identity(max(self.score + score, 0.0), rows, sketch)

    def _matches(self, rows: ndarray, sketch: ndarray) -> int:
        """How many rows' gradients would be less like the last ones, if swapped with any other's.

        It tells apart groups that are all held at one bound, whose values cannot. What two rows
        share drops out, such as the noise of the examples that both contain.
        """
        if self.rows is None or self.sketch is None:
            return 0
        _, now, before = np.intersect1d(rows, self.rows, return_indices=True)
        likeness = _unit(sketch[now]) @ _unit(self.sketch[before]).T
        lead = likeness.diagonal()[:, None] - likeness
        return int(((lead + lead.T > _ROUNDING).sum(1) == len(now) - 1).sum())


def _unit(vectors: ndarray) -> ndarray:
    return vectors / nonzero(np.linalg.norm(vectors, axis=1, keepdims=True))


def _order_scores(slack: ndarray, last: ndarray, axes: list[int]) -> Iterator[float]:
    """How well rows keep their order, for each way in which a batch could lie among them.

    That is along any axis, also one that the batch was flattened into. Shuffled neighbours are as
    often in one order as in the other. Unlike a comparison with the mean, that holds too where
    several kinds of per-example rows are joined. In a band, slack also tells a small group from a
    large one by its noise, which values do not.
    """
    for axis in axes:
        now, before = np.moveaxis(slack, axis, 0), np.moveaxis(last, axis, 0)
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
