"""Closed-form projections of a step onto a box or onto simplices, in a diagonal metric."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.devices import has_float64, widened
from .._core.parameters import Runs


def take(flat: Tensor, runs: Runs) -> Tensor:
    parts = [flat[start:stop] for start, stop in runs]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def put(flat: Tensor, runs: Runs, values: Tensor) -> None:
    parts = values.reshape(-1).split([stop - start for start, stop in runs])
    for (start, stop), part in zip(runs, parts):
        flat[start:stop] = part


@dataclass
class Interval:
    """lower ≤ Δ ≤ upper on some coordinates."""

    runs: Runs
    lower: Tensor
    upper: Tensor

    def tensors(self) -> tuple[Tensor, Tensor]:
        return self.lower, self.upper

    def over(self, lower: Tensor, upper: Tensor) -> Interval:
        return Interval(self.runs, lower, upper)

    def project_(self, step: Tensor, metric: Tensor) -> None:
        part = take(step, self.runs)
        put(step, self.runs, part.clamp(self.lower.to(part), self.upper.to(part)))

    def pin_(self, metric: Tensor, step: Tensor) -> None:
        """Zero the metric where a projected step rests on a bound."""
        part = take(step, self.runs)
        put(
            metric, self.runs, take(metric, self.runs) * ((part > self.lower) & (part < self.upper))
        )


@dataclass
class Budget:
    """Δ ≥ floor and Σ Δ = total along axis 1 of coordinates shaped like `floor`.

    With `sparse`, most floors are −∞ and the rest are sorted, as in the paper.
    """

    runs: Runs
    floor: Tensor
    total: Tensor
    sparse: bool
    slop: float = 1e-6
    """The error allowed in a float32 sum."""
    shift: Tensor | None = None
    """The multiplier of each sum, negated, as of the last projection."""

    def tensors(self) -> tuple[Tensor, Tensor]:
        return self.floor, self.total

    def over(self, floor: Tensor, total: Tensor) -> Budget:
        return replace(self, floor=floor, total=total)

    def slices(self, flat: Tensor) -> Tensor:
        return take(flat, self.runs).view(self.floor.shape)

    def project_(self, step: Tensor, metric: Tensor) -> None:
        target, weights = self.slices(step), self.slices(metric)
        if not target.is_cpu and has_float64(target.device):
            target, weights = target.double(), weights.double()  # This spares the check's read.
        result = self._projected(target, weights)
        if target.dtype != torch.float64:
            # A base step much longer than the simplex cancels, and rounds the sum away.
            error = (result.sum(1, keepdim=True) - self.total).abs()
            if (error > self.slop).any():
                result = self._projected(widened(target), widened(weights)).to(target)
        put(step, self.runs, result)

    def _projected(self, target: Tensor, weights: Tensor) -> Tensor:
        floor, total = (each.to(target.device).to(target.dtype) for each in self.tensors())
        # Elimination reads from the device at each pass, and accelerators sort quickly.
        find = shift_by_elimination if target.is_cpu and not self.sparse else shift_by_sorting
        self.shift = find(target, weights, floor, total)
        return torch.addcmul(target, weights, self.shift).clamp_(min=floor)

    def pin_(self, metric: Tensor, step: Tensor) -> None:
        """Zero the metric where a projected step rests on its floor."""
        put(metric, self.runs, self.slices(metric) * (self.slices(step) > self.floor))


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
