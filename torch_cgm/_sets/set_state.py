"""A registered `Box` or `Simplex`: its closed-form part of the QP, and its readings."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from .._constraint.bounds import Bound
from .._constraint.sets import Box, Simplex
from .._constraint.state import ConstraintState, Reading, Summary
from .._core.distributed import local_part
from .._core.errors import ArgumentError
from .._core.parameters import Layout, Parameters
from .._qp.sets import Budget, Interval, put, take


class SetRules(NamedTuple):
    """How a step treats set rows."""

    kappa: float
    paper: bool
    """Only rows with g ≥ 0 count. Otherwise satisfied rows can be reached and not crossed."""
    pinned: bool
    """Whether the metric has zeros."""


class Outcome(NamedTuple):
    """A set's part in one step, flat and in the order its parameters were given."""

    value: Tensor
    multiplier: Tensor
    lower: Tensor
    upper: Tensor
    sum_error: list[Tensor]
    sum_multiplier: list[Tensor]


class SetState(ConstraintState):
    needs_own_metric = True
    """Whether the step rests on the solution only in the base optimizer's own, unfloored metric."""

    def __init__(self, name: str, params: Parameters, tensors: list[Tensor]) -> None:
        super().__init__(name)
        index_of = params.index_of
        if any(id(tensor) not in index_of for tensor in tensors):
            raise ArgumentError(
                f"Constraint {name!r} names a tensor that is not one of this optimizer's "
                "parameters. Pass the parameters themselves, not views or copies."
            )
        if any(tensor.is_complex() for tensor in tensors):
            raise ArgumentError(
                f"Constraint {name!r} is a set on a complex parameter, whose entries have no "
                "order. Use a closure on its .abs(), .real or .imag."
            )
        # Positions, not tensors, because Accelerate may swap the parameters.
        self.indices = list(dict.fromkeys(index_of[id(tensor)] for tensor in tensors))
        self.outcome: Outcome | None = None
        self._cached_summary: Summary | None = None

    def reading(self, what: Reading, params: Parameters) -> Tensor | None:
        if self.outcome is None:
            return None
        flat = self._violation(self.outcome) if what == "violation" else getattr(self.outcome, what)
        return self._show(flat, params)

    def limits(
        self, params: Parameters, layout: Layout, position: Tensor, metric: Tensor, rules: SetRules
    ) -> list[Any]:
        """This set's part of the step's QP."""
        raise NotImplementedError

    def outcome_of(
        self, limits: list[Any], position: Tensor, step: Tensor, metric: Tensor, force: Tensor
    ) -> Outcome:
        """`force` is what the set's own rows add to the field."""
        raise NotImplementedError

    def settle(self, layout: Layout, position: Tensor, target: Tensor) -> None:
        """Undo any rounding that took `target` out of the set."""

    def undefined_mark(self, layout: Layout, position: Tensor) -> Tensor:
        """Zero, or NaN if a parameter is not finite."""
        return take(position, layout.runs(self.indices)).mul(0).sum()

    def commit(self, outcome: Outcome, params: Parameters) -> None:
        self.outcome, self._cached_summary = outcome, None
        if params.ranks.sharded:
            # Reduce now: metrics() is often called on one rank only.
            self.summary(params)

    def _violation(self, outcome: Outcome) -> Tensor:
        return (outcome.value - outcome.value.clamp(outcome.lower, outcome.upper)).abs()

    def summary(self, params: Parameters) -> Summary | None:
        if self.outcome is not None and self._cached_summary is None:
            outcome = self.outcome
            value, multiplier = outcome.value, outcome.multiplier
            slack = (torch.where(multiplier > 0, outcome.upper, outcome.lower) - value).abs()
            rows = self._violation(self.outcome), multiplier, -multiplier
            worst = [
                row.max() if row.numel() else value.new_zeros(())
                for row in (*rows, torch.minimum(multiplier.abs(), slack))
            ]
            violation, up, down, loose = params.ranks.max_shards(torch.stack(worst)).tolist()
            self._cached_summary = Summary(
                violation,
                up if up >= down else -down,
                loose,
                float(value) if value.numel() == 1 else math.nan,
            )
        return self._cached_summary

    def _show(self, flat: Tensor, params: Parameters) -> Tensor:
        if len(self.indices) > 1:
            return flat
        return flat.view(params.local[self.indices[0]].shape)

    def shapes(self, params: Parameters) -> list[tuple[int, ...]]:
        tensors = params.tensors
        return [tuple(tensors[index].shape) for index in self.indices]

    def _definition(self) -> dict[str, Any]:
        return {"parameters": list(self.indices)}

    def save(self, params: Parameters) -> dict[str, Any]:
        return super().save(params) | self._definition()

    def differences(self, saved: dict[str, Any]) -> list[str]:
        return super().differences(saved) or [
            f"{self.name!r} has {key} {ours} here and {saved[key]} there"
            for key, ours in self._definition().items()
            if ours != saved[key]
        ]

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        super().load(saved, params)
        self.outcome = self._cached_summary = None


