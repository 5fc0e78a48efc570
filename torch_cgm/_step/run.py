"""What an optimizer carries between steps, besides parameter and constraint state."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from .. import _constants as constants
from .._base.base import Base, momentum_of
from .._constraints.registry import Registry
from .._parameters import Parameters, lr_of
from .._rows.records import Rates
from .._settings import check_number
from .._vectors import Workspace


@dataclass
class Progress:
    """It changes only when a step succeeds."""

    reference_lr: float = 0.0
    """The highest lr that a step has used."""
    steps: int = 0
    kappa: float | None = None
    span: float = 0.0
    """The constrained parameters' length when a row was first active, and at least 1."""
    field_peak: float = 0.0
    """The recent peak of the field's length."""
    last_length: float = 0.0
    """The length of the last step, over the constrained parameters."""
    stationarity: float = math.inf
    active_rows: int = 0
    backward_passes: int = 0
    rough_steps: int = 0
    """How many steps no solver has answered."""
    leap: float = 0.0
    """With `adaptive`, the longest leap to try next."""
    leaps: int = 0
    """With `adaptive`, how many leaps have raised the residual."""


@dataclass
class Run:
    """One object, so that wrappers of the optimizer share it."""

    registry: Registry
    base: Base
    progress: Progress
    workspace: Workspace | None = None
    averaging: bool = False
    scaler_has_asked: bool = False
    has_told_of_daqp: bool = False
    unread: Callable[[], tuple[float, float]] | None = None
    """The stationarity and the last length, which may still be on the device."""

    def settled(self) -> Progress:
        if self.unread:
            self.progress.stationarity, self.progress.last_length = self.unread()
            self.unread = None
        return self.progress

    def rates(self, params: Parameters) -> Rates:
        options, lrs = self.registry.options, [lr_of(group) for group in params.groups]
        for number, lr in enumerate(lrs):
            if not 0 <= lr < math.inf:
                check_number(f"lr of group {number}", lr, "[0, inf)")
        reference = max(lr := max(lrs), self.progress.reference_lr)
        pace = lr / reference if lr else 0.0
        if options.alpha is None:
            # A kink's error falls as lr does, so κ must fall more slowly for it to vanish. A
            # sampled row's κ feeds its noise into the weights, so that one keeps up with lr.
            kappa = constants.KAPPA * pace**constants.EXACT_KAPPA_POWER
            sampled = constants.KAPPA * pace
        else:
            kappa = sampled = min(options.alpha * lr, math.inf if options.is_paper else 1.0)
        momentum = max(map(momentum_of, params.groups))
        follow = min(constants.FOLLOW_RATE, 1 - momentum)
        return Rates(lrs, reference, pace, kappa, sampled, momentum, follow)
