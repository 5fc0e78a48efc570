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
from .._core.parameters import Workspace, size_of
from .diagonals import ReadDiagonal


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
