"""A sampled constraint may skip some QPs: its terms carry λ̄, and its samples are pooled.

Only the QP needs J, so those steps cost no backward pass. The next QP makes up for them.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from .. import _constants as constants
from .._arrays import excess, moved
from .._parameters import Parameters
from .._vectors import flattened
from .records import Outcome
from .rows import Rows
from .samples import SampleMean


class Skip(NamedTuple):
    """The QPs that a constraint has skipped since its last one."""

    level: ndarray
    """J·x where they began. Its change gives their effect, with no copy of that x."""
    active_rows: int
    length: int = 3
    """How many it may skip. A checkpoint that does not say means three."""
    steps: int = 0
    samples: SampleMean | None = None

    @classmethod
    def after(cls, rows: Rows, outcome: Outcome | None, params: Parameters) -> Skip | None:
        """For rows that have just been updated. None if they must be in the next QP too."""
        if not (length := _length(rows, outcome)):
            return None
        level = np.zeros(0)
        if outcome and (gradients := rows.gradients):
            level = _level(rows, outcome.start(gradients.support), params)
            level += outcome.reached[: len(level)]
        return cls(level, rows.count_active(), length)

    def wake(self, draft: Rows, pooled: SampleMean | None, params: Parameters) -> None:
        """Move the estimate and the pooled samples along to the current point."""
        draft.samples = samples = pooled or self.samples
        if not (steps := self.steps):
            return
        estimate, change = draft.prior, steps * draft.prior.drift
        if gradients := draft.gradients:
            level = _level(draft, flattened(params, gradients.support), params)
            change = change + draft.change_of_rows(level - self.level)
        if samples:
            estimate = estimate.with_extremes(samples)
            # They were taken at even intervals, the first of them before any of these steps.
            draft.samples = samples._replace(mean=samples.mean + change * (steps + 1) / (2 * steps))
        draft.prior = estimate._replace(value=estimate.value + change, age=estimate.age + steps)
        draft.skipped, draft.strayed = steps, change * (estimate.mass > 0)

    @classmethod
    def load(cls, saved: dict[str, Any] | None, rows: Rows) -> Skip | None:
        if not (saved and rows.smoothing):
            return None
        samples = saved["samples"] and moved(SampleMean(**saved["samples"]), rows.place)
        return cls(**saved | {"level": moved(saved["level"], None), "samples": samples})


def _level(rows: Rows, position: Tensor, params: Parameters) -> ndarray:
    assert rows.gradients is not None
    return moved(params.ranks.sum_shards(rows.gradients.times(position)), None)


def _length(rows: Rows, outcome: Outcome | None) -> int:
    estimate, span = rows.estimate, 1 / (1 - rows.smoothing)
    if rows.steps < span:
        return 0
    # A filter that sees more than noise shortens its memory, and so the period. Among many rows
    # one always does so a little, by chance. A lengthened memory shortens the period too: it leans
    # on J·Δ for longer, and J is measured only at a QP.
    strain = (span * estimate.lost_memory(rows.smoothing) + estimate.patience) * rows.active
    period = min(round(span), constants.SOLVE_EVERY) / (
        1 + float(strain.max()) if rows.count else 1
    )
    if not outcome:
        return max(int(period) - 1, 0)
    # One QP is to make the corrections of all these steps, which must add up to an ordinary step.
    correction = math.hypot(*((outcome.multipliers - outcome.held) @ outcome.factor).tolist())
    period = min(period, outcome.ordinary / correction) if correction else period
    if (most := int(period) - 1) <= 0:
        return 0
    # Base steps like the last must take no row further out than one sample's noise.
    change = rows.change_of_rows(outcome.unaided + outcome.drift)
    path = estimate.value + moved(np.arange(most + 1.0), rows.place)[:, None] * change
    distances = abs(excess(path, rows.lower, rows.upper))
    return most - int((distances[1:] - distances[0] > estimate.noise**0.5).any(1).sum())
