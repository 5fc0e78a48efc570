"""The metric P: the diagonal matrix by which an optimizer turns a steady gradient into a step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.devices import Later, dot
from .._core.internals.tensors import add_all_, local, multiply_all_
from .._core.parameters import size_of
from .._core.vectors import Flat, Piecewise, Workspace, total
from .diagonals import ReadDiagonal

# From this size on, a call for each tensor costs less than copying them all for one call.
_LONG_TENSOR = 2**16


class StepScale(NamedTuple):
    """Euclidean sizes that go with a base step."""

    taken: float
    """The length of u."""
    ordinary: float | None
    """The length of an ordinary step, or None where steps have no natural length."""
    stiffness: float
    """The typical size of 1/P."""
    softest: float
    """No entry of P is larger."""


class Metric(NamedTuple):
    entries: Piecewise
    sizes: Callable[[], StepScale]
    """Called after the QP's products are read, it costs no read of its own."""


def of_diagonal(
    read: ReadDiagonal,
    states: Any,
    lrs: Sequence[float],
    work: Workspace,
    least_root: float,
) -> Metric:
    params, indices, diagonals = work.params, work.layout.indices, {}
    counts = {i: states.get(params.tensors[i], {}).get("step") for i in indices}
    # A fused or capturable optimizer keeps these on the device, so they are read together.
    away = {i: Later(n) for i, n in counts.items() if isinstance(n, Tensor) and not n.is_cpu}
    for index in filter(params.can_move, indices):
        param, number = params.tensors[index], params.group_of[index]
        state = states.get(param, {})
        if index in away:
            state = state | {"step": away[index].numbers()}
        if param.is_complex():
            state = {name: local(v) if isinstance(v, Tensor) else v for name, v in state.items()}
        diagonals[index] = read(param, state, params.groups[number], lrs[number])
    known = {index: local(d.square) for index, d in diagonals.items() if d.square is not None}

    def roots_in(piece: Flat) -> Tensor:
        if len(known) < len(indices):
            piece.all.zero_()
        if piece.all.numel() < _LONG_TENSOR * len(piece.of):
            piece.copy_(known)
            return piece.all.sqrt_()
        for index, square in piece.cut(known).items():
            torch.sqrt(square.to(piece.all.dtype), out=piece.of[index])
        return piece.all

    offsets, sizes = dict.fromkeys(indices, 0.0), dict.fromkeys(indices, 0.0)
    entries = length = per_root = per_eps = 0.0
    for index, diagonal in diagonals.items():
        root, count = math.sqrt(diagonal.correction), size_of(params.tensors[index])
        offsets[index], sizes[index] = diagonal.eps * root, diagonal.size * root
        entries += count
        length += count * diagonal.size**2
        per_root += count * diagonal.size / root
        per_eps += count * diagonal.size * diagonal.eps

    step, root_sum = work.step.all, total(roots_in(piece).sum() for piece in work.pieces)
    sums = params.ranks.sum_shards(torch.stack([root_sum, dot(step, step)]))
    least, later = torch.finfo(step.dtype).tiny ** 0.5, Later(sums)
    typical: Any = (
        max(later.numbers()[0] / max(entries, 1), least)
        if sums.is_cpu
        else (sums[0] / max(entries, 1)).clamp(min=least)
    )
    alike = {*zip(offsets.values(), sizes.values())}

    def write(piece: Flat) -> None:
        # A lone piece is written once, and still holds its roots.
        roots = roots_in(piece) if len(work.pieces) > 1 else piece.all
        if least_root:
            roots.clamp_(min=least_root * typical)
        elif not (roots.is_cpu and roots.numel() and roots.min().numpy()):
            # A coordinate with no moment yet would get lr / eps, and take the whole correction.
            roots.masked_fill_(roots == 0, typical)
        if len(alike) == 1:
            ((offset, size),) = alike
            torch.div(size, roots.add_(offset), out=roots)
        else:
            add_all_(list(piece.of.values()), [offsets[index] for index in piece.of])
            roots.reciprocal_()
            multiply_all_(list(piece.of.values()), [sizes[index] for index in piece.of])

    def scale() -> StepScale:
        summed, square = later.numbers()
        mean = max(summed / max(entries, 1), least)
        stiffness = (per_root * mean + per_eps) / length if length else 0.0
        softest = max(sizes.values()) / (least_root * mean) if least_root else math.inf
        return StepScale(math.sqrt(square), math.sqrt(length), stiffness, softest)

    return Metric(Piecewise(work.pieces, write), scale)


def of_sgd(lrs: Sequence[float], work: Workspace) -> Metric:
    """Momentum multiplies a steady field, and the metric must too for λ to balance F."""
    params = work.params
    by_group = [
        lr * (1 - group["dampening"]) / (1 - group["momentum"]) if group["momentum"] else lr
        for group, lr in zip(params.groups, lrs)
    ]
    gains = {i: by_group[params.group_of[i]] * params.can_move(i) for i in work.layout.indices}
    largest = max(gains.values())

    def write(piece: Flat) -> None:
        if min(gains.values()) == largest:
            piece.all.fill_(largest)
            return
        for index, view in piece.of.items():
            view.fill_(gains[index])

    square = Later(params.ranks.sum_shards(dot(work.step.all, work.step.all)))
    stiffness = 1 / largest if largest else 0.0
    return Metric(
        Piecewise(work.pieces, write),
        lambda: StepScale(math.sqrt(square.numbers()), None, stiffness, largest),
    )
