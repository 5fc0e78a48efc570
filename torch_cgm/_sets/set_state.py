"""What every kind of set has: the user's description of it, and its state in an optimizer."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._constraint.bounds import Bound
from .._constraint.state import ConstraintState, Reading, Summary
from .._core.errors import ArgumentError, ConstraintError
from .._core.internals import fsdp
from .._core.parameters import Parameters, tensor_list
from .._core.vectors import Layout
from .limit import take


class ParameterSet:
    """What the user passes to `add_constraint`."""

    def __init__(self, params: Tensor | Iterable[Tensor]) -> None:
        self.params = tensor_list(type(self).__name__, params)
        fsdp.refuse_if_flattened(self.params[0])


class SetRules(NamedTuple):
    """How a step treats set rows."""

    kappa: float
    """The share of the way back that a parameter outside the set must go."""
    paper: bool
    """Only rows with g ≥ 0 count. Otherwise satisfied rows can be reached and not crossed."""
    pinned: bool
    """Whether the metric has zeros."""


class Outcome(NamedTuple):
    """What the handle shows of a step: a number for each of the set's rows, as flat vectors."""

    value: Tensor
    multiplier: Tensor
    lower: Tensor
    upper: Tensor
    sum_error: Sequence[Tensor] = ()
    sum_multiplier: Sequence[Tensor] = ()


class SetState(ConstraintState):
    """A subclass is found by its `spec_class`, and in a pickle by its `kind`."""

    spec_class: Any
    arguments: tuple[str, ...] = ()
    """The attributes of a spec that define it beside its parameters. Checkpoints hold them."""
    needs_own_metric = True
    """Whether the step rests on the solution only in the base optimizer's own, unfloored metric."""

    def __init__(self, name: str, params: Parameters, spec: ParameterSet) -> None:
        super().__init__(name)
        index_of, tensors = params.index_of, spec.params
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
        self.definition = {"parameters": self.indices[:]}
        self.definition |= {each: getattr(spec, each) for each in self.arguments}
        self._given = {i: (id(params.tensors[i]), params.tensors[i].shape) for i in self.indices}
        self.outcome: Outcome | None = None
        self._cached_summary: Summary | None = None

    @classmethod
    def spec_from(cls, tensors: list[Tensor], saved: dict[str, Any]) -> ParameterSet:
        return cls.spec_class(tensors, **{each: saved[each] for each in cls.arguments})

    def check_parameters(self, params: Parameters) -> None:
        """A trainer may swap a parameter for one like it, and for no other."""
        tensors = params.tensors
        for index, (identity, shape) in self._given.items():
            if index >= len(tensors) or (
                id(tensors[index]) != identity and tensors[index].shape != shape
            ):
                raise ConstraintError(
                    f"The parameters of constraint {self.name!r} have been replaced by tensors of "
                    "other shapes, as DeepSpeed's ZeRO does, which is not supported. Shard the "
                    "model with fully_shard (FSDP2), and build the optimizer afterwards."
                )

    def set_bounds(self, lower: Bound, upper: Bound, params: Parameters) -> None:
        raise ArgumentError(
            f"{self.spec_class.__name__} {self.name!r} has no bounds to set. Cap its entries with "
            "a closure."
        )

    def reading(self, what: Reading, params: Parameters) -> Tensor | None:
        if self.outcome is None:
            return None
        flat = self._violation(self.outcome) if what == "violation" else getattr(self.outcome, what)
        return self._show(flat, params)

    @abstractmethod
    def limits(
        self, params: Parameters, layout: Layout, position: Tensor, metric: Tensor, rules: SetRules
    ) -> list[Any]:
        """Its `Limit`s on the step from `position`. The vectors are flat, as `layout` says."""

    @abstractmethod
    def outcome_of(
        self, limits: list[Any], position: Tensor, step: Tensor, metric: Tensor, force: Tensor
    ) -> Outcome:
        """`force` is what the set's own rows add to the field."""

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
        """In its one parameter's shape, if there is a row for each element."""
        first, *others = (params.local[index] for index in self.indices)
        return flat if others or len(flat) != first.numel() else flat.view(first.shape)

    def shapes(self, params: Parameters) -> list[tuple[int, ...]]:
        tensors = params.tensors
        return [tuple(tensors[index].shape) for index in self.indices]

    def save(self, params: Parameters) -> dict[str, Any]:
        return super().save(params) | self.definition

    def differences(self, saved: dict[str, Any]) -> list[str]:
        return super().differences(saved) or [
            f"{self.name!r} has {key} {ours} here and {saved[key]} there"
            for key, ours in self.definition.items()
            if ours != saved[key]
        ]

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        super().load(saved, params)
        self.outcome = self._cached_summary = None


def new_set_state(name: str, params: Parameters, spec: ParameterSet) -> SetState:
    kind = next(each for each in SetState.__subclasses__() if isinstance(spec, each.spec_class))
    return kind(name, params, spec)


def rebuilt_set_state(name: str, params: Parameters, saved: dict[str, Any]) -> SetState:
    kind = next(each for each in SetState.__subclasses__() if each.kind == saved["kind"])
    tensors = [params.tensors[index] for index in saved["parameters"]]
    return kind(name, params, kind.spec_from(tensors, saved))
