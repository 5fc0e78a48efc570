"""A metric for an optimizer that has no diagonal one, or whose rule is unknown.

It is one number for each tensor: the step's size over the gradient's. It need not be exact, since
at rest the correction is zero.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from .._core import constants
from .._core.parameters import Parameters, Workspace
from .metric import StepScale, write_scalars


def write_measured(
    last_peak: float, params: Parameters, lrs: Sequence[float], work: Workspace
) -> tuple[StepScale, float]:
    """Also gives the recent peak of ‖u‖ / lr, which sets the length of an ordinary step."""
    parts = [*work.step.of.values(), *work.gradient.of.values()]
    squares = params.ranks.sum_shards(torch.stack(torch._foreach_norm(parts)).square())
    steps, gradients = (dict(zip(work.step.of, row)) for row in squares.view(2, -1).tolist())
    known = {i: math.sqrt(steps[i] / gradients[i]) for i in steps if steps[i] and gradients[i]}
    lr, taken = max(lrs), math.sqrt(sum(steps.values()))
    typical = min(known.values()) / lr if known and lr else 1.0
    gains = {i: known.get(i, typical * lrs[params.group_of[i]]) for i in steps}
    largest = write_scalars(gains, params, work)
    peak = max(constants.FIELD_MEMORY * last_peak, taken / lr) if lr else last_peak
    stiffness = 1 / largest if largest else 0.0
    if known:
        stiffness = sum(steps[index] / gain for index, gain in known.items()) / taken**2
    return StepScale(taken, peak * lr if peak else None, stiffness), peak
