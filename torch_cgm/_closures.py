"""The paper's two optional constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ._errors import ArgumentError
from ._parameters import tensor_list
from ._settings import check_number

Closure = Callable[[], Tensor]


def ball(params: Tensor | Iterable[Tensor], radius: float) -> Closure:
    """The closure ‖x‖² − radius², the auxiliary constraint that the theorems assume."""
    return Ball(tensor_list("ball", params), check_number("radius", radius, "(0, inf)"))


def smooth_max(*closures: Closure, sharpness: float = 1.0) -> Closure:
    """Merge the rows g ≤ 0 of some closures into the one row log Σ exp(sharpness·g) / sharpness.

    It exceeds the largest of m rows by at most log(m) / sharpness, so it errs on the safe side.
    """
    if not closures or not all(map(callable, closures)):
        raise ArgumentError("smooth_max takes one or more closures.")
    return SmoothMax(closures, check_number("sharpness", sharpness, "(0, inf)"))


@dataclass(eq=False)
class Ball:
    params: list[Tensor]
    radius: float

    def __call__(self) -> Tensor:
        parts = (torch.view_as_real(p) if p.is_complex() else p for p in self.params)
        return torch.stack([part.square().sum() for part in parts]).sum() - self.radius**2

    def __reduce__(self) -> tuple[Any, ...]:
        return ball, (self.params, self.radius)


@dataclass(eq=False)
class SmoothMax:
    closures: tuple[Closure, ...]
    sharpness: float

    def __call__(self) -> Tensor:
        rows = torch.cat([closure().reshape(-1) for closure in self.closures])
        return (self.sharpness * rows).logsumexp(0) / self.sharpness

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(smooth_max, sharpness=self.sharpness), self.closures
