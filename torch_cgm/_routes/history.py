"""What a differentiated constraint carries from one step to the next."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from .._autodiff.gradients import Gradients
from .._core import constants
from .._core.arrays import Array, Place, all_moved, full, moved, place_of, some
from .._estimate.detection import Baseline, Evidence
from .._estimate.filter import Estimate
from .._estimate.multipliers import Multipliers
from .._estimate.trust import Trust
from .._measure.samples import SampleMean
from .._warnings.complaints import Watch
from .choice import DENSE, FREE, Choice
from .cut import Cut


class Report(NamedTuple):
    """What the handle shows of the last step."""

    value: Array
    excess: Array
    slack: Array
    """The distance to the nearer bound."""


class Weightings(NamedTuple):
    """The free route's rows in the QP."""

    weights: Tensor
    """One row for each weighting, and one column for each of the constraint's rows."""
    held: ndarray
    """λ̄, as a combination of them."""
    scale: Tensor
    trial_metric: Tensor
    is_partial: bool
    """Whether some rows were left out, because a sample did not measure them."""
    age: int = 0


class Rest(NamedTuple):
    """The steps that a constraint has sat out since its last QP, while terms carried its force."""

    level: ndarray
    """The product of each stored gradient with x, where they began."""
    active_rows: int
    length: int = 3
    """How many there may be. A checkpoint that does not say means three."""
    steps: int = 0
    samples: SampleMean | None = None


class History(NamedTuple):
    """The per-row records are on the host, or for the free route on the device."""

    shape: tuple[int, ...]
    smoothing: float
    estimate: Estimate
    multipliers: Multipliers
    report: Report
    scale: Array
    """A guess at the length of each row's gradient, which only the free route makes."""
    trust: Trust
    """It stays on the host. On the free route it has one entry, for all rows."""
    watch: Watch
    choice: Choice = Choice()
    confidence: float | None = None
    gradients: Gradients | None = None
    """Of some rows, or on the free route of the weightings."""
    cut: Cut | None = None
    weightings: Weightings | None = None
    lag: Gradients | None = None
    """On the free route, Jᵀ(λ̄ − λ)."""
    dual_steps: tuple[float, ...] = (1.0, 1.0)
    """On the free route, the trial's step size at full pace, for even and odd steps."""
    steps: int = 0
    """Those in which it took part in the QP, or was inactive."""
    rested: int = 0
    """Those that it has sat out."""
    rest: Rest | None = None
    """None if it must take part in the next QP."""
    pace: float = 1.0
    """The last step's lr, as a share of the highest so far."""
    kappa: float = constants.KAPPA
    irregular: bool = True
    """Whether the last step had other than exactly one sample."""
    renewal: tuple[int, int] = (-1, 0)
    """With stored rows, the one renewed last and the step at which it was."""
    conflicts: int = 0
    """For how many steps running the QP could do nothing for a violated row."""
    sample_violation: float = 0.0
    """With smoothing, the worst violation in the last measurement itself."""
    evidence: Evidence = Evidence()
    baseline: Baseline | None = None
    """These two serve while it is not known whether the constraint is sampled."""

    @classmethod
    def new(cls, shape: tuple[int, ...], smoothing: float, place: Place = None) -> History:
        rows = math.prod(shape)
        estimate, zeros = Estimate.unknown(rows, place), full(rows, 0.0, place)
        watched = rows if place is None else 1
        return cls(
            shape=shape,
            smoothing=smoothing,
            estimate=estimate,
            multipliers=Multipliers(zeros, zeros, zeros, zeros),
            report=Report(estimate.value, zeros, zeros),
            scale=zeros,
            trust=Trust.initial(watched),
            watch=Watch.new(rows, place),
            choice=Choice(DENSE if place is None else FREE),
        )

    @property
    def place(self) -> Place:
        return place_of(self.scale)

    @property
    def gradient_memory(self) -> float:
        return min(self.smoothing, constants.GRADIENT_MEMORY)

    def drift(self, pace: float) -> Array:
        """The drift falls with lr. It is not taken to rise with it, which would magnify noise."""
        return self.estimate.drift * (pace / self.pace) if pace < self.pace else self.estimate.drift

    @property
    def is_outside(self) -> bool:
        """Whether the last step began with a violation that rounding cannot explain."""
        missed = self.report.excess
        return len(missed) > 0 and some(abs(missed) > 1e-3 * self.watch.watchdog.peak.max())

    def with_rest_over(self) -> History:
        return self._replace(rest=self.rest and self.rest._replace(length=0))

    def at(self, place: Place) -> History:
        """On the other route. Estimates and multipliers carry over, and gradients cannot."""
        watched = len(self.scale) if place is None else 1
        return self._replace(
            estimate=all_moved(self.estimate._replace(drift=0 * self.scale), place),
            multipliers=all_moved(self.multipliers, place),
            report=all_moved(self.report, place),
            scale=moved(self.scale, place),
            trust=Trust.initial(watched),
            watch=self.watch.at(place),
            gradients=None,
            cut=None,
            weightings=None,
            lag=None,
            baseline=None,
        )

    def stored_rows(self) -> ndarray:
        stored = np.zeros(len(self.scale), dtype=bool)
        if self.gradients:
            stored[self.gradients.rows] = True
        return stored
