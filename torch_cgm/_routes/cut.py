"""The aggregate cut of bundle methods: earlier steps' inequalities, summed by their multipliers.

At a kink one gradient cannot balance the field, but a mean of gradients can. Momentum takes such a
mean. A base optimizer that has none gets this one further row in its QP.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._autodiff.gradients import Gradients


class Cut(NamedTuple):
    """A linear model of weights·g, made at earlier points."""

    weights: ndarray
    gradient: Gradients
    """A single row."""
    value: float
    """What the model gives at the current point."""

    @classmethod
    def of(cls, rows: Gradients, weights: ndarray, values: ndarray) -> Cut | None:
        if not weights.any():
            return None
        own = weights[rows.rows]
        return cls(weights, rows.combined(own), float(own @ values[rows.rows]))

    def holds(self, values: ndarray, rounding: float) -> bool:
        """A convex row never lies under its model. Any other could be held short of a solution."""
        used = self.weights != 0
        return (
            self.value <= self.weights[used] @ values[used] + rounding * np.abs(self.weights).sum()
        )

    def room(self, lower: ndarray, upper: ndarray) -> float:
        """How far the model lies below its bound."""
        used = self.weights != 0
        return (
            float(self.weights[used] @ np.where(self.weights > 0, upper, lower)[used]) - self.value
        )

    def scaled(self, factor: float) -> Cut:
        gradient = self.gradient._replace(matrix=self.gradient.matrix * factor)
        return Cut(factor * self.weights, gradient, factor * self.value)

    def plus(self, newer: Cut | None) -> Cut:
        """The sum, in this cut's memory. If a row has changed sides, only the newer one holds."""
        if newer is None:
            return self
        if (self.weights * newer.weights < 0).any():
            return newer
        self.gradient.matrix.add_(newer.gradient.matrix)
        return Cut(self.weights + newer.weights, self.gradient, self.value + newer.value)
