"""The optimizer's parameters as one numbered list."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ._errors import ArgumentError, ArgumentTypeError, CGMError
from ._torch.private import local
from ._torch.ranks import Ranks, sharding

Group = dict[str, Any]
State = dict[str, Any]
Field = dict[int, Tensor]
"""A vector by parameter number. A parameter with no gradient has no entry."""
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


def tensor_list(owner: str, params: Tensor | Iterable[Tensor]) -> list[Tensor]:
    found = (
        [params] if isinstance(params, Tensor) or not isinstance(params, Iterable) else [*params]
    )
    if not found:
        raise ArgumentError(f"{owner} got no parameters. A generator may have been used up.")
    if not all(isinstance(param, Tensor) for param in found):
        raise ArgumentTypeError(f"{owner} takes a tensor or an iterable of tensors.")
    return found