class BoxState(SetState):
    kind, needs_own_metric = "box", False

    def __init__(self, name: str, params: Parameters, box: Box) -> None:
        super().__init__(name, params, box.params)
        if box.lower is None and box.upper is None:
            raise ArgumentError(f"Box {name!r} has no bounds. Give it lower, upper or both.")
        self.set_bounds(box.lower, box.upper, params)
        self._version: object = None

    def limits(
        self, params: Parameters, layout: Layout, position: Tensor, metric: Tensor, rules: SetRules
    ) -> list[Interval]:
        version = self.bounds.version(), params.dtype, params.device
        if version != self._version:
            bounds = self.bounds.checked(self.shapes(params))
            self._low, self._high = (self._flatten(bound, params) for bound in bounds)
            self._version = version
        runs = layout.runs(self.indices)
        here = take(position, runs)
        rooms = []
        for room in (here - self._low, self._high - here):
            if rules.paper:
                counted = (room <= 0) | (self._low == self._high)
                room = torch.where(counted, rules.kappa * room, math.inf)
            else:
                room = leaky_relu(room, rules.kappa, inplace=True)
            rooms.append(
                room.masked_fill_(take(metric, runs) == 0, math.inf) if rules.pinned else room
            )
        return [Interval(runs, rooms[0].neg_(), rooms[1])]

    def _flatten(self, bound: Tensor, params: Parameters) -> Tensor:
        """The bound as each parameter's own dtype rounds it, so that resting on it is exact."""
        owners = [params.tensors[index] for index in self.indices]
        if bound.dim() == 0 and len({owner.dtype for owner in owners}) == 1:
            return bound.to(owners[0].dtype).to(params.device, params.dtype)
        whole = [bound.to(params.device, p.dtype).expand(p.shape).contiguous() for p in owners]
        parts = [local_part(part, owner).flatten() for part, owner in zip(whole, owners)]
        return torch.cat(parts).to(params.dtype)

    def outcome_of(
        self, limits: list[Interval], position: Tensor, step: Tensor, metric: Tensor, force: Tensor
    ) -> Outcome:
        (limit,) = limits
        part = take(step, limit.runs)
        inside = (part > limit.lower) & (part < limit.upper)
        multiplier = take(force, limit.runs).masked_fill(inside, 0)
        return Outcome(
            take(position, limit.runs).clone(), multiplier, self._low, self._high, [], []
        )

    def settle(self, layout: Layout, position: Tensor, target: Tensor) -> None:
        runs = layout.runs(self.indices)
        here = take(position, runs)
        put(
            target,
            runs,
            take(target, runs).clamp(here.minimum(self._low), here.maximum(self._high)),
        )


class SimplexState(SetState):
    kind = "simplex"

    def __init__(self, name: str, params: Parameters, simplex: Simplex) -> None:
        super().__init__(name, params, simplex.params)
        self._dim, self._total = simplex.dim, simplex.total
        self.bounds.lower = 0.0

    def set_bounds(self, lower: Bound, upper: Bound, params: Parameters) -> None:
        raise ArgumentError(
            f"Simplex {self.name!r} has no bounds to set. Cap its entries with a closure."
        )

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

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | {"dim": self._dim, "total": self._total}
