"""What an optimizer carries between steps, besides parameter and constraint state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ._options import Options
from ._parameters import Group, Workspace
from ._restraint import Restraint

DEFAULT_KAPPA = 0.3


class KeptGram(NamedTuple):
    """J P Jᵀ of stored rows, which `refresh` reuses until one of them is renewed."""

    owners: tuple[str, ...]
    stiffness: float
    entries: tuple[float, ...]

    def scaled_for(self, owners: tuple[str, ...], stiffness: float) -> ndarray | None:
        """The matrix in today's metric, unless that has changed by more than a small factor."""
        if owners != self.owners or not abs(stiffness - self.stiffness) < 0.1 * stiffness:
            return None
        gram = np.array(self.entries) * (self.stiffness / stiffness)
        return gram.reshape(math.isqrt(len(gram)), -1)


class Progress(NamedTuple):
    """Replaced as a whole when a step succeeds."""

    reference_lr: float
    """The starting lr, or the highest that a schedule has reached since."""
    steps: int = 0
    kappa: float | None = None
    restraint: Restraint = Restraint()
    stationarity: float = math.inf
    active_rows: int = 0
    leap: float = 0.0
    """With `adaptive`, the longest leap to try next."""
    leaps: int = 0
    """With `adaptive`, how many leaps have raised the residual."""
    gram: KeptGram | None = None

    def save(self) -> dict[str, Any]:
        gram = self.gram and self.gram._asdict()
        return self._asdict() | {"restraint": self.restraint._asdict(), "gram": gram}

    @classmethod
    def load(cls, saved: dict[str, Any]) -> Progress:
        gram = saved["gram"] and KeptGram(**saved["gram"])
        return cls(**saved)._replace(restraint=Restraint(**saved["restraint"]), gram=gram)

    def reference_for(self, groups: Sequence[Group], lr: float) -> float:
        # OneCycleLR and CyclicLR ignore the lr that the optimizer was built with.
        if self.steps == 0 and all("initial_lr" in group for group in groups):
            return max(lr, *(float(group["initial_lr"]) for group in groups))
        return max(lr, self.reference_lr)


@dataclass
class Memory:
    """One object, so that wrappers of the optimizer share it."""

    progress: Progress
    workspace: Workspace | None = None
    averaging: bool = False


def choose_kappa(options: Options, lr: float, pace: float) -> float:
    """κ = α·lr, the share of a violation that a step removes.

    α stays fixed while lr decays. A constant κ would keep feeding noise into the weights.
    """
    if options.alpha is None:
        return DEFAULT_KAPPA * pace
    return options.alpha * lr if options.is_paper else min(options.alpha * lr, 1.0)
