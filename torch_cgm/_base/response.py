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

Responses = dict[int, tuple[float, float, float]]
"""By parameter: the mean of ‖u / lr‖², the mean of the gradient's, and the peak of the first."""


def write_measured(
    last: Responses, params: Parameters, lrs: Sequence[float], work: Workspace
) -> tuple[StepScale, Responses]:
    parts = [*work.step.of.values(), *work.gradient.of.values()]
    squares = params.ranks.sum_shards(torch.stack(torch._foreach_norm(parts)).square())
    steps, gradients = squares.view(2, -1).tolist()
    rates = {index: lrs[params.group_of[index]] for index in work.step.of}
    now, memory = dict(last), constants.RESPONSE_MEMORY
    for (index, lr), step, gradient in zip(rates.items(), steps, gradients):
        if lr and step and gradient:
            moved, pushed, peak = last.get(index, (0.0, 0.0, 0.0))
            peak = max(constants.FIELD_MEMORY * peak, step / lr**2)
            now[index] = memory * moved + step / lr**2, memory * pushed + gradient, peak
    known = {i: math.sqrt(now[i][0] / now[i][1]) for i in rates if i in now}
    typical = min(known.values(), default=1.0)
    gains = {index: lr * known.get(index, typical) for index, lr in rates.items()}
    write_scalars(gains, params, work)
    lengths = {i: now[i][2] * rates[i] ** 2 for i in known if rates[i]}
    if not (length := sum(lengths.values())):
        largest = max(gains.values())
        return StepScale(math.sqrt(sum(steps)), None, 1 / largest if largest else 0.0), now
    stiffness = sum(square / gains[index] for index, square in lengths.items()) / length
    return StepScale(math.sqrt(sum(steps)), math.sqrt(length), stiffness), now
