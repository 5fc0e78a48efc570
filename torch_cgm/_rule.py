"""What a base optimizer must provide to be constrained."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ._distributed import Ranks
from ._parameters import Group, Workspace


class Batch(NamedTuple):
    """Parameters of one group that have taken the same number of steps."""

    group: Group
    lr: float
    number: int
    """Which step this is for them, from 1."""
    indices: list[int]
    params: list[Tensor]
    field: list[Tensor]
    moments: list[list[Tensor]]


class Stride(NamedTuple):
    """An ordinary step's Euclidean length, and the typical size of 1/P."""

    length: float | None
    """None where steps have no natural length."""
    stiffness: float


class Rule(ABC):
    uses_residual: bool
    """Whether `accumulate` reads its `residual`."""

    @abstractmethod
    def check(self, group: Group) -> None:
        """Raise if a group's hyperparameters are unusable."""

    @abstractmethod
    def moment_names(self, group: Group) -> tuple[str, ...]: ...

    @abstractmethod
    def momentum(self, group: Group) -> float:
        """The memory of the field's running mean."""

    def coupled_decay(self, group: Group) -> float:
        """Weight decay that is part of the field."""
        return 0.0

    @abstractmethod
    def accumulate(self, batch: Batch, residual: list[Tensor]) -> None:
        """Advance the moments in place. `residual` is the field plus some of the rows' force."""

    @abstractmethod
    def descend(self, batch: Batch) -> None:
        """Take the unconstrained step, from moments already advanced."""

    @abstractmethod
    def preview(self, batches: list[Batch], work: Workspace, ranks: Ranks) -> Stride:
        """Write the step `descend` would take, and its metric, without changing any state."""


def like(tensors: list[Tensor], models: list[Tensor]) -> list[Tensor]:
    """Each tensor in its model's dtype, which differs when parameters mix precisions."""
    return [t if t.dtype == model.dtype else t.to(model.dtype) for t, model in zip(tensors, models)]
