"""What an optimizer carries between steps, besides parameter and constraint state."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._base.base import Base
from .._core.parameters import Parameters
from .._core.vectors import Workspace
from .._registry import Registry


class Progress(NamedTuple):
    """Replaced as a whole when a step succeeds."""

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
    unread: Callable[[], dict[str, Any]] | None = None
    """Fields of `progress` that may still be on the device."""

    def settled(self) -> Progress:
        if self.unread:
            self.progress, self.unread = self.progress._replace(**self.unread()), None
        return self.progress

    def workspace_for(self, params: Parameters, indices: list[int]) -> Workspace:
        last = self.workspace and self.workspace.reused(params, indices)
        self.workspace = last or Workspace(params, indices)
        return self.workspace
