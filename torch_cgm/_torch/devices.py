"""What an accelerator needs: few reads, no float64 it lacks, and no rounded matrix products."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

_LONGEST_DOT = 2**30
_waiting = threading.local()


class Later:
    """A small tensor that the host will need.

    Each read stalls a device, so the first `get` reads all that are waiting, in one transfer.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor
        if not tensor.is_cpu:
            self._batch: list[Later] = vars(_waiting).setdefault(str(tensor.device), [])
            self._batch.append(self)

    def get(self) -> Tensor:
        if not self._tensor.is_cpu:
            batch = self._batch[:]
            del self._batch[: len(batch)]
            wide = any(each._tensor.dtype == torch.float64 for each in batch)
            dtype = torch.float64 if wide else torch.float32
            parts = [each._tensor.reshape(-1).to(dtype) for each in batch]
            for each, part in zip(batch, torch.cat(parts).cpu().split([len(p) for p in parts])):
                each._tensor = part.view(each._tensor.shape).to(each._tensor.dtype)
        return self._tensor

    def numbers(self) -> Any:
        """As a Python number, or a list of them."""
        return self.get().tolist()


def fetch(*tensors: Tensor) -> list[Tensor]:
    """The tensors on the host, in one read."""
    if all(tensor.is_cpu for tensor in tensors):
        return list(tensors)
    return [each.get() for each in [Later(tensor) for tensor in tensors]]


def dot(left: Tensor, right: Tensor) -> Tensor:
    """CUDA's own refuses more than 2³¹ − 1 elements."""
    if left.shape[0] <= _LONGEST_DOT:
        return left.dot(right)
    return torch.stack([*map(torch.dot, left.split(_LONGEST_DOT), right.split(_LONGEST_DOT))]).sum()


def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widened(tensor: Tensor) -> Tensor:
    """In float64, which on Apple's MPS means on the host."""
    return (tensor if tensor.is_cpu or has_float64(tensor.device) else tensor.cpu()).double()


def beside(tensor: Tensor, other: Tensor) -> Tensor:
    """On the other's device, and there no wider than float32 unless the other is."""
    if tensor.dtype == torch.float64 and not (other.is_cpu or other.dtype == torch.float64):
        tensor = tensor.float()
    return tensor.to(other.device)


def relocated(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """A tensor, or each in nested named tuples. Only floating ones take the dtype."""
    if isinstance(value, Tensor):
        kind = dtype if value.is_floating_point() else value.dtype
        # By way of the host, since either device may lack the other's dtype.
        return value.cpu().to(kind).to(device) if value.device != device else value.to(kind)
    if hasattr(value, "_fields"):
        return type(value)(*(relocated(field, device, dtype) for field in value))
    return value


def exact_products() -> AbstractContextManager[None]:
    """Rows that nearly oppose each other need all of float32, where TF32 keeps three digits."""
    try:
        precision = torch.get_float32_matmul_precision()
    except RuntimeError:  # It was set for one backend.
        return _highest_precision(None)
    return nullcontext() if precision == "highest" else _highest_precision(precision)


@contextmanager
def _highest_precision(precision: str | None) -> Iterator[None]:
    # Since torch 2.9 each backend has a setting of its own, which the common one overwrites.
    owners: list[Any] = [
        getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    before = [(each, each.fp32_precision) for each in owners if hasattr(each, "fp32_precision")]
    try:
        if precision:
            torch.set_float32_matmul_precision("highest")
        for owner, _ in before:
            owner.fp32_precision = "ieee"
        yield
    finally:
        if precision:
            torch.set_float32_matmul_precision(precision)
        for owner, setting in before:
            # It reads as the common setting while it follows that, and should go on following.
            owner.fp32_precision = "none"
            if owner.fp32_precision != setting:
                owner.fp32_precision = setting
