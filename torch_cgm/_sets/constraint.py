"""A set of any kind, as one of an optimizer's constraints."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from .._bounds import Bound
from .._errors import ArgumentError, ConstraintError
from .._parameters import Parameters
from .._state import ConstraintState, Reading, Summary
from .._torch.ranks import local_part
from .._vectors import Layout, flattened, put, take
from .base import Block, Limit, ParameterSet


class Readings(NamedTuple):
    """What the handle shows of a step: a number for each entry, as flat vectors."""

    value: Tensor
    multiplier: Tensor
    lower: Tensor
    upper: Tensor
    sum_error: Sequence[Tensor] = ()
    sum_multiplier: Sequence[Tensor] = ()
    """For each block, those of the rows that span several entries."""

    def violation(self) -> Tensor:
        own = (self.value - self.value.clamp(self.lower, self.upper)).abs()
        return own.maximum(_joined(self.sum_error)) if self.sum_error else own


class SetConstraint(ConstraintState):
    """A step calls `limits`, and then `update`."""

    def __init__(self, name: str, params: Parameters, spec: ParameterSet) -> None:
        super().__init__(name)
        if any(id(tensor) not in params.index_of for tensor in spec.params):
            raise ArgumentError(
                f"Constraint {name!r} names a tensor that is not one of this optimizer's "
                "parameters. Pass the parameters themselves, not views or copies."
            )
        if any(tensor.is_complex() for tensor in spec.params):
            raise ArgumentError(
                f"Constraint {name!r} is a set on a complex parameter, whose entries have no "
                "order. Use a closure on its .abs(), .real or .imag."
            )
        if spec.is_only_bounds and spec.lower is None and spec.upper is None:
            raise ArgumentError(
                f"{type(spec).__name__} {name!r} has no bounds. Give it lower, upper or both."
            )
        # Positions, not tensors, because Accelerate may swap the parameters.
        self.indices = list(dict.fromkeys(params.index_of[id(tensor)] for tensor in spec.params))
        self.kind, self.spec = spec.kind, copy.copy(spec)
        self.spec.params = []
        self.definition = {"parameters": self.indices[:]}
        self.definition |= {each: getattr(spec, each) for each in spec.arguments}
        self._given = {i: (id(params.tensors[i]), params.tensors[i].shape) for i in self.indices}
        self.bounds.assign(spec.lower, spec.upper, self.shapes(params))
        self.readings: Readings | None = None
        self._summary: Summary | None = None
        self._version: object = None

    @classmethod
    def rebuilt(cls, name: str, params: Parameters, saved: dict[str, Any]) -> SetConstraint:
        kind = next(each for each in ParameterSet.__subclasses__() if each.kind == saved["kind"])
        names = *kind.arguments, *(("lower", "upper") if kind.is_only_bounds else ())
        tensors = [params.tensors[index] for index in saved["parameters"]]
        return cls(name, params, kind(tensors, **{each: saved[each] for each in names}))

    def check_parameters(self, params: Parameters) -> None:
        """A trainer may swap a parameter for one like it, and for no other."""
        for index, (identity, shape) in self._given.items():
            param = params.tensors[index] if index < len(params.tensors) else None
            if param is None or (id(param) != identity and param.shape != shape):
                raise ConstraintError(
                    f"The parameters of constraint {self.name!r} have been replaced by tensors of "
                    "other shapes, as DeepSpeed's ZeRO does, which is not supported. Shard the "
                    "model with fully_shard (FSDP2), and build the optimizer afterwards."
                )
            split = (p.dim for p in getattr(param, "placements", ()) if not p.is_replicate())
            if any(self.spec.spans(axis, param.dim()) for axis in split):
                raise ArgumentError(
                    f"{type(self.spec).__name__} {self.name!r} would be split across FSDP shards. "
                    "Lay the parameter out so that dim is an axis that is not sharded, or keep it "
                    "in an unsharded model."
                )

    def set_bounds(self, lower: Bound, upper: Bound, params: Parameters) -> None:
        if not self.spec.is_only_bounds:
            raise ArgumentError(
                f"{type(self.spec).__name__} {self.name!r} has no bounds to set. Cap its entries "
                "with a closure."
            )
        super().set_bounds(lower, upper, params)

    def undefined_mark(self, layout: Layout, position: Tensor) -> Tensor:
        """Zero, or NaN if a parameter is not finite."""
        return take(position, layout.runs(self.indices)).mul(0).sum()

    def limits(
        self,
        params: Parameters,
        layout: Layout,
        position: Tensor,
        kappa: float,
        is_paper: bool,
        pins: Tensor | None,
    ) -> list[Limit]:
        """On the step from `position`. `pins` is the metric if it has zeros, which lift bounds."""
        limits = []
        if self._version != (version := (self.bounds.version(), params.dtype, params.device)):
            bounds = self.bounds.checked(self.shapes(params))
            self._low, self._high = (self._flatten(bound, params) for bound in bounds)
            self._version = version
        for chosen, shape in self.spec.blocks([params.local[i].shape for i in self.indices]):
            runs = layout.runs(indices := self.indices[chosen])
            here, rooms = take(position, runs), []
            for bound, given in ((self._low, self.bounds.lower), (self._high, self.bounds.upper)):
                if given is None:
                    rooms.append(here.new_full((), math.inf))
                    continue
                room = here - bound if bound is self._low else bound - here
                if is_paper:
                    counts = (room <= 0) | (self._low == self._high)
                    room = torch.where(counts, kappa * room, math.inf)
                else:
                    room = leaky_relu(room, kappa, inplace=True)
                if pins is not None:
                    room.masked_fill_(take(pins, runs) == 0, math.inf)
                rooms.append(room.view(shape))
            eps = max(torch.finfo(params.tensors[index].dtype).eps for index in indices)
            block = Block(runs, here.view(shape), rooms[0].neg_(), rooms[1], kappa, is_paper, eps)
            limits.append(self.spec.limit(block))
        return limits

    def _flatten(self, bound: Tensor, params: Parameters) -> Tensor:
        """The bound as each parameter's own dtype rounds it, so that resting on it is exact."""
        owners = [params.tensors[index] for index in self.indices]
        is_alike = len({owner.dtype for owner in owners}) == 1 or not self.spec.is_only_bounds
        if bound.dim() == 0 and is_alike:
            return bound.to(owners[0].dtype).to(params.device, params.dtype)
        whole = [bound.to(params.device, p.dtype).expand(p.shape).contiguous() for p in owners]
        parts = [local_part(part, owner).flatten() for part, owner in zip(whole, owners)]
        return torch.cat(parts).to(params.dtype)

    def settle_(self, layout: Layout, position: Tensor, target: Tensor) -> None:
        """Undo any rounding that took `target` over a bound."""
        if self.spec.is_only_bounds:
            here = take(position, runs := layout.runs(self.indices))
            widest = here.minimum(self._low), here.maximum(self._high)
            put(target, runs, take(target, runs).clamp(*widest))

    def read(self, limits: list[Limit], position: Tensor, step: Tensor, force: Tensor) -> Readings:
        """`force` is what the set's own rows add to the field."""
        values, multipliers, errors, shifts = [], [], [], []
        for limit in limits:
            here, own, taken = limit.part(position), limit.part(force), limit.part(step)
            if (error := limit.errors(here)) is not None and limit.shift is not None:
                errors.append(error.expand_as(here))
                shifts.append(-limit.shift.to(force))
                normals = limit.normals(taken)
                own = own if normals is None else own.addcmul(shifts[-1], normals, value=-1)
            values.append(here.clone())
            multipliers.append(own.masked_fill(limit.is_free(taken), 0))
        return Readings(
            _joined(values), _joined(multipliers), self._low, self._high, errors, shifts
        )

    def violation_now(self, params: Parameters) -> float:
        """Its worst, at the parameters as they are. Every rank must call it."""
        self.watch_bounds()
        layout, position = Layout(params, self.indices), flattened(params, self.indices)
        limits = self.limits(params, layout, position, 1.0, False, None)
        errors = [
            error for limit in limits if (error := limit.errors(limit.part(position))) is not None
        ]
        own = (position - position.clamp(self._low, self._high)).abs()
        worst = _joined([own, *errors, own.new_zeros(1)]).nan_to_num(math.inf, math.inf).max()
        return float(params.ranks.max_shards(worst))

    def update(self, readings: Readings, params: Parameters) -> None:
        self.readings, self._summary = readings, None
        if params.ranks.sharded:
            self.summary(params)  # Reduce now: metrics() is often called on one rank only.

    def reading(self, what: Reading, params: Parameters) -> Tensor | None:
        if (own := self.readings) is None:
            return None
        flat = own.violation() if what == "violation" else getattr(own, what)
        return flat if len(self.indices) > 1 else flat.view(params.local[self.indices[0]].shape)

    def sum_multiplier(self, params: Parameters) -> Tensor | None:
        if not (self.readings and self.readings.sum_multiplier):
            return None
        flat, shape = _joined(self.readings.sum_multiplier), params.local[self.indices[0]].shape
        kept = [size for axis, size in enumerate(shape) if not self.spec.spans(axis, len(shape))]
        return flat.view(kept) if math.prod(kept) == len(flat) else flat

    def summary(self, params: Parameters) -> Summary | None:
        if (own := self.readings) is not None and self._summary is None:
            value, multiplier = own.value, own.multiplier
            slack = (torch.where(multiplier > 0, own.upper, own.lower) - value).abs()
            rows = own.violation(), multiplier, -multiplier, multiplier.abs().minimum(slack)
            worst = torch.stack([row.max() if len(row) else value.new_zeros(()) for row in rows])
            violation, up, down, loose = params.ranks.max_shards(worst).tolist()
            single = float(value) if len(value) == 1 else math.nan
            self._summary = Summary(violation, up if up >= down else -down, loose, single)
        return self._summary

    def shapes(self, params: Parameters) -> list[tuple[int, ...]]:
        return [tuple(params.tensors[index].shape) for index in self.indices]

    def save(self, params: Parameters) -> dict[str, Any]:
        return super().save(params) | self.definition

    def differences(self, saved: dict[str, Any], params: Parameters) -> list[str]:
        return super().differences(saved, params) or [
            f"{self.name!r} has {key} {ours} here and {saved[key]} there"
            for key, ours in self.definition.items()
            if ours != saved[key]
        ]

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        super().load(saved, params)
        self.readings = self._summary = None


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0].flatten() if len(parts) == 1 else torch.cat([part.flatten() for part in parts])
