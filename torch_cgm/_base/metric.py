"""The metric P: the diagonal matrix by which an optimizer turns a steady gradient into a step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.distributed import local
from .._core.parameters import Group, Parameters, State, Workspace, copy_all_


class StepScale(NamedTuple):
    """Euclidean sizes that go with a base step."""

    taken: float
    """The length of u."""
    ordinary: float | None
    """The length of an ordinary step, or None where steps have no natural length."""
    stiffness: float
    """The typical size of 1/P."""


class Diagonal(NamedTuple):
    """One parameter's metric, size / (√(square / correction) + eps)."""

    size: float
    square: Tensor | None
    eps: float
    correction: float = 1.0


ReadDiagonal = Callable[[Tensor, State, Group, float], Diagonal]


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
    **dict.fromkeys(["Adam", "AdamW", "NAdam", "RAdam", "SparseAdam"], adam),
    "Adamax": adamax,
    "Adagrad": adagrad,
    "RMSprop": rmsprop,
    "Adafactor": adafactor,
}
"""By the name of the class in `torch.optim`."""


def write_diagonal(
    read: ReadDiagonal,
    states: Any,
    params: Parameters,
    lrs: Sequence[float],
    work: Workspace,
    least_root: float,
) -> StepScale:
    metric, diagonals = work.metric, {}
    for index in filter(params.can_move, metric.of):
        param, number = params.tensors[index], params.group_of[index]
        diagonals[index] = read(param, states.get(param, {}), params.groups[number], lrs[number])
    known = {index: local(d.square) for index, d in diagonals.items() if d.square is not None}
    if len(known) < len(metric.of):
        metric.all.zero_()
    copy_all_([metric.of[index] for index in known], list(known.values()))
    roots = metric.all.sqrt_()

    counts = {index: params.tensors[index].numel() for index in diagonals}
    total, square = _read(params, roots.sum(), work.step.all)
    typical = max(total / max(sum(counts.values()), 1), torch.finfo(roots.dtype).tiny ** 0.5)
    if least_root:
        roots.clamp_(min=least_root * typical)
    else:
        # A coordinate with no moment yet would get lr / eps, and take the whole correction.
        roots.add_(torch.eq(roots, 0, out=work.force.all), alpha=typical)
    offsets, sizes = dict.fromkeys(metric.of, 0.0), dict.fromkeys(metric.of, 0.0)
    length = energy = 0.0
    for index, diagonal in diagonals.items():
        root = math.sqrt(diagonal.correction)
        offsets[index], sizes[index] = diagonal.eps * root, diagonal.size * root
        length += counts[index] * diagonal.size**2
        energy += counts[index] * diagonal.size * (typical / root + diagonal.eps)
    views = list(metric.of.values())
    torch._foreach_add_(views, list(offsets.values()))
    roots.reciprocal_()
    torch._foreach_mul_(views, list(sizes.values()))
    return StepScale(math.sqrt(square), math.sqrt(length), energy / length if length else 0.0)


def write_sgd(params: Parameters, lrs: Sequence[float], work: Workspace) -> StepScale:
    """Momentum multiplies a steady field, and the metric must too for λ to balance F."""
    gains = [
        lr * (1 - group["dampening"]) / (1 - group["momentum"]) if group["momentum"] else lr
        for group, lr in zip(params.groups, lrs)
    ]
    largest = write_scalars({i: gains[params.group_of[i]] for i in work.metric.of}, params, work)
    return StepScale(float(params.ranks.norm(work.step.all)), None, 1 / largest if largest else 0.0)


def write_scalars(gains: dict[int, float], params: Parameters, work: Workspace) -> float:
    """One number for each parameter, or zero if it is frozen. Gives the largest."""
    gains = {index: gain * params.can_move(index) for index, gain in gains.items()}
    for index, view in work.metric.of.items():
        view.fill_(gains[index])
    return max(gains.values())


def _read(params: Parameters, total: Tensor, vector: Tensor) -> list[float]:
    square = torch.dot(vector, vector, out=vector.new_empty(()))
    return params.ranks.sum_shards(torch.stack([total, square])).tolist()
