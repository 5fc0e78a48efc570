"""`Simplex`: parameters that are non-negative and have a given sum."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from .._core.devices import has_float64, widened
from .._core.errors import ArgumentError
from .._core.options import check_integer, check_number
from .._core.parameters import Parameters
from .._core.vectors import Layout
from .limit import Limit, put, take
from .set_state import Outcome, ParameterSet, SetRules, SetState


class Simplex(ParameterSet):
    """p ≥ 0 and Σp = total. Pass it to `add_constraint`.

    Args:
        params: a tensor or an iterable of them.
        dim: None makes one simplex of all elements; an integer makes one per slice along it.
        total: the sum, a positive number.
    """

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


class SimplexState(SetState):
    kind, spec_class, arguments = "simplex", Simplex, ("dim", "total")

    def __init__(self, name: str, params: Parameters, simplex: Simplex) -> None:
        super().__init__(name, params, simplex)
        self._dim, self._total = simplex.dim, simplex.total
        self.bounds.lower = 0.0

    def sum_multiplier(self, params: Parameters) -> Tensor | None:
        if self.outcome is None:
            return None
        flat = torch.cat([part.flatten() for part in self.outcome.sum_multiplier])
        if self._dim is None:
            return flat[0]
        shape = list(self._show(self.outcome.value, params).shape)
        if len(self.indices) == 1:
            del shape[self._dim]
            return flat.view(shape)
        return flat

    def limits(
        self, params: Parameters, layout: Layout, position: Tensor, metric: Tensor, rules: SetRules
    ) -> list[Budget]:
        limits = []
        for indices, shape in self._blocks(params):
            runs = layout.runs(indices)
            here = take(position, runs).view(shape)
            missing = self._total - here.sum(1, keepdim=True)
            total = rules.kappa * missing
            if rules.paper:
                floor = torch.where(here <= 0, -rules.kappa * here, -math.inf)
            else:
                floor = leaky_relu(here, rules.kappa).neg_()
                # Rounding error is removed at once, or it would build up as lr decays.
                rounding = max(torch.finfo(params.tensors[index].dtype).eps for index in indices)
                total = torch.where(missing.abs() < 16 * rounding * self._total, missing, total)
            if rules.pinned:
                floor.masked_fill_(take(metric, runs).view(shape) == 0, -math.inf)
            limits.append(Budget(runs, floor, total, rules.paper, 1e-6 * self._total))
        return limits

    def _blocks(self, params: Parameters) -> list[tuple[list[int], tuple[int, int, int]]]:
        """Parameters with a shape whose middle axis runs along each simplex."""
        for index in self.indices:
            self._check_unsplit(params.tensors[index])
        if self._dim is None:
            return [(self.indices, (1, sum(params.local[i].numel() for i in self.indices), 1))]
        blocks = []
        for index in self.indices:
            shape = params.local[index].shape
            axis = self._dim % len(shape)
            blocks.append(([index], (shape[:axis].numel(), shape[axis], shape[axis + 1 :].numel())))
        return blocks

    def _check_unsplit(self, param: Tensor) -> None:
        split = [p.dim for p in getattr(param, "placements", ()) if not p.is_replicate()]
        if split and (self._dim is None or self._dim % param.dim() in split):
            raise ArgumentError(
                f"Simplex {self.name!r} would be split across FSDP shards. Lay the parameter out "
                "so that dim is an axis that is not sharded, or keep it in an unsharded model."
            )

    def outcome_of(
        self, limits: list[Budget], position: Tensor, step: Tensor, metric: Tensor, force: Tensor
    ) -> Outcome:
        values, multipliers, errors, shifts = [], [], [], []
        for limit in limits:
            assert limit.shift is not None
            here = limit.slices(position)
            multiplier = limit.slices(force) + limit.shift.to(force)
            values.append(here.flatten().clone())
            multipliers.append(multiplier.mul_(limit.slices(step) <= limit.floor).flatten())
            errors.append((here.sum(1, keepdim=True) - self._total).abs().expand_as(here))
            shifts.append(-limit.shift.to(force))
        value, multiplier = (p[0] if len(p) == 1 else torch.cat(p) for p in (values, multipliers))
        bounds = value.new_zeros(()), value.new_full((), math.inf)
        return Outcome(value, multiplier, *bounds, errors, shifts)

    def _violation(self, outcome: Outcome) -> Tensor:
        sums = torch.cat([error.flatten() for error in outcome.sum_error])
        return torch.maximum(super()._violation(outcome), sums)


@dataclass
class Budget(Limit):
    """Δ ≥ floor and Σ Δ = total along axis 1 of coordinates shaped like `floor`.

    With `sparse`, most floors are −∞ and the rest are sorted, as in the paper.
    """

    floor: Tensor
    total: Tensor
    sparse: bool
    slop: float = 1e-6
    """The error allowed in a float32 sum."""

    def normals(self, step: Tensor) -> Tensor:
        return step.new_ones(()).expand(self.floor.shape)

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
        floor, total = (
            each.to(target.device).to(target.dtype) for each in (self.floor, self.total)
        )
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
