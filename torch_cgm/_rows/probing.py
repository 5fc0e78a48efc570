"""Gathers the numbers by which `_estimate.detection` tells sampled rows from exact ones."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._autodiff.gradients import Gradients
from .._core import constants
from .._core.arrays import moved, namespace, some, without_nan
from .._core.devices import Later
from .._core.parameters import Parameters
from .._estimate.detection import Baseline, Comparison, Evidence
from .._routes.history import History
from .._routes.route import RowModel, Solved

Start = Callable[[tuple[int, ...]], Gradients]
"""From some parameters' numbers to where they were before the step."""


def tested(model: RowModel, params: Parameters) -> RowModel:
    """Compare a new measurement with the baseline, whose memory the step then has to itself."""
    history = model.history
    baseline, gradients, value = history.baseline, history.gradients, history.estimate.value
    if not (baseline and gradients and gradients.support == baseline.position.support):
        return model._replace(history=history._replace(baseline=None))
    seen = history.estimate.age == 0
    shares, weights = model.route.binding_combination(history, seen & baseline.is_fresh)
    change = without_nan(value - baseline.value)
    parts = weights * change, weights * baseline.predicted, abs(weights * without_nan(value))
    sums = namespace(value).stack(parts).sum(1)
    norm, start = partial(torch.linalg.vector_norm, dim=1), baseline.position.matrix
    lengths = torch.cat([norm(gradients.matrix), norm(start)])
    # Both ride on the step's next read from the device.
    of_rows = Later(sums if isinstance(sums, Tensor) else torch.from_numpy(sums))
    products = torch.cat([gradients.times_position(params, start[0]), lengths.square()])
    of_gradients = Later(params.ranks.sum_shards(products))
    evidence, shape = history.evidence, history.shape
    slack = history.estimate.slack(model.lower, model.upper)

    def verdict() -> Evidence:
        by_new, squares = np.split(moved(of_gradients.get(), None), [len(shares)])
        actual, by_old, size = of_rows.numbers()
        size += abs(shares) @ np.sqrt(squares[:-1] * squares[-1])
        if not Comparison(actual, by_old, shares @ by_new, size).is_miss:
            return evidence.passed() if size else evidence
        rows = (np.where(moved(seen, None), moved(each, None), np.nan) for each in (slack, change))
        return evidence.missed(*(each.reshape(shape) for each in rows))

    return model._replace(history=history._replace(baseline=None), verdict=verdict)


def concluded(
    history: History, model: RowModel, solved: Solved, position: Callable[[], Gradients]
) -> History:
    """After a step from `position`."""
    evidence = model.verdict() if model.verdict else history.evidence
    if evidence.is_sampled:
        # All of these have followed the noise. So has λ̄, where an equality's ridge would keep that.
        held = history.multipliers.held * (model.lower < model.upper)
        return history._replace(
            smoothing=constants.AUTO_SMOOTHING,
            estimate=history.estimate._replace(drift=0 * held),
            multipliers=history.multipliers._replace(held=held),
            cut=None,
            lag=None,
            evidence=Evidence(),
        )
    before, baseline = model.history.estimate, history.baseline
    if not (baseline or evidence.is_due(history.steps)):
        return history._replace(evidence=evidence)
    change = model.route.change_of_rows(history, solved.reached)
    if baseline:
        baseline = baseline._replace(predicted=baseline.predicted + change)
    elif some(is_fresh := before.age == 0):
        baseline = Baseline(position(), before.value, is_fresh, change)
    return history._replace(evidence=evidence, baseline=baseline)
