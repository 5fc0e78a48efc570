"""The optimizer's parameters as one numbered list, and flat vectors over part of it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from .distributed import Ranks, sharding
from .errors import ArgumentError, ArgumentTypeError, CGMError
from .internals.tensors import add_all_, copy_all_, local

Group = dict[str, Any]
State = dict[str, Any]
Field = dict[int, Tensor]
"""A vector by parameter number. A parameter with no gradient has no entry."""
Runs = Sequence[tuple[int, int]]
"""Ascending half-open ranges of a flat vector."""
_SMALL_WIDTH = 2**16
_WIDE = {torch.float64, torch.complex128}


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision cannot hold squared gradients or Adam's eps."""
    if dtype in _WIDE:
        return dtype
    return torch.complex64 if dtype.is_complex else torch.float32


def size_of(param: Tensor) -> int:
    """Its number of real coordinates, over all shards."""
    return param.numel() * (1 + param.is_complex())


def _unlinked(param: Tensor) -> Tensor:
    """A view that autograd follows could not be changed in place."""
    return param.detach() if param.is_complex() else param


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
        dtypes = {param.dtype for param in self.tensors}
        is_plain = not (self.ranks.sharded or any(dtype.is_complex for dtype in dtypes))
        self.local = self.tensors if is_plain else [local(_unlinked(p)) for p in self.tensors]
        """What this rank holds of each, as real numbers."""
        self.device = self.tensors[0].device
        self.dtype = torch.float64 if dtypes & _WIDE else torch.float32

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
            if self.ranks.sharded and self.tensors[index].is_complex():
                raise CGMError(
                    f"The constrained {self.describe(index)} is complex and sharded. Store it as "
                    "a real tensor, and call torch.view_as_complex in the forward pass."
                )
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
        self.layout = layout
        self.all = torch.empty(layout.width, dtype=params.dtype, device=params.device)
        self.of = layout.views(self.all)

    def add_(self, parts: Field) -> None:
        """Add the parts that it covers."""
        if present := [index for index in self.of if index in parts]:
            add_all_([self.of[index] for index in present], [parts[index] for index in present])


class Workspace:
    """The two flat vectors of one step, over the parameters that constraints touch.

    Large ones take memory only while they are in use, and small ones are reused.
    """

    def __init__(self, params: Parameters, indices: Sequence[int]) -> None:
        params.check_together(indices)
        self.layout = Layout(params, indices)
        self.params, self.parameters = params, [params.local[index] for index in indices]

    def reused(self, params: Parameters, indices: Sequence[int]) -> Workspace | None:
        """For another step, if it fits."""
        parameters = [params.local[index] for index in indices]
        if (indices, params.dtype, params.device, [p.shape for p in parameters]) != (
            self.layout.indices,
            self.params.dtype,
            self.params.device,
            self.layout.shapes,
        ):
            return None
        self.params, self.parameters = params, parameters
        return self

    def release(self, *names: str) -> None:
        for name in names if self.layout.width > _SMALL_WIDTH else ():
            vars(self).pop(name, None)

    @cached_property
    def step(self) -> Flat:
        """The base optimizer's step u, and then Δ."""
        return Flat(self.layout, self.params)

    @cached_property
    def scratch(self) -> Flat:
        """In turn the held force, the base optimizer's gradient, the metric and the correction."""
        return Flat(self.layout, self.params)

    def read(self, out: Flat) -> Flat:
        """Copy the parameters to a vector."""
        copy_all_(list(out.of.values()), self.parameters)
        return out

    def place(self, position: Tensor) -> None:
        copy_all_(self.parameters, list(self.layout.views(position).values()))
        # Inside one autocast region the next forward pass would reuse casts of the old weights.
        torch.clear_autocast_cache()


def tensor_list(owner: str, params: Tensor | Iterable[Tensor]) -> list[Tensor]:
    found = (
        [params] if isinstance(params, Tensor) or not isinstance(params, Iterable) else [*params]
    )
    if not found:
        raise ArgumentError(f"{owner} got no parameters. A generator may have been used up.")
    if not all(isinstance(param, Tensor) for param in found):
        raise ArgumentTypeError(f"{owner} takes a tensor or an iterable of tensors.")
    return found
