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
    modes: int | None = None
    """For a GAN, how many of the data's modes its samples cover."""


@dataclass
class Problem:
    params: list[Tensor]
    whole: Callable[[], Batch]
    """The objective and every row, on all the data or on many fresh samples."""
    lower: float | None
    upper: float | None
    lr: float
    sample: Callable[[], Batch] | None = None
    steps: int = 1000
    betas: tuple[float, float] = (0.9, 0.999)
    decays: bool = True
    """If not, lr is constant, and the run is scored by the mean of its last quarter."""
    momentum: float | None = None
    """If given, every method steps by SGD in place of Adam."""
