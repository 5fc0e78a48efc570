"""SGD and AdamW through torch's functional updates, with state in at least float32."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.adamw import adamw
from torch.optim.sgd import sgd

from .._errors import ArgumentError
from .._parameters import Field, Group, Parameters, State, working_dtype
from .._settings import check_number
from .._torch.private import local
from .._vectors import Workspace
from . import diagonals
from .base import Base, Undo, snapshot_of
from .metric import LaterScale, of_diagonal, of_sgd


class Batch(NamedTuple):
    """Tensors of one group, device, dtype and number of steps. Their step goes to `targets`."""

    targets: list[Tensor]
    gradients: list[Tensor]
    states: list[State]

    def moments(self, name: str) -> list[Tensor]:
        return [local(state[name]) for state in self.states]


class Builtin(Base):
    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self._optimizer = optimizer

    @property
    def state(self) -> dict[Tensor, State]:
        return self._optimizer.state

    extras = state

    @abstractmethod
    def check(self, group: Group) -> None:
        """Raise if a group's hyperparameters are unusable."""

    @abstractmethod
    def moment_names(self, group: Group) -> tuple[str, ...]: ...

    @abstractmethod
    def update(self, batch: Batch, group: Group, lr: float) -> None: ...

    @abstractmethod
    def metric(self, lrs: Sequence[float], work: Workspace, least_root: float) -> LaterScale: ...

    def step(self, params: Parameters, gradient: Field, lrs: Sequence[float]) -> None:
        self._add_steps(params, gradient, lrs, {})

    def propose(
        self, gradient: Field, lrs: Sequence[float], work: Workspace, least_root: float
    ) -> LaterScale:
        # Updating zeros gives u without the rounding of x + u.
        work.step.all.zero_()
        self._add_steps(work.params, gradient, lrs, work.step.of)
        return self.metric(lrs, work, least_root)

    def _add_steps(
        self, params: Parameters, gradient: Field, lrs: Sequence[float], targets: Field
    ) -> None:
        """To the `targets`, and to the parameters that have none."""
        decays = [group["weight_decay"] - self.coupled_decay(group) for group in params.groups]
        batches: dict[tuple[int, int, torch.dtype, torch.device], Batch] = {}
        widened = []
        for (index, part), state in zip(gradient.items(), self._states(params, gradient)):
            number, param = params.group_of[index], params.local[index]
            target, dtype = targets.get(index, param), working_dtype(param.dtype)
            if target.dtype != dtype:
                widened.append((target, target := target.to(dtype)))
            if decays[number]:
                target.add_(param, alpha=-lrs[number] * decays[number])
            if (batch := batches.get(key := (number, state["step"], dtype, param.device))) is None:
                batch = batches[key] = Batch([], [], [])
            batch.targets.append(target)
            batch.gradients.append(part if part.dtype == dtype else part.to(dtype))
            batch.states.append(state)
        for (number, *_), batch in batches.items():
            self.update(batch, params.groups[number], lrs[number])
            for state in batch.states:
                state["step"] += 1
        for original, result in widened:
            original.copy_(result)

    def lay_out(self, params: Parameters, indices: Iterable[int]) -> None:
        self._states(params, indices)

    def _states(self, params: Parameters, indices: Iterable[int]) -> list[State]:
        names, found = [self.moment_names(group) for group in params.groups], []
        for index in indices:
            found.append(state := self.state[param := params.tensors[index]])
            state.setdefault("step", 0)
            for name in names[params.group_of[index]]:
                if state.get(name) is None:
                    state[name] = torch.zeros_like(param, dtype=working_dtype(param.dtype))
        return found

    def snapshot(self, params: Parameters) -> Undo:
        names = {name for group in params.groups for name in self.moment_names(group)}
        return snapshot_of(self.state, names)


class BuiltinSGD(Builtin):
    def check(self, group: Group) -> None:
        momentum = check_number("momentum", group["momentum"], "[0, 1)")
        dampening = check_number("dampening", group["dampening"], "[0, 1)")
        if group["nesterov"] and (not momentum or dampening):
            raise ArgumentError("nesterov=True needs momentum and no dampening.")

    def moment_names(self, group: Group) -> tuple[str, ...]:
        return ("momentum_buffer",) if group["momentum"] else ()

    def coupled_decay(self, group: Group) -> float:
        return group["weight_decay"]

    def update(self, batch: Batch, group: Group, lr: float) -> None:
        buffers = batch.moments("momentum_buffer") if group["momentum"] else []
        gradients = [part.to_dense() if buffers else part for part in batch.gradients]
        sgd(
            batch.targets,
            gradients,
            [*buffers] or [None] * len(batch.targets),
            has_sparse_grad=any(gradient.is_sparse for gradient in gradients),
            weight_decay=0.0,
            momentum=group["momentum"],
            lr=lr,
            # A buffer starts as the whole first gradient.
            dampening=group["dampening"] if batch.states[0]["step"] else 0.0,
            nesterov=group["nesterov"],
            maximize=False,
        )

    def metric(self, lrs: Sequence[float], work: Workspace, least_root: float) -> LaterScale:
        return of_sgd(lrs, work)


class BuiltinAdamW(Builtin):
    is_normalised = True

    def check(self, group: Group) -> None:
        if not isinstance(group["betas"], Sequence) or len(group["betas"]) != 2:
            raise ArgumentError(f"betas must be a pair of numbers, not {group['betas']!r}.")
        for number, beta in enumerate(group["betas"]):
            check_number(f"betas[{number}]", beta, "[0, 1)")
        check_number("eps", group["eps"], "[0, inf)")

    def moment_names(self, group: Group) -> tuple[str, ...]:
        return "exp_avg", "exp_avg_sq", *(["max_exp_avg_sq"] if group["amsgrad"] else [])

    def update(self, batch: Batch, group: Group, lr: float) -> None:
        gradients = [part.to_dense() if part.is_sparse else part for part in batch.gradients]
        means, squares = batch.moments("exp_avg"), batch.moments("exp_avg_sq")
        peaks = batch.moments("max_exp_avg_sq") if group["amsgrad"] else []
        # The fused kernel reads memory in order, whatever the strides.
        tensors, device = (*batch.targets, *gradients, *means), means[0].device
        fused = device.type in ("cpu", "cuda") and all(map(Tensor.is_contiguous, tensors))
        steps = torch.full(
            (len(means),),
            batch.states[0]["step"],
            dtype=torch.float32,
            device=device if fused else "cpu",
        )
        adamw(
            *(batch.targets, gradients, means, squares, peaks, list(steps.unbind())),
            fused=fused or None,
            amsgrad=group["amsgrad"],
            beta1=float(group["betas"][0]),
            beta2=float(group["betas"][1]),
            lr=lr,
            weight_decay=0.0,
            eps=group["eps"],
            maximize=False,
        )

    def metric(self, lrs: Sequence[float], work: Workspace, least_root: float) -> LaterScale:
        return of_diagonal(diagonals.adam, self.state, lrs, work, least_root)
