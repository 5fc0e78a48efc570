"""The Constrained Gradient Method on top of AdamW."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._base.functional import BuiltinAdamW
from .._core.errors import ArgumentError
from .._core.options import DEFAULT_JACOBIAN_BYTES, Options
from .builtin import BuiltinOptimizer


class CGMAdam(BuiltinOptimizer):
    """AdamW under constraints. With none it is `torch.optim.AdamW`, but for the default decay.

    With λ̄ the running mean of the multipliers, u the step AdamW takes for F + Jᵀλ̄, and
    P = lr / (√v̂ + eps) its scale, a step is

        Δ = u − P Jᵀ(λ − λ̄),   with λ the multipliers that make   κ g + J Δ ≤ 0.

    Args:
        params: tensors, named tensors or parameter groups.
        lr, betas, eps, weight_decay, amsgrad, maximize: as in AdamW, and per group. The game
            methods default to betas=(0, 0.999) and amsgrad=True: momentum undoes their look-ahead,
            and a fading second moment lengthens their steps until they circle again.

    The other arguments are those of `CGM`.
    """

    _base_class = BuiltinAdamW

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] | None = None,
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        amsgrad: bool | None = None,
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
        if adaptive:
            raise ArgumentError("adaptive=True is for CGM only. Use CGM, or give CGMAdam an lr.")
        if betas is None:
            betas = (0.9 if method == "gradient" else 0.0, 0.999)
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "amsgrad": method != "gradient" if amsgrad is None else amsgrad,
            "weight_decay": weight_decay,
            "maximize": maximize,
        }
        super().__init__(params, defaults, options)
