"""The optimizer's parameters as one numbered list, and flat vectors over part of it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from .distributed import Ranks, sharding
from .errors import CGMError
from .internals.tensors import copy_all_, local

Group = dict[str, Any]
State = dict[str, Any]
Field = dict[int, Tensor]
"""A vector by parameter number. A parameter with no gradient has no entry."""
Runs = Sequence[tuple[int, int]]
"""Ascending half-open ranges of a flat vector."""


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision cannot hold squared gradients or Adam's eps."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def lr_of(group: Group) -> float:
    """An optimizer that sets its own step size counts as having a constant lr of 1."""
    return 1.0 if group.get("lr") is None else float(group["lr"])


class Parameters:
    """A snapshot, taken anew for each use because trainers swap and add parameters."""

    def __init__(self, groups: Sequence[Group], process_group: Any, distributed: bool) -> None:
        self.groups = groups
        self.tensors: list[Tensor] = [param for group in groups for param in group["params"]]
        self.group_of = [number for number, group in enumerate(groups) for _ in group["params"]]
        self.ranks = Ranks(self.tensors, process_group, distributed)
        self.local = [local(p) for p in self.tensors] if self.ranks.sharded else self.tensors
        self.device = self.tensors[0].device
        is_wide = torch.float64 in [param.dtype for param in self.tensors]
        self.dtype = torch.float64 if is_wide else torch.float32

    @cached_property
    def index_of(self) -> dict[int, int]:
        return {id(param): index for index, param in enumerate(self.tensors)}

    def can_move(self, index: int) -> bool:
        return self.tensors[index].requires_grad or self.tensors[index].grad is not None

    def describe(self, index: int) -> str:
        number = self.group_of[index]
        place = index - self.group_of.index(number)
        names = self.groups[number].get("param_names")
        return f"parameter {names[place]!r}" if names else f"parameter {place} of group {number}"

    def check_together(self, indices: Iterable[int]) -> None:
        """Constrained parameters go into one flat vector, so they must live in one place."""
        home = self.device, sharding(self.tensors[0])
        for index in indices:
            if (self.tensors[index].device, sharding(self.tensors[index])) != home:
                raise CGMError(
                    f"The constrained {self.describe(index)} is not on the same device, or not "
                    f"sharded over the same ranks, as {self.describe(0)}. Give each device or "
                    "sharding its own optimizer, or apply fully_shard to the whole model."
                )


class Layout:
    """Where each of some parameters lies in a flat vector."""

    def __init__(self, params: Parameters, indices: Sequence[int]) -> None:
        self.indices, self._all = indices, tuple(indices)
        self.shapes = [params.local[index].shape for index in indices]
        self.sizes = [shape.numel() for shape in self.shapes]
        self.width = sum(self.sizes)
        edges = [0, *accumulate(self.sizes)]
        self.spans = dict(zip(indices, zip(edges, edges[1:])))

    def views(self, flat: Tensor) -> dict[int, Tensor]:
        parts = flat.split(self.sizes)
        return {i: part.view(shape) for i, part, shape in zip(self.indices, parts, self.shapes)}

    def runs(self, indices: Iterable[int]) -> Runs:
        """The ranges these parameters occupy, with neighbours joined."""
        if indices == self._all:
            return [(0, self.width)]
        runs: list[tuple[int, int]] = []
        for index in indices:
            start, stop = self.spans[index]
            if runs and runs[-1][1] == start:
                start = runs.pop()[0]
            runs.append((start, stop))
        return runs


class Flat:
    """A vector over a layout, with a view for each parameter."""

    def __init__(self, layout: Layout, params: Parameters) -> None:
        self.all = torch.empty(layout.width, dtype=params.dtype, device=params.device)
        self.of = layout.views(self.all)

    def fill_(self, parts: Field) -> None:
        """Copy in the parts that it covers, and zero the rest."""
        present = [i for i in self.of if i in parts and not parts[i].is_sparse]
        if len(present) < len(self.of):
            self.all.zero_()
            for index in self.of.keys() & parts.keys() - set(present):
                self.of[index].add_(parts[index])
        copy_all_([self.of[index] for index in present], [parts[index] for index in present])


class Workspace:
    """The flat vectors of a step, over the parameters that constraints touch. They are reused."""

    def __init__(self, params: Parameters, indices: Sequence[int]) -> None:
        params.check_together(indices)
        self.layout = Layout(params, indices)
        self.gradient, self.step, self.metric, self.force = (
            Flat(self.layout, params) for _ in range(4)
        )
        self._position: Flat | None = None

    def fits(self, params: Parameters, indices: Sequence[int]) -> bool:
        return (
            indices == self.layout.indices
            and (self.step.all.dtype, self.step.all.device) == (params.dtype, params.device)
            and self.layout.shapes == [params.local[index].shape for index in indices]
        )

    def read_position(self, params: Parameters) -> Flat:
        """A copy of the parameters, in memory that the next call reuses."""
        self._position = self._position or Flat(self.layout, params)
        copy_all_(list(self._position.of.values()), self.parameters(params))
        return self._position

    def parameters(self, params: Parameters) -> list[Tensor]:
        return [params.local[index] for index in self.layout.indices]

    def place(self, params: Parameters, position: Tensor) -> None:
        copy_all_(self.parameters(params), list(self.layout.views(position).values()))
        # Inside one autocast region the next forward pass would reuse casts of the old weights.
        torch.clear_autocast_cache()
