"""A constrained training task, in a form that every method can take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Batch(NamedTuple):
    loss: Tensor
    values: Tensor
    surrogate: Tensor | None = None
    mask: Tensor | None = None
    index: Tensor | None = None


@dataclass
class Problem:
    params: list[Tensor]
    whole: Callable[[], Batch]
    """The objective and every row, on all the data or on many fresh samples."""
    lower: float | None
    upper: float | None
    lr: float
    sample: Callable[[], Batch] | None = None
    smoothing: float = 0.0
    steps: int = 1000
    betas: tuple[float, float] = (0.9, 0.999)
