"""The Constrained Gradient Method on top of AdamW."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._distributed import Ranks
from ._errors import ArgumentError
from ._optimizer import ConstrainedOptimizer
from ._options import DEFAULT_JACOBIAN_BYTES, Options, check_number
from ._parameters import Group, Workspace
from ._rule import Batch, Rule, Stride, like


class AdamRule(Rule):
    uses_residual = True

    def check(self, group: Group) -> None:
        if not isinstance(group["betas"], Sequence) or len(group["betas"]) != 2:
            raise ArgumentError(f"betas must be a pair of numbers, not {group['betas']!r}.")
        for number, beta in enumerate(group["betas"]):
            check_number(f"betas[{number}]", beta, "[0, 1)")
        check_number("eps", group["eps"], "[0, inf)")

    def moment_names(self, group: Group) -> tuple[str, ...]:
        return "exp_avg", "exp_avg_sq", *(["max_exp_avg_sq"] if group["amsgrad"] else [])

    def momentum(self, group: Group) -> float:
        return float(group["betas"][0])

    def accumulate(self, batch: Batch, residual: list[Tensor]) -> None:
        (means, squares, *peaks), (beta1, beta2) = batch.moments, _betas(batch)
        residual = like(residual, squares)
        torch._foreach_lerp_(means, like(batch.field, means), 1 - beta1)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, residual, residual, 1 - beta2)
        for peak in peaks:
            torch._foreach_maximum_(peak, squares)

    def descend(self, batch: Batch) -> None:
        first, second = _bias_corrections(batch)
        if decay := batch.group["weight_decay"]:
            torch._foreach_mul_(batch.params, 1 - batch.lr * decay)
        # One tensor at a time on a CPU, where it stays in the cache and needs no second copy.
        columns = batch.params, batch.moments[0], batch.moments[-1]
        size = 1 if batch.params[0].is_cpu else len(batch.params)
        for start in range(0, len(batch.params), size):
            params, means, squares = (column[start : start + size] for column in columns)
            roots = torch._foreach_sqrt(squares)
            torch._foreach_div_(roots, second)
            torch._foreach_add_(roots, batch.group["eps"])
            torch._foreach_addcdiv_(params, means, roots, -batch.lr / first)

    def preview(self, batches: list[Batch], work: Workspace, ranks: Ranks) -> Stride:
        flat = []
        for batch in batches:
            copies = [[views[i] for i in batch.indices] for views in (work.step_of, work.metric_of)]
            for copy, moment in zip(copies, batch.moments):
                torch._foreach_copy_(copy, moment)
            self.accumulate(batch._replace(moments=copies), batch.field)
            for peaks in batch.moments[2:]:
                torch._foreach_maximum_(copies[1], like(peaks, copies[1]))
            for start, stop in work.layout.runs(batch.indices):
                roots = work.metric[start:stop].sqrt_().mul_(1 / _bias_corrections(batch)[1])
                flat.append((batch, work.step[start:stop], roots))

        sizes = [sum(work.whole_sizes[index] for index in batch.indices) for batch in batches]
        typical = float(ranks.sum_shards(work.metric.sum())) / max(sum(sizes), 1)
        typical = max(typical, torch.finfo(work.metric.dtype).tiny ** 0.5)
        for batch, means, roots in flat:
            # A coordinate that only constraints touch would get lr/eps, and take the whole move.
            untouched = torch.eq(roots, 0, out=work.force[: len(roots)])
            roots.add_(untouched, alpha=typical).add_(batch.group["eps"])
            metric = torch.div(roots.new_full((), batch.lr), roots, out=roots)
            scale = -1 / _bias_corrections(batch)[0]
            torch.addcmul(means.new_zeros(()), means, metric, value=scale, out=means)
        for batch in batches:
            if decay := batch.group["weight_decay"]:
                steps = [work.step_of[index] for index in batch.indices]
                torch._foreach_add_(steps, batch.params, alpha=-batch.lr * decay)

        square = sum(size * batch.lr**2 for size, batch in zip(sizes, batches))
        energy = sum(n * b.lr * (typical + b.group["eps"]) for n, b in zip(sizes, batches))
        return Stride(math.sqrt(square), energy / square if square else 0.0)


def _betas(batch: Batch) -> tuple[float, float]:
    beta1, beta2 = batch.group["betas"]
    return float(beta1), float(beta2)


def _bias_corrections(batch: Batch) -> tuple[float, float]:
    """The divisors of the first moment and of the second moment's root."""
    beta1, beta2 = _betas(batch)
    return 1 - beta1**batch.number, (1 - beta2**batch.number) ** 0.5


class CGMAdam(ConstrainedOptimizer):
    """AdamW under constraints. With none it is `torch.optim.AdamW`, but for the default decay.

    With u the step AdamW would take and P = lr / (√v̂ + eps) its scale, a step is

        Δ = argmin ½ (Δ − u)ᵀ P⁻¹ (Δ − u)   subject to   α·lr·g + J Δ ≤ 0.

    Projecting in Adam's own metric P makes it rest only at solutions. The second moment v sees
    the field F plus part of the constraints' force Jᵀλ.

    Args:
        params: tensors, named tensors or parameter groups.
        lr, betas, eps, weight_decay, amsgrad, maximize: as in AdamW, and per group. The game
            methods default to betas=(0, 0.999) and amsgrad=True: momentum undoes their look-ahead,
            and a fading second moment lengthens their steps until they circle again.

    The other arguments are those of `CGM`.
    """

    _rule = AdamRule()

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
