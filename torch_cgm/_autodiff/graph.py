"""Vector-Jacobian products of a constraint's output, whatever graph it came from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from .._core.distributed import is_running
from .._core.errors import CGMError, ConstraintError
from .._core.internals import fsdp
from .._core.internals.nodes import (
    BorrowedGrads,
    is_compiled,
    is_reentrant,
    is_torchs_own,
    leaves_of,
    may_be_float16,
    repeatable,
    walk,
)
from .._core.internals.tensors import is_sharded, local, local_gradient
from .._core.parameters import Parameters
from .._core.vectors import Layout, is_long

# Batched backward passes save Python and dispatch time, which only matters on small models.
_WIDEST_BATCHED = 200_000
_LARGEST_BATCH = 32
_BATCH_ELEMENTS = 2**22
# Float16 gradients of a mean underflow, and GradScaler only scales the loss.
_FLOAT16_SCALES = (2.0**12, 2.0**6, 1.0)


class Graph:
    """The autograd graph behind a constraint's flat output."""

    def __init__(self, name: str, output: Tensor, params: Parameters) -> None:
        self.name, self.output, self.params = name, output, params
        self.nodes = walk([output])
        self.leaves = leaves_of(self.nodes)
        self.custom: list[Any] = [n for n in self.nodes if isinstance(n, BackwardCFunction)]
        self.reentrant = [node for node in self.custom if is_reentrant(node)]
        self.batching = True
        """Cleared when a batched backward pass fails, so that the owner can stop trying."""
        self.float16 = False

    def support(self) -> list[int]:
        """The optimizer's parameters that the output depends on."""
        params = self.params
        if self.reentrant:
            self._check_reentrant()
            return [index for index, param in enumerate(params.tensors) if param.requires_grad]
        ids = self._owner_ids if params.ranks.several else map(id, self.leaves)
        return sorted({params.index_of[key] for key in ids if key in params.index_of})

    def computes_in_float16(self) -> bool:
        has_half_leaf = any(leaf.dtype == torch.float16 for leaf in self.leaves)
        return has_half_leaf or any(map(may_be_float16, self.nodes))

    @cached_property
    def _owner_ids(self) -> list[int]:
        """For each leaf, the id of the parameter that it is, or is FSDP's gathered copy of."""
        if any(map(fsdp.is_flat_parameter, self.leaves)):
            raise ConstraintError(
                f"Constraint {self.name!r} passes through FullyShardedDataParallel, which is not "
                "supported. Shard the model with fully_shard (FSDP2)."
            )
        shards = fsdp.shards_of_copies()
        return [id(shards.get(id(leaf), leaf)) for leaf in self.leaves]

    def _check_reentrant(self) -> None:
        about = f"Constraint {self.name!r} passes through reentrant activation checkpointing"
        advice = "Use torch.utils.checkpoint.checkpoint(..., use_reentrant=False)."
        if is_running():
            raise ConstraintError(
                f"{about}, so DDP or FSDP would take its gradient for the loss's. {advice}"
            )
        if not all(map(is_torchs_own, self.reentrant)):
            raise ConstraintError(f"{about} from another library than torch. {advice}")

    def fill_rows(
        self, out: Tensor, rows: ndarray, scales: ndarray, support: Sequence[int]
    ) -> None:
        """Write scales[i]·∇output[rows[i]] to out[i]."""
        width, count = out.shape[1], self.output.numel()
        size = 1
        opaque = self.params.ranks.sharded or self.reentrant or any(map(is_compiled, self.custom))
        if self.batching and width <= _WIDEST_BATCHED and not opaque:
            size = min(_LARGEST_BATCH, max(_BATCH_ELEMENTS // max(width, count), 1))
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            weights = np.zeros((len(rows[part]), count))
            weights[np.arange(len(weights)), rows[part]] = scales[part]
            if len(weights) == 1 or not self._fill_batch(out[part], weights, support):
                for place, row_weights in enumerate(weights, start):
                    self.vjp(row_weights, support, out[place])

    def vjp(self, weights: ndarray | Tensor, support: Sequence[int], out: Tensor) -> Tensor:
        """Write Σ weights·∇output to the flat vector `out`."""
        try:
            return self._product(weights, support, out)
        except RuntimeError as error:
            if isinstance(error, CGMError | torch.cuda.OutOfMemoryError):
                raise
            raise ConstraintError(
                f"Autograd could not differentiate constraint {self.name!r}. A closure must "
                "compute its value anew at each call, and observe() must come before backward(). "
                f"Autograd said: {error}"
            ) from error

    def _fill_batch(self, out: Tensor, weights: ndarray, support: Sequence[int]) -> bool:
        if self.batching:
            try:
                self._product(weights, support, out)
            except RuntimeError:
                self.batching = False
        return self.batching

    def _product(self, weights: ndarray | Tensor, support: Sequence[int], out: Tensor) -> Tensor:
        if not self.output.requires_grad:
            return out.zero_()
        for scale in _FLOAT16_SCALES if self.float16 else (1.0,):
            cotangent = torch.as_tensor(
                weights * scale if scale != 1 else weights,
                dtype=self.output.dtype,
                device=self.output.device,
            )
            with _without_autocast(self.params.device):
                if not self._streamed(cotangent, support, out):
                    self._gather(self._differentiate(cotangent, support), support, out)
            if scale == 1 or not self._overflowed(out.div_(scale)):
                break
        return out

    def _gather(self, grads: list[Tensor | None], support: Sequence[int], out: Tensor) -> None:
        batch, parts = out.shape[:-1], []
        for index, grad in zip(support, grads):
            size = self.params.local[index].numel()
            part = out.new_zeros((*batch, size)) if grad is None else _dense(grad)
            parts.append(part.reshape(*batch, size) if batch else part.flatten())
        torch.cat(parts, dim=-1, out=out)

    def _streamed(self, cotangent: Tensor, support: Sequence[int], out: Tensor) -> bool:
        """Write each gradient as it arrives, so that a large model never holds them all twice."""
        if not is_long(out.shape[-1]) or self.custom or self.params.ranks.sharded:
            return False
        inputs, arrivals = [self.params.tensors[index] for index in support], Counter[int]()
        places = Layout(self.params, support).views(out)

        def arrive(index: int, grad: Tensor | None) -> Tensor | None:
            if grad is None:
                return None
            arrivals[index] += 1
            places[index].copy_(_dense(grad))
            return grad if grad.is_sparse else grad.new_zeros(()).expand_as(grad)

        with ExitStack() as hooks:
            for index, param in zip(support, inputs):
                if param.requires_grad:
                    hooks.enter_context(param.register_hook(partial(arrive, index)))
            grads = self._through_grad(cotangent, inputs)
        for index in places.keys() - arrivals.keys():
            places[index].zero_()
        # A backward pass inside this one would have been handed those zeros.
        return all(arrivals[index] == (grad is not None) for index, grad in zip(support, grads))

    def _overflowed(self, grads: Tensor) -> bool:
        """On any shard, because all of them must repeat the pass together."""
        return bool(self.params.ranks.max_shards((~grads.isfinite().all()).float()))

    def _differentiate(self, cotangent: Tensor, support: Sequence[int]) -> list[Tensor | None]:
        inputs = [self.params.tensors[index] for index in support]
        with repeatable(self.custom) if self.custom else nullcontext():
            if self.params.ranks.sharded:
                return self._through_fsdp(cotangent, inputs)
            if self.reentrant:
                return self._through_backward(cotangent, inputs)
            return self._through_grad(cotangent, inputs)

    def _through_grad(self, cotangent: Tensor, inputs: list[Tensor]) -> list[Tensor | None]:
        live = [param for param in inputs if param.requires_grad]
        found = iter(
            torch.autograd.grad(
                self.output,
                live,
                cotangent,
                retain_graph=True,
                allow_unused=True,
                is_grads_batched=cotangent.dim() == 2,
            )
        )
        return [next(found) if param.requires_grad else None for param in inputs]

    def _through_backward(self, cotangent: Tensor, inputs: list[Tensor]) -> list[Tensor | None]:
        with BorrowedGrads(self.name) as borrowed:
            borrowed.take(inputs)
            borrowed.cover(self.nodes)
            self.output.backward(cotangent, retain_graph=True)
            return self._arrived([param.grad for param in inputs])

    def _through_fsdp(self, cotangent: Tensor, inputs: list[Tensor]) -> list[Tensor | None]:
        ids = {id(param) for param in inputs}
        leaves = [leaf for leaf, owner in zip(self.leaves, self._owner_ids) if owner in ids]
        grads = self._arrived(fsdp.backward_aside(self.output, cotangent, leaves, inputs))
        return [_shard(grad, param) for grad, param in zip(grads, inputs)]

    def _arrived(self, grads: list[Tensor | None]) -> list[Tensor | None]:
        if all(grad is None for grad in grads):
            raise ConstraintError(
                f"The gradient of constraint {self.name!r} reached none of this optimizer's "
                "parameters. Add the constraint to the optimizer that has them."
            )
        return grads


def silence_masked_rows(output: Tensor) -> None:
    """A masked row's 0/0 would turn its zero cotangent into NaN for every other row."""
    for node in walk([output]):
        if node.name().startswith("Div"):
            node.register_hook(_zero_undefined)


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    enabled = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(
        device.type
    )
    return torch.autocast(device.type, enabled=False) if enabled else nullcontext()


def _zero_undefined(
    results: tuple[Tensor | None, ...], received: tuple[Tensor | None, ...]
) -> tuple[Tensor | None, ...]:
    if received[0] is None:
        return results
    return tuple(
        grad
        if grad is None
        else grad.masked_fill(grad.isnan() & (received[0].abs().sum_to_size(grad.shape) == 0), 0)
        for grad in results
    )


def _dense(grad: Tensor) -> Tensor:
    return local_gradient(grad.to_dense() if grad.is_sparse else grad)


def _shard(grad: Any, param: Any) -> Tensor | None:
    if grad is not None and is_sharded(grad) and grad.placements != param.placements:
        grad = grad.redistribute(placements=param.placements)
    return None if grad is None else local(grad)
