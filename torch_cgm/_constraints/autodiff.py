"""Vector-Jacobian products of a constraint's output, whatever graph it came from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._distributed import is_sharded, local
from .._errors import ConstraintError
from .._parameters import Parameters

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
        self.batching = True
        """Cleared when a batched backward pass fails, so that the owner can stop trying."""
        self.float16 = False
        self.has_undefined_rows = False

    @cached_property
    def nodes(self) -> list[Any]:
        found = [self.output.grad_fn] if self.output.grad_fn is not None else []
        seen = set(found)
        for node in found:
            for parent, _ in node.next_functions:
                if parent is not None and parent not in seen:
                    seen.add(parent)
                    found.append(parent)
        return found

    @cached_property
    def leaves(self) -> list[Tensor]:
        return [node.variable for node in self.nodes if hasattr(node, "variable")]

    def support(self) -> list[int]:
        """The optimizer's parameters that the output depends on."""
        if any(type(node).__name__ == "CheckpointFunctionBackward" for node in self.nodes):
            raise ConstraintError(
                f"Constraint {self.name!r} passes through reentrant activation checkpointing, "
                "which hides parameters from autograd. Use checkpoint(..., use_reentrant=False)."
            )
        index_of = self.params.index_of
        found = {index_of[id(leaf)] for leaf in self.leaves if id(leaf) in index_of}
        if self.params.ranks.sharded and len(found) < len(self.leaves):
            # FSDP computes with gathered copies, which do not say whose they are.
            return [i for i, param in enumerate(self.params.tensors) if param.requires_grad]
        return sorted(found)

    def fill_rows(
        self, out: Tensor, places: ndarray, rows: ndarray, scales: ndarray, support: Sequence[int]
    ) -> None:
        """Write scales[i]·∇output[rows[i]] to out[places[i]]."""
        width, count = out.shape[1], self.output.numel()
        size = 1
        if self.batching and width <= _WIDEST_BATCHED and not self.params.ranks.sharded:
            size = min(_LARGEST_BATCH, max(_BATCH_ELEMENTS // max(width, count), 1))
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            weights = np.zeros((len(rows[part]), count))
            weights[np.arange(len(weights)), rows[part]] = scales[part]
            if len(weights) == 1 or not self._fill_batch(out, places[part], weights, support):
                for place, row_weights in zip(places[part], weights):
                    self.pull(row_weights, support, out[place])

    def pull(self, weights: ndarray, support: Sequence[int], out: Tensor) -> Tensor:
        """Write Σ weights·∇output to the flat vector `out`."""
        try:
            return self._product(weights, support, out)
        except RuntimeError as error:
            if isinstance(error, torch.cuda.OutOfMemoryError):
                raise
            raise ConstraintError(
                f"Autograd could not differentiate constraint {self.name!r}. A closure must "
                "compute its value anew at each call, and observe() must come before backward(). "
                f"Autograd said: {error}"
            ) from error

    def _fill_batch(
        self, out: Tensor, places: ndarray, weights: ndarray, support: Sequence[int]
    ) -> bool:
        if not self.batching:
            return False
        adjacent = places[-1] - places[0] == len(places) - 1
        block = out[places[0] : places[-1] + 1] if adjacent else out[places]
        try:
            self._product(weights, support, block)
        except RuntimeError:
            self.batching = False
            return False
        if not adjacent:
            out[places] = block
        return True

    def _product(self, weights: ndarray, support: Sequence[int], out: Tensor) -> Tensor:
        if not self.output.requires_grad:
            return out.zero_()
        half = self.float16 or any(leaf.dtype == torch.float16 for leaf in self.leaves)
        scales = _FLOAT16_SCALES if half and not self.params.ranks.sharded else (1.0,)
        lead = weights.shape[:-1]
        for scale in scales:
            cotangent = torch.from_numpy(weights * scale).to(self.output)
            with torch.autocast(out.device.type, enabled=False), self._masked_rows_silenced():
                grads = self._differentiate(cotangent, support)
            sizes = (self.params.local[index].numel() for index in support)
            parts = [
                out.new_zeros((*lead, size)) if grad is None else _dense(grad).reshape(*lead, size)
                for grad, size in zip(grads, sizes)
            ]
            torch.cat(parts, dim=-1, out=out)
            if scale == 1 or out.div_(scale).isfinite().all():
                break
        return out

    def _differentiate(self, cotangent: Tensor, support: Sequence[int]) -> list[Tensor | None]:
        inputs = [self.params.tensors[index] for index in support]
        if self.params.ranks.sharded:
            return self._through_backward(cotangent, inputs)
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
        """FSDP only delivers gradients to `.grad`, so borrow it."""
        borrowed = [(tensor, tensor.grad) for tensor in (*self.params.tensors, *self.leaves)]
        try:
            for tensor, _ in borrowed:
                tensor.grad = None
            self.output.backward(cotangent, retain_graph=True)
            grads = [_shard_of_grad(param) for param in inputs]
        finally:
            for tensor, grad in borrowed:
                tensor.grad = grad
        if all(grad is None for grad in grads):
            raise ConstraintError(
                "no gradient reached the optimizer's sharded parameters. Under FSDP, keep "
                "gradient synchronisation on while constraints are measured."
            )
        return grads

    @contextmanager
    def _masked_rows_silenced(self) -> Iterator[None]:
        """A masked row's 0/0 would turn its zero cotangent into NaN for every other row."""
        nodes = self.nodes if self.has_undefined_rows else []
        hooks = [n.register_hook(_zero_undefined) for n in nodes if n.name().startswith("Div")]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()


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
    return grad.to_dense() if grad.is_sparse else grad


def _shard_of_grad(param: Any) -> Tensor | None:
    grad = param.grad
    if grad is not None and is_sharded(grad) and grad.placements != param.placements:
        grad = grad.redistribute(placements=param.placements)
    return None if grad is None else local(grad)
