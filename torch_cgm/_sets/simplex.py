"""`Simplex`: parameters that are non-negative and have a given sum."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._errors import ArgumentError
from .._settings import check_integer, check_number
from .._torch.devices import has_float64, widened
from .base import Block, Limit, ParameterSet


class Simplex(ParameterSet):
    """p ≥ 0 and Σp = total. Pass it to `add_constraint`.

    Args:
        params: a tensor or an iterable of them.
        dim: None makes one simplex of all elements; an integer makes one per slice along it.
        total: the sum, a positive number.
    """

    kind, arguments, lower = "simplex", ("dim", "total"), 0.0

    def __init__(
        self, params: Tensor | Iterable[Tensor], dim: int | None = None, total: float = 1.0
    ) -> None:
        super().__init__(params)
        self.dim = None if dim is None else check_integer("Simplex dim", dim)
        self.total = check_number("Simplex total", total, "(0, inf)")
        for shape in (tuple(param.shape) for param in self.params):
            if dim is not None and not (-len(shape) <= dim < len(shape) and shape[dim]):
                raise ArgumentError(f"Simplex dim={dim} is no non-empty axis of shape {shape}.")
        if dim is None and not any(param.numel() for param in self.params):
            raise ArgumentError("Simplex needs at least one element.")

    def blocks(self, shapes: Sequence[torch.Size]) -> list[tuple[slice, tuple[int, ...]]]:
        if self.dim is None:
            return super().blocks(shapes)
        axes = [self.dim % len(shape) for shape in shapes]
        return [
            (slice(at, at + 1), (shape[:axis].numel(), shape[axis], shape[axis + 1 :].numel()))
            for at, (shape, axis) in enumerate(zip(shapes, axes))
        ]

    def spans(self, axis: int, dimensions: int) -> bool:
        return self.dim is None or self.dim % dimensions == axis

    def limit(self, block: Block) -> Budget:
        missing = self.total - block.here.sum(1, keepdim=True)
        change = block.kappa * missing
        if not block.is_paper:
            # Rounding error is removed at once, or it would build up as lr decays.
            change = torch.where(missing.abs() < 16 * block.eps * self.total, missing, change)
        own = change, self.total, block.is_paper
        return Budget(block.runs, block.here.shape, block.floor, block.ceiling, *own)


@dataclass
class Budget(Limit):
    """Δ ≥ floor and Σ Δ = change."""

    change: Tensor
    total: float
    is_sparse: bool
    """Whether most floors are −∞, so that the rest can be sorted, as in the paper."""

    def is_free(self, step: Tensor) -> Tensor:
        return step > self.floor

    def normals(self, step: Tensor) -> Tensor:
        return step.new_ones(()).expand(self.shape)

    def errors(self, here: Tensor) -> Tensor:
        return (here.sum(1, keepdim=True) - self.total).abs()

    def nearest(self, target: Tensor, metric: Tensor) -> Tensor:
        if not target.is_cpu and has_float64(target.device):
            target, metric = target.double(), metric.double()  # This spares the check's read.
        result = self._projected(target, metric)
        if target.dtype != torch.float64:
            # A base step much longer than the simplex cancels, and rounds the sum away.
            error = (result.sum(1, keepdim=True) - self.change).abs()
            if (error > 1e-6 * self.total).any():
                result = self._projected(widened(target), widened(metric)).to(target)
        return result

    def _projected(self, target: Tensor, weights: Tensor) -> Tensor:
        floor, total = (
            each.to(target.device).to(target.dtype) for each in (self.floor, self.change)
        )
        # Elimination reads from the device at each pass, and accelerators sort quickly.
        find = shift_by_elimination if target.is_cpu and not self.is_sparse else shift_by_sorting
        self.shift = find(target, weights, floor, total)
        return torch.addcmul(target, weights, self.shift).clamp_(min=floor)


def shift_by_sorting(target: Tensor, weights: Tensor, floor: Tensor, total: Tensor) -> Tensor:
    """The τ with Σ max(floor, target + weights·τ) = total along axis 1.

    This is the paper's velocity projection: only coordinates with a finite floor are sorted.
    """
    restricted = floor.isfinite() & (weights > 0)
    missing = total - torch.where(restricted, floor, target).sum(1, keepdim=True)
    free_weight = weights.masked_fill(restricted, 0).sum(1, keepdim=True)
    shift = torch.where(free_weight > 0, missing / free_weight, torch.inf)
    most = int(restricted.sum(1).max()) if target.is_cpu else target.shape[1]
    if most:
        # A restricted coordinate leaves its floor once τ passes its breakpoint.
        breakpoints = torch.where(restricted, (floor - target) / weights, torch.inf)
        order = breakpoints.topk(most, dim=1, largest=False).indices
        real = restricted.gather(1, order)
        lifted = torch.where(real, (target - floor).gather(1, order), 0).cumsum(1)
        weight = free_weight + (weights.gather(1, order) * real).cumsum(1)
        # The sum is the upper envelope of one line per prefix, so its root is their least root.
        roots = torch.where(weight > 0, (missing - lifted) / weight, torch.inf)
        shift = torch.minimum(shift, roots.amin(1, keepdim=True))
    return shift.nan_to_num(posinf=0.0)


def shift_by_elimination(target: Tensor, weights: Tensor, floor: Tensor, total: Tensor) -> Tensor:
    """The same τ without a sort, for when every coordinate has a floor (Michelot's method).

    Each pass is a Newton step from above on the convex sum, and pins more coordinates for good.
    """
    shift = _ratio(total - target.sum(1, keepdim=True), weights.sum(1, keepdim=True))
    count = torch.full_like(shift, target.shape[1])
    moved, free = torch.empty_like(target), torch.empty_like(target)
    while True:
        torch.addcmul(target, weights, shift, out=moved)
        remaining = torch.gt(moved, floor, out=free).sum(1, keepdim=True)
        if not (remaining < count).any():
            return shift
        count = torch.minimum(count, remaining)
        surplus = moved.clamp_(min=floor).sum(1, keepdim=True) - total
        shift = shift - _ratio(surplus, free.mul_(weights).sum(1, keepdim=True))


def _ratio(amount: Tensor, weight: Tensor) -> Tensor:
    return torch.where(weight > 0, amount / weight, 0.0)
