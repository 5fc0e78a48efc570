"""The method's own per-parameter tensors: averages, the last field, secants and set forces."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from .._parameters import Field, Parameters, working_dtype
from .._settings import Options
from .._torch.private import local
from .base import Base

NAMES = ("average", "previous_field", "set_force")
SECANT_PAIRS = 10
SECANT_NAMES = tuple(
    f"secant_{part}_{age}" for part in ("move", "response") for age in range(SECANT_PAIRS)
)


def extra(base: Base, params: Parameters, index: int, name: str) -> Tensor:
    """This rank's part of a parameter's tensor, which starts at zero, or an average at x."""
    param = params.tensors[index]
    state, dtype = base.extras[param], working_dtype(param.dtype)
    if name not in state:
        start = param.detach() if name == "average" else torch.zeros_like(param)
        state[name] = start.to(dtype, copy=True)
    return local(state[name])


def stored(base: Base, params: Parameters, indices: Iterable[int], name: str) -> Field:
    """The same for those parameters that have one, with nothing created."""
    states = ((index, base.extras.get(params.tensors[index], {})) for index in indices)
    return {index: local(state[name]) for index, state in states if name in state}


def lay_out(
    base: Base,
    params: Parameters,
    indices: Iterable[int],
    options: Options,
    in_sets: set[int],
) -> None:
    names = ["average"] if options.average else []
    names += ["previous_field"] if options.method == "optimistic" else []
    names += SECANT_NAMES if options.adaptive else []
    covered = () if base.has_exact_metric else in_sets
    for index in indices:
        for name in names + ["set_force"] * (index in covered):
            extra(base, params, index, name)


def iterate(base: Base, params: Parameters) -> Field:
    """A copy of the parameters that have an average, or need one."""
    return {
        index: params.local[index].to(working_dtype(params.local[index].dtype), copy=True)
        for index, param in enumerate(params.tensors)
        if params.can_move(index) or base.extras.get(param)
    }


def average_in(base: Base, params: Parameters, point: Field, kind: str, number: int) -> None:
    """Add `point`, which is iterate `number`, to the average."""
    share = min(1.0, (2 if kind == "linear" else 1) / (number + 1))
    known = stored(base, params, point, "average")
    for index, part in point.items():
        extra(base, params, index, "average").lerp_(part, share if index in known else 1.0)
