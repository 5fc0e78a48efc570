"""The metric P: the diagonal matrix by which an optimizer turns a steady gradient into a step.

Each function writes it to the workspace's scratch vector, once u is in its step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._parameters import Field, size_of
from .._torch.devices import Later, dot
from .._torch.private import add_all_, local, multiply_all_, norms_of
from .._vectors import Workspace
from .diagonals import Diagonal, ReadDiagonal


class StepScale(NamedTuple):
    """Euclidean sizes that go with a base step."""

    taken: float
    """The length of u."""
    ordinary: float | None
    """The length of an ordinary step, or None where steps have no natural length."""
    stiffness: float
    """The typical size of 1/P."""


LaterScale = Callable[[], StepScale]
"""Called after the QP's products are read, it costs no read of its own."""


def of_sgd(lrs: Sequence[float], work: Workspace) -> LaterScale:
    """Momentum multiplies a steady field, and the metric must too for λ to balance F."""
    params = work.params
    by_group = [
        lr * (1 - group["dampening"]) / (1 - group["momentum"]) if group["momentum"] else lr
        for group, lr in zip(params.groups, lrs)
    ]
    gains = {i: by_group[params.group_of[i]] * params.can_move(i) for i in work.layout.indices}
    work.scratch.all.fill_(largest := max(gains.values()))
    for index, gain in gains.items():
        if gain != largest:
            work.scratch.of[index].fill_(gain)
    square = Later(params.ranks.sum_shards(dot(work.step.all, work.step.all)))
    return lambda: StepScale(math.sqrt(square.numbers()), None, 1 / largest if largest else 0.0)


def of_diagonal(
    read: ReadDiagonal, states: Any, lrs: Sequence[float], work: Workspace, least_root: float
) -> LaterScale:
    params, indices, metric = work.params, work.layout.indices, work.scratch
    diagonals = _diagonals(read, states, lrs, work)
    offsets, sizes = dict.fromkeys(indices, 0.0), dict.fromkeys(indices, 0.0)
    entries = length = per_root = per_eps = 0.0
    for index, (size, _, eps, correction) in diagonals.items():
        root, count = math.sqrt(correction), size_of(params.tensors[index])
        offsets[index], sizes[index] = eps * root, size * root
        entries += count
        length += count * size**2
        per_root += count * size / root
        per_eps += count * size * eps

    squares = {index: local(d.square) for index, d in diagonals.items() if d.square is not None}
    if len(squares) < len(indices):
        metric.all.zero_()
    roots, step = metric.copy_(squares).sqrt_(), work.step.all
    sums = params.ranks.sum_shards(torch.stack([roots.sum(), dot(step, step)]))
    least, later = torch.finfo(step.dtype).tiny ** 0.5, Later(sums)

    def mean_root() -> float:
        return max(later.numbers()[0] / max(entries, 1), least)

    typical: Any = mean_root() if sums.is_cpu else (sums[0] / max(entries, 1)).clamp(min=least)
    if least_root:
        roots.clamp_(min=least_root * typical)
    else:
        # A coordinate with no moment yet would get lr / eps, and take the whole correction.
        roots.add_((roots == 0) * torch.as_tensor(typical, dtype=roots.dtype, device=roots.device))
    if len({*zip(offsets.values(), sizes.values())}) == 1:
        torch.div(sizes[indices[0]], roots.add_(offsets[indices[0]]), out=roots)
    else:
        add_all_(list(metric.of.values()), list(offsets.values()))
        roots.reciprocal_()
        multiply_all_(list(metric.of.values()), list(sizes.values()))

    def scale() -> StepScale:
        stiffness = (per_root * mean_root() + per_eps) / length if length else 0.0
        return StepScale(math.sqrt(later.numbers()[1]), math.sqrt(length), stiffness)

    return scale


def _diagonals(
    read: ReadDiagonal, states: Any, lrs: Sequence[float], work: Workspace
) -> dict[int, Diagonal]:
    params, found = work.params, {}
    own = {i: states.get(params.tensors[i], {}) for i in work.layout.indices if params.can_move(i)}
    # A fused or capturable optimizer counts its steps on the device, so they are read together.
    counts = {index: state.get("step") for index, state in own.items()}
    away = {i: Later(n) for i, n in counts.items() if isinstance(n, Tensor) and not n.is_cpu}
    for index, state in own.items():
        param, number = params.tensors[index], params.group_of[index]
        if index in away:
            state = state | {"step": away[index].numbers()}
        if param.is_complex():
            state = {name: local(v) if isinstance(v, Tensor) else v for name, v in state.items()}
        found[index] = read(param, state, params.groups[number], lrs[number])
    return found


def lengths_in(work: Workspace, parts: Field) -> Tensor:
    """One for each of the workspace's parameters."""
    like = work.step.all
    return torch.stack(norms_of([parts.get(i, like[:0]).to(like) for i in work.layout.indices]))


def by_response(gradient_lengths: Tensor, lrs: Sequence[float], work: Workspace) -> LaterScale:
    """For an unknown rule, one number for each tensor: the step's size over the gradient's.

    It need not be exact, since at a solution the correction is zero.
    """
    params, lengths = work.params, torch.stack([lengths_in(work, work.step.of), gradient_lengths])
    squares = params.ranks.sum_shards(lengths.square())
    is_known = (squares > 0).all(0)
    ratios = (squares[0].sqrt() / squares[1].sqrt()).masked_fill_(~is_known, math.inf)
    typical = (ratios.min() / max(lrs)).nan_to_num_(1.0, 1.0)
    table = [(lrs[params.group_of[i]], params.can_move(i)) for i in work.layout.indices]
    rates, movable = torch.tensor(table, dtype=squares.dtype, device="cpu").to(squares.device).T
    gains = torch.where(is_known, ratios, typical * rates) * movable
    for view, gain in zip(work.scratch.of.values(), gains):
        view.copy_(gain)
    later = Later(torch.stack([squares[0], ratios, gains]))

    def scale() -> StepScale:
        steps, known, gains = later.get().double().numpy()
        stiffness = 1 / gains.max() if gains.max() else 0.0
        if known.min() < math.inf:
            stiffness = (steps / known).sum() / steps.sum()
        return StepScale(math.sqrt(steps.sum()), None, float(stiffness))

    return scale
