"""One constraint's measurements, pooled over batches and ranks."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._arrays import moved
from .._errors import ConstraintError
from ..rates import Rate
from .intervals import Interval, Sums, of_gap


@dataclass(frozen=True)
class Pool:
    """Its samples are a rate's examples, or else whole batches."""

    shape: tuple[int, ...]
    sums: Sums
    batches: int = 1
    suggests_samples: bool = False
    """Whether a surrogate, a mask or a weight came with them."""
    kind: str = "batches"
    """Or "events" or "examples", for a rate."""
    others: Sums | None = None
    """For a gap, the sums outside each group."""

    @classmethod
    def of_rate(cls, rate: Rate) -> Pool:
        outcomes, counted = (moved(each, None)[:, None] for each in (rate.outcomes, rate.counted))
        groups, kind = moved(rate.groups, None), "events" if rate.is_binary else "examples"
        inside, outside = (Sums.of(outcomes, 1.0 * (counted & each)) for each in (groups, ~groups))
        return cls(tuple(rate.value.shape), inside, 1, True, kind, outside if rate.is_gap else None)

    def plus(self, other: Pool, name: str) -> Pool:
        if (self.shape, self.kind, not self.others) != (other.shape, other.kind, not other.others):
            raise ConstraintError(
                f"Constraint {name!r} changed from {self.kind} of shape {self.shape} to "
                f"{other.kind} of shape {other.shape}, so its rows cannot be pooled. Keep one "
                "shape and one kind of rate. If each row is an example, give it smoothing=0."
            )
        return replace(
            self,
            sums=self.sums.plus(other.sums),
            batches=self.batches + other.batches,
            suggests_samples=self.suggests_samples or other.suggests_samples,
            others=self.others and other.others and self.others.plus(other.others),
        )

    def is_constant(self) -> bool:
        """Whether its batches agree as a function of the weights does, and not by chance.

        An event that no batch has shown is constant too, but at a round number.
        """
        sums = self.sums
        if self.suggests_samples or self.batches < 2 or (sums.highest != sums.lowest).any():
            return False
        return any(not math.isclose(x, float(f"{x:.3g}"), rel_tol=1e-6) for x in sums.highest[:100])

    def sampled(self, risk: float) -> Interval:
        if self.others:
            return of_gap(self.sums, self.others, self.kind == "events", risk)
        return self.sums.of_rate(risk) if self.kind == "events" else self.sums.of_mean(risk)

    def worst(self, lower: ndarray, upper: ndarray) -> Interval:
        """For rows of which each measurement must hold."""
        highest, lowest = self.sums.highest, self.sums.lowest
        with np.errstate(invalid="ignore"):
            value = np.where(highest - upper >= lower - lowest, highest, lowest)
        return exactly(np.where(self.sums.w > 0, value, np.nan))


def exactly(value: ndarray) -> Interval:
    return Interval(value, np.where(np.isfinite(value), 0.0, np.nan), value, value)
