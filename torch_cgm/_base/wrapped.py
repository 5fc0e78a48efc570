"""Any optimizer that steps from `.grad`, as a base."""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.distributed import laid_out_like
from .._core.errors import ArgumentError, ArgumentTypeError
from .._core.internals.tensors import copy_all_
from .._core.parameters import Field, Flat, Parameters, State, Workspace
from . import metric
from .base import Base, Undo, snapshot_of
from .metric import Sizes
from .response import write_measured


class Wrapped(Base):
    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        _check_steps_from_gradients(optimizer)
        self.optimizer = optimizer
        # An optimizer sets up a parameter's state when it finds it empty, so extras lie apart.
        self._extras: dict[Tensor, State] = defaultdict(dict)
        self._peak_step = 0.0
        stock = (
            c.__name__ for c in type(optimizer).__mro__ if c.__module__.startswith("torch.optim.")
        )
        self._family = next(stock)
        self.has_exact_metric = self._family in (*metric.DIAGONALS, "SGD")

    @property
    def state(self) -> dict[Tensor, State]:
        return self.optimizer.state

    @property
    def extras(self) -> dict[Tensor, State]:
        return self._extras

    def step(
        self, params: Parameters, gradient: Field, lrs: Sequence[float], work: Workspace | None
    ) -> None:
        if work:
            work.read(work.step)
        originals = [param.grad for param in params.tensors]
        try:
            for index, part in gradient.items():
                if part is not originals[index]:
                    params.tensors[index].grad = self._as_grad(part, index, params)
            self.optimizer.step()
        finally:
            for param, grad in zip(params.tensors, originals):
                param.grad = grad
        if work:
            # A measured metric still needs the gradient, which may be in the scratch.
            end = work.read(work.scratch if self.has_exact_metric else Flat(work.layout, params))
            copy_all_(work.parameters, list(work.step.of.values()))
            torch.sub(end.all, work.step.all, out=work.step.all)

    def _as_grad(self, part: Tensor, index: int, params: Parameters) -> Tensor:
        param = params.tensors[index]
        if params.groups[params.group_of[index]].get("maximize"):
            part = -part
        if part.is_sparse:
            return part.to(param.dtype)
        if self._family == "SparseAdam":
            return part.to(param.dtype).to_sparse(1)
        is_alike = (part.dtype, part.stride()) == (param.dtype, param.stride())
        if self.has_exact_metric and is_alike and not params.ranks.sharded:
            return part
        # Also because an unknown optimizer may keep the gradient that it is given.
        return laid_out_like(param, part)

    def write_metric(
        self, gradient: Field, lrs: Sequence[float], work: Workspace, least_root: float
    ) -> Sizes:
        if self._family == "SGD":
            return metric.write_sgd(lrs, work)
        if read := metric.DIAGONALS.get(self._family):
            return metric.write_diagonal(read, self.state, lrs, work, least_root)
        sizes = write_measured(self._peak_step, gradient, lrs, work)

        def noted() -> metric.StepScale:
            scale, self._peak_step = sizes()
            return scale

        return noted

    def snapshot(self, params: Parameters) -> Undo:
        undo_state, peak_step = snapshot_of(self.state, params), self._peak_step
        # Some optimizers count their steps in their groups.
        groups = [dict(group) for group in params.groups]

        def undo() -> None:
            undo_state()
            self._peak_step = peak_step
            for group, before in zip(params.groups, groups):
                group.update(before)

        return undo

    def lay_out(self, params: Parameters, indices: Iterable[int]) -> None:
        self.optimizer.step()

    def save(self) -> Any:
        return self._peak_step

    def load(self, saved: Any) -> None:
        self._peak_step = saved or 0.0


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
