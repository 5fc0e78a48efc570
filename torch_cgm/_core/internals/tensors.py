"""Kernels over lists of tensors, and the local part of a sharded one."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from itertools import islice
from traceback import walk_stack
from typing import Any

import torch
from torch import Tensor
from torch.amp import GradScaler

from .checks import required

add_all_, multiply_all_, norms_of, _copy_all_, _fused_adamw_ = (
    required(torch, name, "torch-cgm")
    for name in (
        "_foreach_add_",
        "_foreach_mul_",
        "_foreach_norm",
        "_foreach_copy_",
        "_fused_adamw_",
    )
)
_PLAIN = Tensor, torch.nn.Parameter
# torch.compiler.disable would import the compiler along with this package.
not_compiled = required(torch, "_disable_dynamo", "torch-cgm")


def copy_all_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """One dtype at a time: on CUDA, older torch writes every target in the first one's dtype."""
    kinds = [(t.dtype, s.dtype) for t, s in zip(targets, sources, strict=True)]
    if len(distinct := set(kinds)) == 1:
        return _copy_all_(targets, sources)
    for kind in distinct:
        chosen = [index for index, own in enumerate(kinds) if own == kind]
        _copy_all_([targets[i] for i in chosen], [sources[i] for i in chosen])


def fused_adam_(
    lists: Sequence[list[Tensor]], number: int, group: dict[str, Any], lr: float
) -> None:
    """Adam's step `number`, on the CPU. On a small model torch's wrapper costs more than this."""
    _fused_adamw_(
        *lists,
        [torch.scalar_tensor(number, dtype=torch.float32, device="cpu")] * len(lists[0]),
        lr=lr,
        beta1=float(group["betas"][0]),
        beta2=float(group["betas"][1]),
        weight_decay=0.0,
        eps=group["eps"],
        amsgrad=group["amsgrad"],
        maximize=False,
    )


def is_sharded(tensor: Tensor) -> bool:
    if type(tensor) in _PLAIN:
        return False
    # Importing DTensor is slow, and none can exist before someone else has. It moved in 2.5.
    modules = map(sys.modules.get, ("torch.distributed.tensor", "torch.distributed._tensor"))
    return any(isinstance(tensor, getattr(module, "DTensor", ())) for module in modules)


def local(tensor: Tensor) -> Tensor:
    """This rank's part of a tensor, sharing its memory. A complex number becomes two real ones."""
    if type(tensor) not in _PLAIN and is_sharded(tensor):
        tensor = required(tensor, "_local_tensor", "Sharding")
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def local_gradient(grad: Tensor) -> Tensor:
    """The same for a gradient, which may be sparse or lazily conjugated, and so need a copy."""
    return local(grad.to_dense().resolve_conj() if grad.is_complex() else grad)


def gradient_marks(params: Sequence[Tensor]) -> list[tuple[Tensor, int]]:
    """Each `.grad` and its count of changes in place. A backward pass changes one or the other."""
    grads = [param.grad for param in params if param.grad is not None]
    return [(grad, (local(grad) if is_sharded(grad) else grad)._version) for grad in grads]


class AskedByScaler:
    """A GradScaler asks this just before it steps or skips. No call marks a skip."""

    def _before_scaled_step(self, scale: float) -> None:
        raise NotImplementedError

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # It tells an optimizer its scale only if the loop has not unscaled, so it is looked up.
        callers = (
            frame.f_locals.get("self") for frame, _ in islice(walk_stack(sys._getframe()), 8)
        )
        if scaler := next((each for each in callers if isinstance(each, GradScaler)), None):
            self._before_scaled_step(scaler.get_scale())
        return False
