"""Any optimizer that steps from `.grad`, as a base."""

from __future__ import annotations

import inspect
import warnings
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _constants as constants
from .._errors import ArgumentError, ArgumentTypeError, CGMWarning
from .._parameters import Field, Parameters, State
from .._torch.private import copy_all_, local
from .._torch.ranks import laid_out_like
from .._vectors import Workspace
from .base import Base, Undo, snapshot_of
from .diagonals import DIAGONALS
from .metric import LaterScale, StepScale, by_response, lengths_in, of_diagonal, of_sgd
from .own_iterate import Habits, habits_of, share_of_step

_stepping: set[int] = set()
"""The ids of the optimizers that a wrapper is stepping. One may have several wrappers."""


class Wrapped(Base):
    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        _check_steps_from_gradients(optimizer)
        self.optimizer = optimizer
        # An optimizer sets up a parameter's state when it finds it empty, so extras lie apart.
        self._extras: dict[Tensor, State] = defaultdict(dict)
        names = (f"{c.__module__.split('.')[0]}.{c.__name__}" for c in type(optimizer).__mro__)
        self._family = next((name for name in names if name in (*DIAGONALS, "torch.SGD")), "")
        self.has_exact_metric, self.is_normalised = bool(self._family), self._family in DIAGONALS
        self._habits = Habits() if type(optimizer).__module__.startswith("torch.optim.") else None
        self._uncorrected: tuple[Tensor, list[float]] | None = None
        """x + u, and each group's weight sum before the step, if the optimizer has copies."""

    @property
    def is_stepping(self) -> bool:
        return id(self.optimizer) in _stepping

    @property
    def state(self) -> dict[Tensor, State]:
        return self.optimizer.state

    @property
    def extras(self) -> dict[Tensor, State]:
        return self._extras

    def step(self, params: Parameters, gradient: Field, lrs: Sequence[float]) -> None:
        self._step_with(params, gradient, ())

    def propose(
        self, gradient: Field, lrs: Sequence[float], work: Workspace, least_root: float
    ) -> LaterScale:
        params, is_known = work.params, self.has_exact_metric
        self._habits = self._habits or self._find_habits(params.tensors[work.layout.indices[0]])
        weight_sums = [group.get("weight_sum", 0.0) for group in params.groups]
        lengths = None if is_known else lengths_in(work, gradient)
        start = work.step.copy_(work.parameters)
        # An unknown optimizer may overwrite a gradient that the step still needs.
        self._step_with(params, gradient, () if is_known else work.parameters)
        end = work.scratch.copy_(work.parameters)
        self._uncorrected = (end.clone(), weight_sums) if self._habits.copies else None
        copy_all_(list(work.parameters.values()), list(work.step.of.values()))
        torch.sub(end, start, out=start)
        if lengths is not None:
            return partial(self._with_ordinary, by_response(lengths, lrs, work), max(lrs))
        if read := DIAGONALS.get(self._family):
            return of_diagonal(read, self.state, lrs, work, least_root)
        return of_sgd(lrs, work)

    def _with_ordinary(self, later: LaterScale, lr: float) -> StepScale:
        scale = later()
        if lr:
            self.peak_step = max(constants.LENGTH_MEMORY * self.peak_step, scale.taken / lr)
        return scale._replace(ordinary=self.peak_step * lr if self.peak_step else None)

    def _step_with(self, params: Parameters, gradient: Field, copied: Container[int]) -> None:
        originals = [param.grad for param in params.tensors]
        changed = [i for i, part in gradient.items() if part is not originals[i] or i in copied]
        try:
            for index in changed:
                params.tensors[index].grad = self._as_grad(gradient[index], index, params)
            self._step_optimizer()
        finally:
            for param, grad in zip(params.tensors, originals):
                if param.grad is not grad:
                    param.grad = grad

    def _step_optimizer(self) -> None:
        _stepping.add(id(self.optimizer))
        try:
            self.optimizer.step()
        finally:
            _stepping.discard(id(self.optimizer))

    def _find_habits(self, like: Tensor) -> Habits:
        habits = habits_of(self.optimizer, local(like) if not like.is_complex() else like)
        if habits.fault:
            warnings.warn(
                f"{type(self.optimizer).__name__} {habits.fault}, so training may end outside the "
                "constraints or short of their optimum. Wrap another optimizer.",
                CGMWarning,
                stacklevel=2,
            )
        return habits

    def follow(self, work: Workspace) -> None:
        """Leave the optimizer's copies of the iterate as if it had taken Δ itself."""
        if not (self._uncorrected and self._habits):
            return
        (end, weight_sums), self._uncorrected, params = self._uncorrected, None, work.params
        for index, part in work.layout.views(end).items():
            number, state = params.group_of[index], self.state.get(params.tensors[index], {})
            share = 1.0
            if self._habits.is_schedule_free:
                share = share_of_step(params.groups[number], weight_sums[number])
            for name in state.keys() & self._habits.copies:
                local(state[name]).add_(params.local[index] - part, alpha=1 / share)

    def _as_grad(self, part: Tensor, index: int, params: Parameters) -> Tensor:
        param = params.tensors[index]
        if params.groups[params.group_of[index]].get("maximize"):
            part = -part
        if part.is_sparse:
            return part.to(param.dtype)
        is_alike = (part.dtype, part.stride()) == (param.dtype, param.stride())
        # An unknown optimizer may also keep the gradient that it is given.
        if params.ranks.sharded or not (self.has_exact_metric and is_alike):
            part = laid_out_like(param, part)
        return part.to_sparse(1) if self._family == "torch.SparseAdam" else part

    def snapshot(self, params: Parameters) -> Undo:
        undos = [snapshot_of(optimizer.state) for optimizer in _nested(self.optimizer)]
        # Some optimizers count their steps in their groups.
        groups, peak_step = [dict(group) for group in params.groups], self.peak_step

        def undo() -> None:
            for undo_state in undos:
                undo_state()
            self.peak_step = peak_step
            for group, before in zip(params.groups, groups):
                group.update(before)

        return undo

    def lay_out(self, params: Parameters, indices: Iterable[int]) -> None:
        self._step_optimizer()


def _nested(optimizer: torch.optim.Optimizer) -> Iterator[torch.optim.Optimizer]:
    """It, and those that it wraps."""
    yield optimizer
    for inner in vars(optimizer).values():
        if isinstance(inner, torch.optim.Optimizer):
            yield from _nested(inner)


def _check_steps_from_gradients(optimizer: Any) -> None:
    name = type(optimizer).__name__
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise ArgumentTypeError(
            f"Constrained wraps an optimizer, not a {name}. Build one first, as in "
            "Constrained(torch.optim.AdamW(model.parameters()))."
        )
    if hasattr(optimizer, "add_constraint"):
        raise ArgumentError(f"{name} takes constraints already. Call its add_constraint().")
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    if closure is not None and closure.default is inspect.Parameter.empty:
        raise ArgumentError(
            f"{name} cannot be constrained: it evaluates the loss itself, and does not step from "
            ".grad alone. For a deterministic problem, use CGM(adaptive=True)."
        )
    if name == "ZeroRedundancyOptimizer":
        raise ArgumentError(
            f"{name} cannot be constrained: each rank holds only part of its state. Wrap a plain "
            "optimizer, and shard the model with fully_shard."
        )
