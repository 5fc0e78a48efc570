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


def rest_length(history: History, model: RowModel, solved: Solved | None) -> int:
    """How many steps the rows can sit out after this one."""
    smoothing, estimate = history.smoothing, history.estimate
    span = 1 / (1 - smoothing)
    # An equality's multiplier moves only a little at each QP, so it needs all of them.
    if history.steps < span or some(model.lower == model.upper):
        return 0
    # A filter that sees more than noise shortens its memory, and the rest with it. Among many rows
    # one always does so a little, by chance.
    memory = estimate.memory(smoothing)[model.active].min(initial=smoothing)
    period = min(round(span), constants.SOLVE_EVERY) * ((1 - smoothing) / (1 - memory))
    longest = max(int(period) - 1, 0)
    return _steps_within_noise(history, model, solved, longest) if solved else longest


def _steps_within_noise(history: History, model: RowModel, solved: Solved, most: int) -> int:
    """How many base steps like the last would take no row further out than a sample's noise.

    They are few while λ̄ is still well below λ.
    """
    assert history.gradients is not None
    rows, estimate = history.gradients.rows, history.estimate
    path = estimate.value[rows] + np.outer(range(most + 1), solved.unaided + solved.drift)
    distances = abs(excess(path, model.lower[rows], model.upper[rows]))
    is_near = distances[1:] - distances[0] <= estimate.noise[rows] ** 0.5
    return int(np.count_nonzero(is_near.all(1)))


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
