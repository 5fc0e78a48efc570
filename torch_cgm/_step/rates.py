"""The rates of one step, which all follow from the learning rates."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.base import momentum_of
from .._core import constants
from .._core.options import Options, check_number
from .._core.parameters import Parameters, lr_of
from .progress import Progress


class Rates(NamedTuple):
    lrs: list[float]
    reference_lr: float
    pace: float
    """The largest lr as a share of the reference."""
    kappa: float
    """The share of an exact row's violation that the step removes."""
    sampled_kappa: float
    momentum: float
    follow: float
    """The share of the way that held multipliers move towards the QP's."""


def rates_for(params: Parameters, options: Options, progress: Progress) -> Rates:
    lrs = [lr_of(group) for group in params.groups]
    if not all(0 <= lr < math.inf for lr in lrs):
        for number, lr in enumerate(lrs):
            check_number(f"lr of group {number}", lr, "[0, inf)")
    lr = max(lrs)
    reference = max(lr, progress.reference_lr)
    pace = lr / reference if lr else 0.0
    if options.alpha is None:
        # A kink's error falls as lr does, so κ must fall more slowly for the violation to vanish.
        # A sampled row's κ feeds its noise into the weights, so that one keeps up with lr.
        kappa, sampled = constants.KAPPA * pace**constants.EXACT_KAPPA_POWER, constants.KAPPA * pace
    else:
        kappa = sampled = options.alpha * lr if options.is_paper else min(options.alpha * lr, 1.0)
    momentum = max(map(momentum_of, params.groups))
    follow = min(constants.FOLLOW_RATE, 1 - momentum)
    return Rates(lrs, reference, pace, kappa, sampled, momentum, follow)
