"""The settings of the paper's three theorems."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch.optim.lr_scheduler import LambdaLR

from .._errors import ArgumentError
from .._settings import check_integer, check_number


@dataclass(frozen=True)
class TheoremSettings:
    """Use as `CGM(params, **settings.kwargs)`, and step `settings.scheduler(optimizer)` too."""

    lr: float
    alpha: float
    average: str | None
    decays: bool = False

    @property
    def kwargs(self) -> dict[str, Any]:
        return {
            "lr": self.lr,
            "alpha": self.alpha,
            "average": self.average,
            "active_set": "violated",
        }

    def scheduler(self, optimizer: torch.optim.Optimizer) -> LambdaLR:
        return LambdaLR(optimizer, self.lr_factor)

    def lr_factor(self, step: int) -> float:
        """1 / (t + 1) where the theorem's step size decays, and 1 elsewhere."""
        return 1 / (step + 1) if self.decays else 1.0


def monotone_settings(*, radius: float, field_bound: float, steps: int) -> TheoremSettings:
    """Theorem 1: a monotone field no longer than `field_bound`, on a set within `radius` of 0."""
    radius, field_bound = _positive("radius", radius), _positive("field_bound", field_bound)
    lr = radius / (5 * field_bound * math.sqrt(2 * check_integer("steps", steps, 1)))
    return TheoremSettings(lr, field_bound / radius, "uniform")


def strongly_monotone_settings(*, mu: float, gamma: float = 2.0) -> TheoremSettings:
    """Theorem 2: a `mu`-strongly monotone field. A larger `gamma` favours feasibility."""
    mu, gamma = _positive("mu", mu), check_number("gamma", gamma, "(1, inf)")
    return TheoremSettings(1 / mu, mu * (gamma - 1) / (gamma + 1), "linear", decays=True)


def strongly_convex_settings(
    *, mu: float, steps: int, smoothness: float | None = None
) -> TheoremSettings:
    """Theorem 3: minimising a `mu`-strongly convex function. The output is the last iterate."""
    mu, steps = _positive("mu", mu), check_integer("steps", steps, 2)
    condition = 3.0 if smoothness is None else max(3.0, _positive("smoothness", smoothness) / mu)
    if steps < condition * math.log(steps):
        raise ArgumentError(
            f"Theorem 3 needs steps >= {condition:.3g} log(steps), which steps={steps} is not."
        )
    return TheoremSettings(math.log(steps) / (mu * steps), mu, None)


def _positive(name: str, value: float) -> float:
    return check_number(name, value, "(0, inf)")
