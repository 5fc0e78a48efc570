"""What passes between a constraint and the step: `Force` and `RowData` out, and `Outcome` back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from .. import _constants as constants
from .._arrays import every, some
from .gradients import Gradients

_PROGRESS = 0.9


class Force(NamedTuple):
    """A part of Jᵀλ̄. The arrays have a weight for each row of `gradients`."""

    gradients: Gradients
    held: ndarray
    carried: ndarray
    """What terms have put into `.grad` already."""


class Trust(NamedTuple):
    """Each row's trust region.

    Removing a violation g takes a move of g / ‖∇g‖, which explodes where a constraint is flat. So a
    row may move the parameters only so far between two of its measurements. That reach grows while
    such moves bring the bound nearer, and shrinks while they do not.
    """

    level: ndarray
    """A factor on the reach."""
    used: ndarray
    """The share of the reach that the row has asked for since its last measurement."""
    violation: ndarray
    """At that measurement."""
    distance: ndarray
    """How far the bound seemed then, as a share of the parameters' length."""

    @classmethod
    def initial(cls, rows: int) -> Trust:
        return cls(np.ones(rows), *[np.zeros(rows)] * 3)

    def measured(self, fresh: ndarray, violation: ndarray, distance: ndarray) -> Trust:
        """Judge the moves made for the `fresh` rows by where they led."""
        # While no move is limited, the reach fades back to its starting size.
        level = np.sqrt(self.level)
        if some(limited := self.used >= 1.0):
            gained = (distance < self.distance) | (violation < _PROGRESS * self.violation)
            # By noise alone half of the moves seem to gain, so one that loses must weigh more.
            change = constants.REACH_GROWTH ** np.where(gained, 1.0, -2.0)
            judged = np.maximum(self.level * change, constants.LEAST_REACH / constants.REACH)
            level = np.where(limited, judged, level)
        renewed = Trust(level, np.zeros(len(level)), violation, distance)
        return renewed if every(fresh) else Trust(*np.where(fresh, renewed, self))


class RowData(NamedTuple):
    """What the QP is told of its rows: in each field one number for all, or one for each.

    Exact and sampled rows, and dense and free ones, differ only by these numbers.
    """

    above_lower: Any = np.inf
    below_upper: Any = np.inf
    """The room to each bound, which is negative where that bound is violated."""
    violation: Any = 0.0
    active: Any = 1.0
    fresh: Any = 1.0
    """Whether the row has been measured since the last step."""
    held: Any = 0.0
    carried: Any = 0.0
    """The multipliers whose force terms have put into the field."""
    last_multipliers: Any = 0.0
    smoothing: Any = 0.0
    drift: Any = 0.0
    margin: Any = 0.0
    ridge: Any = 0.0
    """Its least share of the ridge that sampled rows can have."""
    unheeded: Any = 0.0
    """The share of J·u that the QP is not to cancel."""
    visiting: Any = 0.0
    """Whether the row is in force only on the steps that measure it."""
    skipped: Any = 0.0
    """How many QPs the row has just skipped. This one makes up for them."""
    strayed: Any = 0.0
    """What those steps and their drift have added to the row."""

    def table(self, trust: Any, count: int) -> ndarray:
        """The fields and those of a `Trust`, one above the other."""
        table = np.empty((len(self) + len(trust), count))
        for number, field in enumerate((*self, *trust)):
            table[number] = field
        return table


class Rates(NamedTuple):
    """A step's rates, which all follow from the learning rates."""

    lrs: list[float]
    reference_lr: float
    """The highest lr that a step has used."""
    pace: float
    """The largest lr as a share of that."""
    kappa: float
    """The share of an exact row's violation that the step removes."""
    sampled_kappa: float
    momentum: float
    follow: float
    """The share of the way that held multipliers move towards the QP's."""


class Outcome(NamedTuple):
    """What a step made of one constraint's rows of the QP."""

    held: ndarray
    multipliers: ndarray
    reached: ndarray
    """J·Δ."""
    unaided: ndarray
    """J·u."""
    drift: ndarray
    shortfall: ndarray
    is_far: ndarray
    """Whether the row needs several of the longest restoring moves to reach its bound."""
    trust: ndarray
    factor: ndarray
    """Of J P Jᵀ."""
    ordinary: float
    """The length in the metric of an ordinary step."""
    start: Callable[[tuple[int, ...]], Tensor]
    """Gives some parameters as they were before the step, end to end. Do not change that."""
