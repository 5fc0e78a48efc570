"""The Constrained Gradient Method on top of SGD."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._base.functional import BuiltinSGD
from .._core.options import DEFAULT_JACOBIAN_BYTES, Options
from .builtin import BuiltinOptimizer


class CGM(BuiltinOptimizer):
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

    _base_class = BuiltinSGD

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
