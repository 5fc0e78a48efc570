"""How to read the metric of each optimizer whose step is a diagonal matrix times a gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._parameters import Group, State


class Diagonal(NamedTuple):
    """One parameter's metric, size / (√(square / correction) + eps)."""

    size: float
    square: Tensor | None
    eps: float
    correction: float = 1.0


ReadDiagonal = Callable[[Tensor, State, Group, float], Diagonal]
"""From a parameter, its state after the step (or none, if it has not stepped), its group and lr."""


def adam(param: Tensor, state: State, group: Group, lr: float) -> Diagonal:
    square = state.get("max_exp_avg_sq" if group.get("amsgrad") else "exp_avg_sq")
    correction = 1 - float(group["betas"][1]) ** float(state.get("step") or math.inf)
    return Diagonal(lr, square, group["eps"], correction)


def adamax(param: Tensor, state: State, group: Group, lr: float) -> Diagonal:
    # Its running maximum has eps inside.
    root = state.get("exp_inf")
    return Diagonal(lr, None if root is None else (root - group["eps"]).square(), group["eps"])


def adagrad(param: Tensor, state: State, group: Group, lr: float) -> Diagonal:
    steps = max(float(state.get("step", 1)), 1)
    return Diagonal(lr / (1 + (steps - 1) * group["lr_decay"]), state.get("sum"), group["eps"])


def rmsprop(param: Tensor, state: State, group: Group, lr: float) -> Diagonal:
    square = state.get("square_avg")
    if square is not None and group["centered"]:
        square = (square - state["grad_avg"].square()).clamp_(min=0)
    return Diagonal(lr / (1 - group["momentum"]), square, group["eps"])


def adafactor(param: Tensor, state: State, group: Group, lr: float) -> Diagonal:
    floor, least_size = group["eps"]
    floor = torch.finfo(param.dtype).eps if floor is None else floor
    square = state.get("variance")
    if (rows := state.get("row_var")) is not None:
        square = rows @ state["col_var"] / rows.mean(dim=-2, keepdim=True).clamp(min=floor)
    size = max(least_size, float(param.norm()) / math.sqrt(max(param.numel(), 1)))
    return Diagonal(size * min(lr, max(float(state.get("step", 1)), 1) ** -0.5), square, floor)


DIAGONALS: dict[str, ReadDiagonal] = {
    **{f"torch.{name}": adam for name in ("Adam", "AdamW", "NAdam", "RAdam", "SparseAdam")},
    "torch.Adamax": adamax,
    "torch.Adagrad": adagrad,
    "torch.RMSprop": rmsprop,
    "torch.Adafactor": adafactor,
}
"""By the top-level package and the name of the class, or of one that it derives from."""
