"""Between two QPs a smoothed constraint may rest: its terms carry λ̄, and its samples are pooled."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from .._core import constants
from .._core.arrays import Array, excess, moved, without_nan
from .._core.parameters import Parameters
from .._measure.samples import SampleMean
from .._routes.history import History
from .._routes.pending import Pending
from .._routes.route import Route, RowModel, Solved


def rest_length(history: History, model: RowModel, solved: Solved | None) -> int:
    """How many steps the rows can sit out after this one."""
    smoothing, estimate = history.smoothing, history.estimate
    span = 1 / (1 - smoothing)
    if history.steps < span:
        return 0
    # A filter that sees more than noise shortens its memory, and the rest with it. Among many rows
    # one always does so a little, by chance.
    lost = estimate.lost_memory(smoothing) * model.active
    span_share = 1 / (1 + span * float(lost.max())) if len(lost) else 1.0
    period = min(round(span), constants.SOLVE_EVERY) * span_share
    if solved:
        period = min(period, _steps_within_reach(solved))
    longest = max(int(period) - 1, 0)
    return _steps_within_noise(history, model, solved, longest) if solved and longest else longest


def _steps_within_reach(solved: Solved) -> float:
    """How many corrections like the last make an ordinary step. One QP is to make them all."""
    correction = float(np.linalg.norm((solved.multipliers - solved.held) @ solved.factor))
    return solved.ordinary / correction if correction else math.inf


def _steps_within_noise(history: History, model: RowModel, solved: Solved, most: int) -> int:
    """How many base steps like the last would take no row further out than a sample's noise.

    They are few while λ̄ is still well below λ.
    """
    estimate = history.estimate
    change = model.route.change_of_rows(history, solved.unaided + solved.drift)
    path = estimate.value + moved(np.arange(most + 1.0), history.place)[:, None] * change
    distances = abs(excess(path, model.lower, model.upper))
    is_far = distances[1:] - distances[0] > estimate.noise**0.5
    return most - int(is_far.any(1).sum())


def level_of(history: History, params: Parameters) -> ndarray:
    """J·x. Its change gives the effect of any number of steps, with no copy of where they began."""
    if not (gradients := history.gradients):
        return np.zeros(0)
    return moved(params.ranks.sum_shards(gradients.times_position(params)), None)


def woken(
    history: History, route: Route, samples: SampleMean | None, params: Parameters
) -> tuple[History, SampleMean | None]:
    """The history, and the rest's pooled samples, as they would read at the current point."""
    rest = history.rest
    if rest is None or not rest.steps:
        return history._replace(rest=None), samples
    change = rest.steps * history.estimate.drift
    if history.gradients:
        change = change + route.change_of_rows(history, level_of(history, params) - rest.level)
    if samples := samples or rest.samples:
        # They were taken at even intervals, the first of them before any of these steps.
        mean = samples.mean + change * (rest.steps + 1) / (2 * rest.steps)
        samples = samples._replace(mean=mean)
    return history._replace(
        estimate=history.estimate.rested(change, rest.steps), rest=None
    ), samples


def strayed(last: History | None, pending: Pending | None) -> Array:
    """What `woken` has added to each row, or None if no step was sat out."""
    if not (pending and last and last.rest and last.rest.steps):
        return None
    if (awake := pending.history).shape != last.shape:
        return None
    return without_nan(awake.estimate.value - moved(last.estimate.value, awake.place))
