"""`Box`: bounds on each element of some parameters."""

from __future__ import annotations

from collections.abc import Iterable

from torch import Tensor

from .._bounds import Bound
from .base import ParameterSet


class Box(ParameterSet):
    """lower ≤ p ≤ upper for every element of some parameters. Pass it to `add_constraint`.

    Args:
        params: a tensor or an iterable of them.
        lower, upper: numbers, or tensors that broadcast to each parameter. None is no bound.
    """

    kind, is_only_bounds = "box", True

    def __init__(
        self, params: Tensor | Iterable[Tensor], lower: Bound = None, upper: Bound = None
    ) -> None:
        super().__init__(params)
        self.lower, self.upper = lower, upper
