"""`Box`: bounds on each element of some parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from .._constraint.bounds import Bound
from .._core.distributed import local_part
from .._core.errors import ArgumentError
from .._core.parameters import Parameters
from .._core.vectors import Layout
from .limit import Limit, put, take
from .set_state import Outcome, ParameterSet, SetRules, SetState


class Box(ParameterSet):
    """lower ≤ p ≤ upper for every element of some parameters. Pass it to `add_constraint`.

    Args:
        params: a tensor or an iterable of them.
        lower, upper: numbers, or tensors that broadcast to each parameter. None is no bound.
    """

    def __init__(
        self, params: Tensor | Iterable[Tensor], lower: Bound = None, upper: Bound = None
    ) -> None:
        super().__init__(params)
        self.lower, self.upper = lower, upper


@dataclass
class Interval(Limit):
    """lower ≤ Δ ≤ upper on some coordinates."""

    lower: Tensor
    upper: Tensor

    def project_(self, step: Tensor, metric: Tensor) -> None:
        part = take(step, self.runs)
        put(step, self.runs, part.clamp(self.lower.to(part), self.upper.to(part)))

    def pin_(self, metric: Tensor, step: Tensor) -> None:
        """Zero the metric where a projected step rests on a bound."""
        part = take(step, self.runs)
        put(
            metric, self.runs, take(metric, self.runs) * ((part > self.lower) & (part < self.upper))
        )


class BoxState(SetState):
    kind, spec_class, needs_own_metric = "box", Box, False

    def __init__(self, name: str, params: Parameters, box: Box) -> None:
        super().__init__(name, params, box)
        if box.lower is None and box.upper is None:
            raise ArgumentError(f"Box {name!r} has no bounds. Give it lower, upper or both.")
        self.set_bounds(box.lower, box.upper, params)
        self._version: object = None

    @classmethod
    def spec_from(cls, tensors: list[Tensor], saved: dict[str, Any]) -> Box:
        return Box(tensors, saved["lower"], saved["upper"])

    def set_bounds(self, lower: Bound, upper: Bound, params: Parameters) -> None:
        self.bounds.assign(lower, upper, self.shapes(params))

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
