"""The Constrained Gradient Method on top of SGD."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ._distributed import Ranks
from ._errors import ArgumentError
from ._optimizer import ConstrainedOptimizer
from ._options import DEFAULT_JACOBIAN_BYTES, Options, check_number
from ._parameters import Group, Workspace
from ._rule import Batch, Rule, Stride, like


class SGDRule(Rule):
    uses_residual = False

    def check(self, group: Group) -> None:
        momentum = check_number("momentum", group["momentum"], "[0, 1)")
        dampening = check_number("dampening", group["dampening"], "[0, 1)")
        if group["nesterov"] and (not momentum or dampening):
            raise ArgumentError("nesterov=True needs momentum and no dampening.")

    def moment_names(self, group: Group) -> tuple[str, ...]:
        return ("momentum_buffer",) if group["momentum"] else ()

    def momentum(self, group: Group) -> float:
        return group["momentum"]

    def coupled_decay(self, group: Group) -> float:
        return group["weight_decay"]

    def accumulate(self, batch: Batch, residual: list[Tensor]) -> None:
        for buffers in batch.moments:
            torch._foreach_mul_(buffers, batch.group["momentum"])
            gain = 1 if batch.number == 1 else 1 - batch.group["dampening"]
            torch._foreach_add_(buffers, like(batch.field, buffers), alpha=gain)

    def descend(self, batch: Batch) -> None:
        torch._foreach_add_(batch.params, _direction(batch), alpha=-batch.lr)

    def preview(self, batches: list[Batch], work: Workspace, ranks: Ranks) -> Stride:
        largest = 0.0
        for batch in batches:
            steps = [work.step_of[index] for index in batch.indices]
            momentum = batch.group["momentum"]
            if batch.moments:
                torch._foreach_copy_(steps, batch.moments[0])
                batch = batch._replace(moments=[steps])
                self.accumulate(batch, batch.field)
            if (direction := _direction(batch)) is not steps:
                torch._foreach_copy_(steps, direction)
            torch._foreach_mul_(steps, -batch.lr)
            # Momentum multiplies a steady field, and the metric must too for λ to balance F.
            gain = (1 - batch.group["dampening"]) / (1 - momentum) if momentum else 1.0
            for start, stop in work.layout.runs(batch.indices):
                work.metric[start:stop] = batch.lr * gain
            largest = max(largest, batch.lr * gain)
        return Stride(None, 1 / largest if largest else 0.0)


def _direction(batch: Batch) -> list[Tensor]:
    if not batch.moments:
        return batch.field
    if batch.group["nesterov"]:
        return list(
            torch._foreach_add(batch.field, batch.moments[0], alpha=batch.group["momentum"])
        )
    return batch.moments[0]


class CGM(ConstrainedOptimizer):
    """The Constrained Gradient Method. With no constraint it is `torch.optim.SGD`.

    With u the step SGD would take, g the active rows' values and J their gradients, a step is

        Δ = argmin ½ (Δ − u)ᵀ P⁻¹ (Δ − u)   subject to   α·lr·g + J Δ ≤ 0,

    where P is each group's lr. `CGM(..., alpha=a, active_set="violated")` is the algorithm of
    Zhang, He and Muehlebach (arXiv:2403.12859).

    Args:
        params: tensors, named tensors or parameter groups.
        lr, momentum, dampening, nesterov, weight_decay, maximize: as in SGD, and per group.
        alpha: a step removes the share alpha·lr of a violation. None makes that share 0.3 at the
            starting lr.
        active_set: "violated" rows only, "all" rows, or "auto", which adds to the violated rows
            those that had a multiplier and those about to be crossed.
        solver: "auto" (a closed form if there is one, else DAQP), "daqp" or "qpth".
        average: "uniform" or "linear" keeps an average of the iterates.
        method: "gradient", "optimistic" or "extragradient", which needs `step(closure)`.
        adaptive: find lr and alpha from `step(closure)`. For deterministic problems.
        qp_tolerance: the paper's ε, the inexactness allowed in the QP.
        restore_limit: a factor on the bound on the restoring move; `math.inf` removes the bound.
            None is 1, except in the paper's algorithm, which has no bound.
        max_jacobian_bytes: refuse to allocate more than this for the active rows' gradients.
        distributed: average constraints over the ranks of `torch.distributed`, if it is running.
        process_group: the ranks to average over. None is all of them.
    """

    _rule = SGDRule()

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1e-3,
        *,
        momentum: float = 0,
        dampening: float = 0,
        nesterov: bool = False,
        weight_decay: float = 0,
        maximize: bool = False,
        alpha: float | None = None,
        active_set: str = "auto",
        solver: str = "auto",
        average: str | None = None,
        method: str = "gradient",
        adaptive: bool = False,
        qp_tolerance: float = 0.0,
        restore_limit: float | None = None,
        max_jacobian_bytes: float = DEFAULT_JACOBIAN_BYTES,
        distributed: bool = True,
        process_group: Any = None,
    ) -> None:
        options = Options.from_arguments(locals())
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "nesterov": nesterov,
            "weight_decay": weight_decay,
            "maximize": maximize,
        }
        super().__init__(params, defaults, options)
