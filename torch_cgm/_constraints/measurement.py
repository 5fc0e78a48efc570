"""What a constraint's samples add up to between two steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._parameters import Parameters
from .._qp.dense import excess
from .._qp.jacobian import add_rows_
from .estimate import Estimate
from .gradients import Gradients
from .samples import Sample


class Pool(NamedTuple):
    """The weighted mean of each row's samples (NaN if none), and their largest disagreement."""

    mean: ndarray
    weight: ndarray
    spread: ndarray
    samples: int

    @classmethod
    def of(cls, sample: Sample, earlier: Pool | None) -> Pool:
        seen = sample.weight > 0
        values = np.where(seen, sample.values, np.nan)
        if earlier is None:
            return cls(values, sample.weight, np.zeros(len(values)), 1)
        weight = earlier.weight + sample.weight
        change = np.nan_to_num(values - earlier.mean)
        mean = earlier.mean + change * sample.weight / np.where(seen, weight, 1.0)
        spread = np.maximum(earlier.spread, np.abs(change))
        return cls(np.where(earlier.weight > 0, mean, values), weight, spread, earlier.samples + 1)


class Pull(NamedTuple):
    """One vector-Jacobian product, Jᵀ·weights, as a single row averaged over samples."""

    weights: ndarray
    product: Gradients

    def joined(self, earlier: Pull | None, params: Parameters) -> Pull:
        if earlier is None:
            return self
        product = self.product.absorb(earlier.product, earlier.product.mass, params)
        return Pull(earlier.weights + (self.weights - earlier.weights) / product.mass, product)

    def correction(self, stored: Gradients, params: Parameters) -> Correction:
        params.ranks.average_gradients_(self.product.matrix)
        support = tuple(sorted({*self.product.support, *stored.support}))
        (product,), stale = (g.over(support, params) for g in (self.product, stored))
        force = params.ranks.norm(product)
        add_rows_(product, torch.from_numpy(-self.weights[stored.rows]).to(stale), stale)
        return Correction(support, product, force)


class Correction(NamedTuple):
    """(J − stored)ᵀ·weights. Added to the field, it makes up for stale rows."""

    support: tuple[int, ...]
    vector: Tensor
    force: Tensor
    """The length of Jᵀ·weights."""


class Pending(NamedTuple):
    """Samples that no step has used yet. Gradients are still this rank's own."""

    shape: tuple[int, ...]
    pool: Pool
    estimate: Estimate
    wanted: ndarray
    """Rows whose gradients are worth keeping."""
    renewed: int | None = None
    """With `refresh`, the stored row whose turn it was."""
    gradients: Gradients | None = None
    pull: Pull | None = None


class Reading(NamedTuple):
    """A constraint's linearisation, ready for a step."""

    shape: tuple[int, ...]
    estimate: Estimate
    lower: ndarray
    upper: ndarray
    active: ndarray
    gradients: Gradients | None
    correction: Correction | None = None
    samples: int = 0
    renewed: int | None = None

    def report(self) -> Report:
        value = self.estimate.value
        missed = np.where(self.estimate.mass > 0, excess(value, self.lower, self.upper), 0.0)
        return Report(value, missed, np.abs(self.estimate.slack(self.lower, self.upper)))


class Report(NamedTuple):
    """What the handle shows of the last step."""

    value: ndarray
    excess: ndarray
    slack: ndarray
    """The distance to the nearer bound."""
