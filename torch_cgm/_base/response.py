"""A metric for an optimizer that has no diagonal one, or whose rule is unknown.

It is one number for each tensor: the step's size over the gradient's. It need not be exact, since
at rest the correction is zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch

from .._core import constants
from .._core.devices import Later
from .._core.internals.tensors import norms_of
from .._core.parameters import Field
from .._core.vectors import Flat, Piecewise, Workspace
from .metric import StepScale


def measured(
    last_peak: float, gradient: Field, lrs: Sequence[float], work: Workspace
) -> tuple[Piecewise, Callable[[], tuple[StepScale, float]]]:
    """The sizes come with the recent peak of ‖u‖ / lr, which sets an ordinary step's length."""
    params, steps = work.params, work.step.of
    parts = [*steps.values(), *(gradient.get(i, u.new_zeros(1)).to(u) for i, u in steps.items())]
    squares = params.ranks.sum_shards(torch.stack(norms_of(parts)).square()).view(2, -1)
    lr, is_known = max(lrs), (squares > 0).all(0)
    ratios = (squares[0].sqrt() / squares[1].sqrt()).masked_fill_(~is_known, math.inf)
    typical = (ratios.min() / lr).nan_to_num_(1.0, 1.0)
    table = [(lrs[params.group_of[i]], params.can_move(i)) for i in work.step.of]
    rates, movable = torch.tensor(table, dtype=squares.dtype, device="cpu").to(squares.device).T
    gains = torch.where(is_known, ratios, typical * rates) * movable
    later, by_index = Later(torch.stack([squares[0], ratios, gains])), dict(zip(steps, gains))

    def write(piece: Flat) -> None:
        for index, view in piece.of.items():
            view.copy_(by_index[index])

    def sizes() -> tuple[StepScale, float]:
        steps, known, gains = later.get().double().numpy()
        taken = math.sqrt(steps.sum())
        peak = max(constants.LENGTH_MEMORY * last_peak, taken / lr) if lr else last_peak
        stiffness = 1 / gains.max() if gains.max() else 0.0
        if known.min() < math.inf:
            stiffness = (steps / known).sum() / taken**2
        ordinary = peak * lr if peak else None
        return StepScale(taken, ordinary, float(stiffness), float(gains.max())), peak

    return Piecewise(work.pieces, write), sizes
