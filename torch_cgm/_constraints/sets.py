"""`Box` and `Simplex`: constraints on the parameters themselves, handled in closed form."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from .._distributed import local_part
from .._errors import ArgumentError, ArgumentTypeError, NonFiniteError
from .._options import check_integer, check_number
from .._parameters import Layout, Parameters
from .._qp.sets import Budget, Interval, put, take
from .handle import Bound, Constraint, Summary

if TYPE_CHECKING:
    from .registry import Registry


class Box:
    """lower ≤ p ≤ upper for every element of some parameters. Pass it to `add_constraint`.

    Args:
        params: a tensor or an iterable of them.
        lower, upper: numbers, or tensors that broadcast to each parameter. None is no bound.
    """

    def __init__(
        self, params: Tensor | Iterable[Tensor], lower: Bound = None, upper: Bound = None
    ) -> None:
        self.params = tensor_list("Box", params)
        self.lower, self.upper = lower, upper


class Simplex:
    """p ≥ 0 and Σp = total. Pass it to `add_constraint`.

    Args:
        params: a tensor or an iterable of them.
        dim: None makes one simplex of all elements; an integer makes one per slice along it.
        total: the sum, a positive number.
    """

    def __init__(
        self, params: Tensor | Iterable[Tensor], dim: int | None = None, total: float = 1.0
    ) -> None:
        self.params = tensor_list("Simplex", params)
        self.dim = None if dim is None else check_integer("Simplex dim", dim)
        self.total = check_number("Simplex total", total, "(0, inf)")
        for shape in (tuple(param.shape) for param in self.params):
            if dim is not None and not (-len(shape) <= dim < len(shape) and shape[dim]):
                raise ArgumentError(f"Simplex dim={dim} is no non-empty axis of shape {shape}.")
        if dim is None and not any(param.numel() for param in self.params):
            raise ArgumentError("Simplex needs at least one element.")


class Rules(NamedTuple):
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


class SetConstraint(Constraint):
    def __init__(self, registry: Registry, name: str, tensors: list[Tensor]) -> None:
        super().__init__(registry, name)
        index_of = registry.parameters().index_of
        if any(id(tensor) not in index_of for tensor in tensors):
            raise ArgumentError(
                f"Constraint {name!r} names a tensor that is not one of this optimizer's "
                "parameters. Pass the parameters themselves, not views or copies."
            )
        # Positions, not tensors, because Accelerate may swap the parameters.
        self._indices = list(dict.fromkeys(index_of[id(tensor)] for tensor in tensors))
        self._outcome: Outcome | None = None
        self._cached_summary: Summary | None = None

    @property
    def value(self) -> Tensor | None:
        return self._outcome and self._show(self._outcome.value)

    @property
    def violation(self) -> Tensor | None:
        return self._outcome and self._show(self._violation(self._outcome))

    @property
    def multiplier(self) -> Tensor | None:
        return self._outcome and self._show(self._outcome.multiplier)

    def _limits(
        self, params: Parameters, layout: Layout, position: Tensor, metric: Tensor, rules: Rules
    ) -> list[Any]:
        """This set's part of the step's QP."""
        raise NotImplementedError

    def _result(
        self, limits: list[Any], position: Tensor, step: Tensor, metric: Tensor, force: Tensor
    ) -> Outcome:
        """`force` is what the set's own rows add to the field."""
        raise NotImplementedError

    def _settle(self, layout: Layout, position: Tensor, target: Tensor) -> None:
        """Undo any rounding that took `target` out of the set."""

    def _check_finite(self, params: Parameters, layout: Layout, position: Tensor) -> None:
        if not take(position, layout.runs(self._indices)).mul(0).sum().isfinite():
            raise NonFiniteError(
                f"Constraint {self.name!r} covers a parameter that holds a NaN or an infinity. "
                "Start from finite parameters."
            )

    def _commit(self, outcome: Outcome, params: Parameters) -> None:
        self._outcome, self._cached_summary = outcome, None
        if params.ranks.sharded:
            # Reduce now: metrics() is often called on one rank only.
            self._summary()

    def _violation(self, outcome: Outcome) -> Tensor:
        return (outcome.value - outcome.value.clamp(outcome.lower, outcome.upper)).abs()

    def _summary(self) -> Summary | None:
        if self._outcome is not None and self._cached_summary is None:
            value, multiplier, lower, upper = self._outcome[:4]
            slack = (torch.where(multiplier > 0, upper, lower) - value).abs()
            rows = self._violation(self._outcome), multiplier, -multiplier
            worst = [
                row.max() if row.numel() else value.new_zeros(())
                for row in (*rows, torch.minimum(multiplier.abs(), slack))
            ]
            ranks = self._registry.parameters().ranks
            violation, up, down, loose = ranks.max_shards(torch.stack(worst)).tolist()
            self._cached_summary = Summary(violation, up if up >= down else -down, loose)
        return self._cached_summary

    def _show(self, flat: Tensor) -> Tensor:
        if len(self._indices) > 1:
            return flat
        return flat.view(self._registry.parameters().local[self._indices[0]].shape)

    def _shapes(self) -> list[tuple[int, ...]]:
        tensors = self._registry.parameters().tensors
        return [tuple(tensors[index].shape) for index in self._indices]

    def _definition(self) -> dict[str, Any]:
        return {"parameters": list(self._indices)}

    def _save(self) -> dict[str, Any]:
        return super()._save() | self._definition()

    def _differences(self, saved: dict[str, Any]) -> list[str]:
        return super()._differences(saved) or [
            f"{self.name!r} has {key} {ours} here and {saved[key]} there"
            for key, ours in self._definition().items()
            if ours != saved[key]
        ]

    def _load(self, saved: dict[str, Any]) -> None:
        super()._load(saved)
        self._outcome = self._cached_summary = None


