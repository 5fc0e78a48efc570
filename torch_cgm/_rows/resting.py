"""Between two QPs a smoothed constraint may rest: its terms carry λ̄, and its samples are pooled."""

from __future__ import annotations

import numpy as np
import torch
from numpy import ndarray

from .._core import constants
from .._core.arrays import excess, moved, some
from .._core.parameters import Parameters
from .._core.vectors import Layout, total
from .._measure.samples import SampleMean
from .._qp.kernels import times
from .._routes.history import History
from .._routes.route import RowModel, Solved


def is_calm(history: History, active: ndarray) -> bool:
    """Whether the filter has run for its span, and sees nothing but noise in any active row."""
    if history.steps * (1 - history.smoothing) < 1:
        return False
    return not some(active & (history.estimate.memory(history.smoothing) < history.smoothing))


def stays_near(history: History, model: RowModel, solved: Solved) -> bool:
    """Whether base steps like the last would take no row further out than a sample's noise.

    They would while λ̄ is still well below λ.
    """
    assert history.gradients is not None
    rows, estimate = history.gradients.rows, history.estimate
    now, bounds = estimate.value[rows], (model.lower[rows], model.upper[rows])
    ahead = now + (constants.SOLVE_EVERY - 1) * (solved.unaided + solved.drift)
    growth = abs(excess(ahead, *bounds)) - abs(excess(now, *bounds))
    return not some(growth > estimate.noise[rows] ** 0.5)


def level_of(history: History, params: Parameters) -> ndarray:
    """J·x. Its change gives the effect of any number of steps, with no copy of where they began."""
    level = np.zeros(len(history.scale))
    if gradients := history.gradients:
        products = []
        for columns, cuts in Layout(params, gradients.support).windows:
            piece = torch.cat([params.local[i][cut].reshape(-1) for i, cut in cuts.items()])
            products.append(times(gradients.matrix[:, columns], piece.to(params.dtype)))
        level[gradients.rows] = moved(params.ranks.sum_shards(total(products)), None)
    return level


def woken(
    history: History, samples: SampleMean | None, params: Parameters
) -> tuple[History, SampleMean | None]:
    """The history, and the rest's pooled samples, as they would read at the current point."""
    rest = history.rest
    if rest is None or not rest.steps:
        return history._replace(rest=None), samples
    change = level_of(history, params) - rest.level + rest.steps * history.estimate.drift
    if samples := samples or rest.samples:
        # They were taken at even intervals, the first of them before any of these steps.
        mean = samples.mean + change * (rest.steps + 1) / (2 * rest.steps)
        samples = samples._replace(mean=mean)
    return history._replace(
        estimate=history.estimate.rested(change, rest.steps), rest=None
    ), samples
