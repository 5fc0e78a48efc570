"""Vector-Jacobian products of a constraint's output, whatever graph it came from."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from .._errors import CGMError, ConstraintError
from . import fsdp, nodes
from .private import is_sharded, local, local_gradient
from .ranks import Ranks

# Batched backward passes save Python and dispatch time, which only matters on small models.
_WIDEST_BATCHED, _LARGEST_BATCH, _BATCH_ELEMENTS = 200_000, 32, 2**22
# Float16 gradients of a mean underflow, and GradScaler only scales the loss.
_FLOAT16_SCALES = (2.0**12, 2.0**6, 1.0)


class Graph:
    """The autograd graph behind a constraint's flat output."""

    def __init__(self, name: str, output: Tensor, ranks: Ranks) -> None:
        self.name, self.output, self.ranks = name, output, ranks
        self.nodes = nodes.walk([output])
        self.leaves = nodes.leaves_of(self.nodes)
        self.custom: list[Any] = [n for n in self.nodes if isinstance(n, BackwardCFunction)]
        self.is_reentrant = any(map(nodes.is_reentrant, self.custom))
        self.float16 = False
        """Whether to scale its backward passes."""

    def reaches(self, params: Sequence[Tensor], index_of: dict[int, int]) -> list[int]:
        """The numbers of the parameters that the output depends on."""
        if self.is_reentrant:
            self._check_reentrant()
            return [index for index, param in enumerate(params) if param.requires_grad]
        ids = self._owner_ids if self.ranks.several else map(id, self.leaves)
        return sorted({index_of[key] for key in ids if key in index_of})

    def computes_in_float16(self) -> bool:
        has_half_leaf = any(leaf.dtype == torch.float16 for leaf in self.leaves)
        return has_half_leaf or any(map(nodes.may_be_float16, self.nodes))

    def fill_rows(
        self, out: Tensor, rows: ndarray, scales: ndarray, inputs: Sequence[Tensor]
    ) -> None:
        """Write scales[i]·∇output[rows[i]] to out[i]."""
        width, count, size = out.shape[1], self.output.numel(), 1
        if width <= _WIDEST_BATCHED and not (self.custom or self.ranks.sharded):
            size = min(_LARGEST_BATCH, max(_BATCH_ELEMENTS // max(width, count), 1))
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            weights = np.zeros((len(rows[part]), count))
            weights[np.arange(len(weights)), rows[part]] = scales[part]
            if len(weights) > 1:
                # torch cannot tell beforehand whether every operation and hook can be batched.
                with suppress(ConstraintError):
                    self.vjp(weights, inputs, out[part])
                    continue
            for place, row_weights in enumerate(weights, start):
                self.vjp(row_weights, inputs, out[place])

    def vjp(self, weights: ndarray | Tensor, inputs: Sequence[Tensor], out: Tensor) -> None:
        """Write Σ weights·∇output to the flat vector `out`, or a batch of those to its rows."""
        output = self.output
        if not output.requires_grad:
            out.zero_()
            return
        for scale in _FLOAT16_SCALES if self.float16 else (1.0,):
            scaled = weights * scale if scale != 1 else weights
            cotangent = torch.as_tensor(scaled, dtype=output.dtype, device=output.device)
            with _without_autocast(out.device):
                _gather(self._gradients(cotangent, inputs), inputs, out)
            # All shards must repeat a pass together.
            if scale == 1 or not self.ranks.max_shards((~out.div_(scale).isfinite().all()).float()):
                return

    def _gradients(self, cotangent: Tensor, inputs: Sequence[Tensor]) -> list[Tensor | None]:
        try:
            with nodes.repeatable(self.custom) if self.custom else nullcontext():
                if self.ranks.sharded:
                    return self._through_fsdp(cotangent, inputs)
                if self.is_reentrant:
                    return self._through_backward(cotangent, inputs)
                return self._through_grad(cotangent, inputs)
        except (CGMError, torch.cuda.OutOfMemoryError):
            raise
        except RuntimeError as error:
            raise ConstraintError(
                f"Autograd could not differentiate constraint {self.name!r}. A closure must "
                "compute its value anew at each call, and observe() must come before backward(). "
                f"Autograd said: {error}"
            ) from error

    def _through_grad(self, cotangent: Tensor, inputs: Sequence[Tensor]) -> list[Tensor | None]:
        live = [param for param in inputs if param.requires_grad]
        options: Any = {"allow_unused": True, "is_grads_batched": cotangent.dim() == 2}
        found = iter(torch.autograd.grad(self.output, live, cotangent, True, **options))
        return [next(found) if param.requires_grad else None for param in inputs]

    def _through_backward(self, cotangent: Tensor, inputs: Sequence[Tensor]) -> list[Tensor | None]:
        with nodes.BorrowedGrads(self.name) as borrowed:
            borrowed.take(inputs)
            borrowed.cover(self.nodes)
            self.output.backward(cotangent, retain_graph=True)
            return self._arrived([param.grad for param in inputs])

    def _through_fsdp(self, cotangent: Tensor, inputs: Sequence[Tensor]) -> list[Tensor | None]:
        ids = {id(param) for param in inputs}
        leaves = [leaf for leaf, owner in zip(self.leaves, self._owner_ids) if owner in ids]
        grads = self._arrived(fsdp.backward_aside(self.output, cotangent, leaves, [*inputs]))
        return [_shard(grad, param) for grad, param in zip(grads, inputs)]

    def _arrived(self, grads: list[Tensor | None]) -> list[Tensor | None]:
        if all(grad is None for grad in grads):
            raise ConstraintError(
                f"The gradient of constraint {self.name!r} reached none of this optimizer's "
                "parameters. Add the constraint to the optimizer that has them."
            )
        return grads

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
        if self.ranks.several:
            raise ConstraintError(
                f"{about}, so DDP or FSDP would take its gradient for the loss's. {advice}"
            )
        if not all(map(nodes.is_torchs_own, filter(nodes.is_reentrant, self.custom))):
            raise ConstraintError(f"{about} from another library than torch. {advice}")


def silence_masked_rows(output: Tensor) -> None:
    """A masked row's 0/0 would turn its zero cotangent into NaN for every other row."""
    for node in nodes.walk([output]):
        if node.name().startswith("Div"):
            node.register_hook(_zero_undefined)


def _zero_undefined(results: Any, received: Any) -> tuple[Tensor | None, ...]:
    if received[0] is None:
        return results
    size = received[0].abs()
    return tuple(
        g if g is None else g.masked_fill(g.isnan() & (size.sum_to_size(g.shape) == 0), 0)
        for g in results
    )


def _gather(grads: list[Tensor | None], inputs: Sequence[Tensor], out: Tensor) -> None:
    batch, parts = out.shape[:-1], []
    for param, grad in zip(inputs, grads):
        if grad is None:
            parts.append(out.new_zeros((*batch, local(param.detach()).numel())))
        else:
            part = local_gradient(grad.to_dense() if grad.is_sparse else grad)
            parts.append(part.reshape(*batch, part.numel() // batch.numel()))
    torch.cat(parts, dim=-1, out=out)


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    kind = device.type
    is_on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


def _shard(grad: Any, param: Any) -> Tensor | None:
    if grad is not None and is_sharded(grad) and grad.placements != param.placements:
        grad = grad.redistribute(placements=param.placements)
    return None if grad is None else local(grad)