class BoxConstraint(SetConstraint):
    kind = "box"

    def __init__(self, registry: Registry, name: str, box: Box) -> None:
        super().__init__(registry, name, box.params)
        if box.lower is None and box.upper is None:
            raise ArgumentError(f"Box {name!r} has no bounds. Give it lower, upper or both.")
        self.set_bounds(box.lower, box.upper)
        self._version: object = None

    def _limits(
        self, params: Parameters, layout: Layout, position: Tensor, metric: Tensor, rules: Rules
    ) -> list[Interval]:
        version = self._bounds_version(), params.dtype, params.device
        if version != self._version:
            bounds = self._check_bounds(self._lower, self._upper)
            self._low, self._high = (self._flatten(bound, params) for bound in bounds)
            self._version = version
        runs = layout.runs(self._indices)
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
        owners = [params.tensors[index] for index in self._indices]
        if bound.dim() == 0 and len({owner.dtype for owner in owners}) == 1:
            return bound.to(owners[0].dtype).to(params.device, params.dtype)
        whole = [bound.to(params.device, p.dtype).expand(p.shape).contiguous() for p in owners]
        parts = [local_part(part, owner).flatten() for part, owner in zip(whole, owners)]
        return torch.cat(parts).to(params.dtype)

    def _result(
        self, limits: list[Interval], position: Tensor, step: Tensor, metric: Tensor, force: Tensor
    ) -> Outcome:
        (limit,) = limits
        part = take(step, limit.runs)
        inside = (part > limit.lower) & (part < limit.upper)
        multiplier = take(force, limit.runs).masked_fill(inside, 0)
        return Outcome(take(position, limit.runs), multiplier, self._low, self._high, [], [])

    def _settle(self, layout: Layout, position: Tensor, target: Tensor) -> None:
        runs = layout.runs(self._indices)
        here = take(position, runs)
        put(
            target,
            runs,
            take(target, runs).clamp(here.minimum(self._low), here.maximum(self._high)),
        )


class SimplexConstraint(SetConstraint):
    kind = "simplex"

    def __init__(self, registry: Registry, name: str, simplex: Simplex) -> None:
        super().__init__(registry, name, simplex.params)
        self._dim, self._total = simplex.dim, simplex.total
        self._lower = 0.0

    def set_bounds(self, lower: Bound = None, upper: Bound = None) -> None:
        raise ArgumentError(
            f"Simplex {self.name!r} has no bounds to set. Cap its entries with a closure."
        )

    @property
    def sum_multiplier(self) -> Tensor | None:
        if self._outcome is None:
            return None
        flat = torch.cat([part.flatten() for part in self._outcome.sum_multiplier])
        if self._dim is None:
            return flat[0]
        shape = list(self._show(self._outcome.value).shape)
        if len(self._indices) == 1:
            del shape[self._dim]
            return flat.view(shape)
        return flat

    def _limits(
        self, params: Parameters, layout: Layout, position: Tensor, metric: Tensor, rules: Rules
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
        for index in self._indices:
            self._check_unsplit(params.tensors[index])
        if self._dim is None:
            return [(self._indices, (1, sum(params.local[i].numel() for i in self._indices), 1))]
        blocks = []
        for index in self._indices:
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

    def _result(
        self, limits: list[Budget], position: Tensor, step: Tensor, metric: Tensor, force: Tensor
    ) -> Outcome:
        values, multipliers, errors, shifts = [], [], [], []
        for limit in limits:
            assert limit.shift is not None
            here = limit.slices(position)
            multiplier = limit.slices(force) + limit.shift.to(force)
            values.append(here.flatten())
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


def tensor_list(owner: str, params: Tensor | Iterable[Tensor]) -> list[Tensor]:
    found = (
        [params] if isinstance(params, Tensor) or not isinstance(params, Iterable) else [*params]
    )
    if not found:
        raise ArgumentError(f"{owner} got no parameters. A generator may have been used up.")
    if not all(isinstance(param, Tensor) for param in found):
        raise ArgumentTypeError(f"{owner} takes a tensor or an iterable of tensors.")
    return found
