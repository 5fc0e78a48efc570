"""What a kind of set defines: a `ParameterSet` for the user, and a `Limit` for the solver."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .._bounds import Bound
from .._parameters import tensor_list
from .._torch import fsdp
from .._vectors import Runs, put, take


class Block(NamedTuple):
    """Some of a set's parameters at the start of a step, as `ParameterSet.blocks` shapes them."""

    runs: Runs
    here: Tensor
    floor: Tensor
    ceiling: Tensor
    """What the set's `lower` and `upper` allow of the step."""
    kappa: float
    """The share of the way back that a point outside the set must go."""
    is_paper: bool
    """Whether only violated rows count. Otherwise satisfied ones can be reached and not crossed."""
    eps: float
    """The parameters' rounding error."""


@dataclass
class Limit:
    """A convex set of steps Δ on some `runs` of a flat vector. As it stands, floor ≤ Δ ≤ ceiling.

    Its methods get tensors of its `shape`, which may be in float64. A row that spans several
    coordinates, such as a sum, runs along axis 1.
    """

    runs: Runs
    shape: tuple[int, ...]
    floor: Tensor
    ceiling: Tensor
    shift: Tensor | None = field(default=None, kw_only=True)
    """For rows that span several coordinates, their negated multipliers at the last `nearest`."""

    def nearest(self, target: Tensor, metric: Tensor) -> Tensor:
        """The allowed step z with the least Σ (z − target)² / metric. A zero pins its entry."""
        return target.clamp(self.floor.to(target), self.ceiling.to(target))

    def is_free(self, step: Tensor) -> Tensor:
        """Which coordinates of an allowed step rest on no bound of their own."""
        return (step > self.floor) & (step < self.ceiling)

    def normals(self, step: Tensor) -> Tensor | None:
        """Of the rows that span several coordinates and bind."""
        return None

    def errors(self, here: Tensor) -> Tensor | None:
        """By how much a point violates those rows."""
        return None

    def part(self, flat: Tensor) -> Tensor:
        return take(flat, self.runs).view(self.shape)

    def project_(self, step: Tensor, metric: Tensor) -> None:
        put(step, self.runs, self.nearest(self.part(step), self.part(metric)))

    def tensors(self) -> dict[str, Tensor]:
        """Those that must go along when the solver works on another device."""
        return {n: v for n, v in vars(self).items() if isinstance(v, torch.Tensor) and n != "shift"}


class ParameterSet:
    """What the user passes to `add_constraint`. Pickles find a subclass by its `kind`."""

    kind: str
    arguments: tuple[str, ...] = ()
    """The attributes that define it beside its parameters and bounds. Checkpoints hold them."""
    lower: Bound = None
    upper: Bound = None
    """On each entry."""
    is_only_bounds = False
    """Whether those are all there is to it. They can then be assigned, and any metric will do."""

    def __init__(self, params: Tensor | Iterable[Tensor]) -> None:
        self.params = tensor_list(type(self).__name__, params)
        fsdp.refuse_if_flattened(self.params[0])

    def blocks(self, shapes: Sequence[torch.Size]) -> list[tuple[slice, tuple[int, ...]]]:
        """Which of its parameters make up each `Limit`, and in what shape."""
        return [(slice(None), (1, sum(shape.numel() for shape in shapes), 1))]

    def spans(self, axis: int, dimensions: int) -> bool:
        """Whether a row runs along this axis of a parameter, which must then not be sharded."""
        return not self.is_only_bounds

    def limit(self, block: Block) -> Limit:
        return Limit(block.runs, block.here.shape, block.floor, block.ceiling)
