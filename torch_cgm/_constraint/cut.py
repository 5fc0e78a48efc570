"""The aggregate cut of bundle methods: earlier steps' inequalities, summed by their multipliers.

At a kink one gradient cannot balance the field, but a mean of gradients can. Momentum takes such a
mean. A base optimizer that has none gets this one further row in its QP.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from .._autodiff.gradients import Gradients
from .._qp.jacobian import add_rows_


class Cut(NamedTuple):
    """A linear model of weights·g, made at earlier points."""

    weights: ndarray
    gradient: Gradients
    """A single row."""
    value: float
    """What the model gives at the current point."""

    def room(self, values: ndarray, lower: ndarray, upper: ndarray) -> float:
        """How far the model lies below its bound.

        A convex row never lies under its model. One that does is not convex, and the cut retreats
        by its error, so that it cannot hold the step at a point that is no solution.
        """
        used = self.weights != 0
        weights, values = self.weights[used], values[used]
        bounds = np.where(weights > 0, upper[used], lower[used])
        return float(weights @ (bounds - values) + abs(weights @ values - self.value))


def aggregate(
    rows: Gradients, multipliers: ndarray, values: ndarray, last: Cut | None, of_last: float
) -> Cut | None:
    """The next cut, from the QP's multipliers for the rows and for the last cut.

    `values` are the rows' values, and all are taken before the step.
    """
    weights, value = multipliers, float(multipliers[rows.rows] @ values[rows.rows])
    if last and of_last:
        used = last.weights != 0
        exact = last.weights[used] @ values[used]
        weights = weights + of_last * last.weights
        value += of_last * (exact - abs(exact - last.value))
    if not (size := np.abs(weights).max(initial=0.0)):
        return None
    if last and of_last:
        matrix = last.gradient.matrix * (of_last / size)
    else:
        matrix = torch.zeros_like(rows.matrix[:1])
    add_rows_(matrix[0], torch.from_numpy(multipliers[rows.rows] / size).to(matrix), rows.matrix)
    gradient = Gradients(np.zeros(1, dtype=int), rows.support, matrix, np.ones(1))
    return Cut(weights / size, gradient, value / size)
