"""Per-parameter state during a step. Nothing reaches the optimizer before `commit`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ._distributed import local
from ._field import Field
from ._options import Options
from ._parameters import Parameters, working_dtype
from ._rule import Batch, Rule
from ._secants import STATE_NAMES

State = dict[str, Any]


class States:
    def __init__(
        self, stored: dict[Tensor, State], params: Parameters, rule: Rule, options: Options
    ) -> None:
        self._stored, self._params, self._options = stored, params, options
        self._moment_names = [rule.moment_names(group) for group in params.groups]
        self._extra: tuple[str, ...] = ("previous_field",) if options.method == "optimistic" else ()
        self._extra = STATE_NAMES if options.adaptive else self._extra
        self._opened: dict[int, State] = {}

    def of(self, index: int) -> State:
        if index not in self._opened:
            param = self._params.tensors[index]
            state = dict(self._stored.get(param, ()))
            state.setdefault("step", 0)
            for name in self._moment_names[self._params.group_of[index]] + self._extra:
                if state.get(name) is None:
                    state[name] = torch.zeros_like(param, dtype=working_dtype(param.dtype))
            if self._options.average and "average" not in state:
                state["average"] = param.detach().to(working_dtype(param.dtype), copy=True)
            self._opened[index] = state
        return self._opened[index]

    def batches(self, indices: Iterable[int], field: Field, lrs: list[float]) -> list[Batch]:
        batches: dict[tuple[int, int], Batch] = {}
        params = self._params
        for index in indices:
            state, number = self.of(index), params.group_of[index]
            names = self._moment_names[number]
            key = number, state["step"] + 1
            if key not in batches:
                moments: list[list[Tensor]] = [[] for _ in names]
                batches[key] = Batch(
                    params.groups[number], lrs[number], key[1], [], [], [], moments
                )
            batch = batches[key]
            batch.indices.append(index)
            batch.params.append(params.local[index])
            batch.field.append(field[index])
            for moment, name in zip(batch.moments, names):
                moment.append(local(state[name]) if params.ranks.sharded else state[name])
        return list(batches.values())

    def extrapolated(self, field: Field) -> Field:
        """2F − F_previous, the optimistic guess at the field one step ahead."""
        guess = dict(field)
        for index, part in field.items():
            state = self._stored.get(self._params.tensors[index], {})
            if state.get("step") and "previous_field" in state:
                guess[index] = 2 * part - local(state["previous_field"])
        return guess

    def remember_field(self, field: Field) -> None:
        for index, part in field.items():
            local(self.of(index)["previous_field"]).copy_(part)

    def average_in(self, steps: int) -> None:
        """Add the current parameters, which are iterate number `steps`, to the average."""
        params = self._params
        share = min(1.0, (2 if self._options.average == "linear" else 1) / (steps + 1))
        for index, param in enumerate(params.tensors):
            if params.can_move(index) or self._stored.get(param):
                average = local(self.of(index)["average"])
                average.lerp_(params.local[index].to(average.dtype), share)

    def commit(self, stepped: Iterable[int]) -> None:
        for index in stepped:
            self.of(index)["step"] += 1
        for index, state in self._opened.items():
            self._stored.setdefault(self._params.tensors[index], {}).update(state)

    def open(self, indices: Iterable[int]) -> None:
        """Create state without taking a step."""
        for index in indices:
            self.of(index)
        self.commit([])
