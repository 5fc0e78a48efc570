"""The paper's optional pieces: two constraints, and the settings of its three theorems."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from ._constraints.sets import tensor_list
from ._errors import ArgumentError
from ._options import check_integer, check_number


def ball(params: Tensor | Iterable[Tensor], radius: float) -> Callable[[], Tensor]:
    """The closure ‖x‖² − radius², the auxiliary constraint that the theorems assume."""
    return partial(_ball, tensor_list("ball", params), _positive("radius", radius))


def smooth_max(*closures: Callable[[], Tensor], sharpness: float = 1.0) -> Callable[[], Tensor]:
    """Merge the rows g ≤ 0 of some closures into the one row log Σ exp(sharpness·g) / sharpness.

    It exceeds the largest of m rows by at most log(m) / sharpness, so it errs on the safe side.
    """
    if not closures or not all(map(callable, closures)):
        raise ArgumentError("smooth_max takes one or more closures.")
    return partial(_smooth_max, closures, _positive("sharpness", sharpness))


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
        """lr / (t + 1) where the theorem's step size decays, and a constant lr elsewhere."""
        return LambdaLR(optimizer, _harmonic if self.decays else _constant)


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


def _ball(params: list[Tensor], radius: float) -> Tensor:
    return torch.stack([param.square().sum() for param in params]).sum() - radius**2


def _smooth_max(closures: tuple[Callable[[], Tensor], ...], sharpness: float) -> Tensor:
    rows = torch.cat([closure().reshape(-1) for closure in closures])
    return (sharpness * rows).logsumexp(0) / sharpness


def _harmonic(step: int) -> float:
    return 1 / (step + 1)


def _constant(step: int) -> float:
    return 1.0
