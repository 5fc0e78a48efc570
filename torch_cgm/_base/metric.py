"""The metric P: the diagonal matrix by which an optimizer turns a steady gradient into a step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.devices import Later
from .._core.distributed import dot
from .._core.internals.tensors import add_all_, copy_all_, local, multiply_all_
from .._core.parameters import Group, State, Workspace, size_of


class StepScale(NamedTuple):
    """Euclidean sizes that go with a base step."""

    taken: float
    """The length of u."""
    ordinary: float | None
    """The length of an ordinary step, or None where steps have no natural length."""
    stiffness: float
    """The typical size of 1/P."""


Sizes = Callable[[], StepScale]
"""Called after the QP's products are read, it costs no read of its own."""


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
    lrs: Sequence[float],
    work: Workspace,
    least_root: float,
) -> Sizes:
    params, metric, diagonals = work.params, work.scratch, {}
    for index in filter(params.can_move, metric.of):
        param, number = params.tensors[index], params.group_of[index]
        state = states.get(param, {})
        if param.is_complex():
            state = {name: local(v) if isinstance(v, Tensor) else v for name, v in state.items()}
        diagonals[index] = read(param, state, params.groups[number], lrs[number])
    known = {index: local(d.square) for index, d in diagonals.items() if d.square is not None}
    if len(known) < len(metric.of):
        metric.all.zero_()
    copy_all_([metric.of[index] for index in known], list(known.values()))
    roots, step = metric.all.sqrt_(), work.step.all

    offsets, sizes = dict.fromkeys(metric.of, 0.0), dict.fromkeys(metric.of, 0.0)
    entries = length = per_root = per_eps = 0.0
    for index, diagonal in diagonals.items():
        root, count = math.sqrt(diagonal.correction), size_of(params.tensors[index])
        offsets[index], sizes[index] = diagonal.eps * root, diagonal.size * root
        entries += count
        length += count * diagonal.size**2
        per_root += count * diagonal.size / root
        per_eps += count * diagonal.size * diagonal.eps

    sums = params.ranks.sum_shards(torch.stack([roots.sum(), dot(step, step)]))
    least, later = torch.finfo(roots.dtype).tiny ** 0.5, Later(sums)
    typical: Any = (
        max(later.numbers()[0] / max(entries, 1), least)
        if sums.is_cpu
        else (sums[0] / max(entries, 1)).clamp(min=least)
    )
    if least_root:
        roots.clamp_(min=least_root * typical)
    elif not (roots.is_cpu and roots.numel() and roots.min().numpy()):
        # A coordinate with no moment yet would get lr / eps, and take the whole correction.
        roots.masked_fill_(roots == 0, typical)
    if len(alike := {*zip(offsets.values(), sizes.values())}) == 1:
        offset, size = alike.pop()
        torch.div(size, roots.add_(offset), out=roots)
    else:
        add_all_(list(metric.of.values()), list(offsets.values()))
        roots.reciprocal_()
        multiply_all_(list(metric.of.values()), list(sizes.values()))

    def scale() -> StepScale:
        total, square = later.numbers()
        energy = per_root * max(total / max(entries, 1), least) + per_eps
        return StepScale(math.sqrt(square), math.sqrt(length), energy / length if length else 0.0)

    return scale


def write_sgd(lrs: Sequence[float], work: Workspace) -> Sizes:
    """Momentum multiplies a steady field, and the metric must too for λ to balance F."""
    params = work.params
    by_group = [
        lr * (1 - group["dampening"]) / (1 - group["momentum"]) if group["momentum"] else lr
        for group, lr in zip(params.groups, lrs)
    ]
    gains = [by_group[params.group_of[i]] * params.can_move(i) for i in work.scratch.of]
    largest = max(gains)
    if min(gains) == largest:
        work.scratch.all.fill_(largest)
    else:
        for view, gain in zip(work.scratch.of.values(), gains):
            view.fill_(gain)
    square = Later(params.ranks.sum_shards(dot(work.step.all, work.step.all)))
    return lambda: StepScale(math.sqrt(square.numbers()), None, 1 / largest if largest else 0.0)
