"""What the step needs of a base optimizer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor

from .._core.devices import relocated
from .._core.parameters import Field, Group, Parameters, State, working_dtype
from .._core.vectors import Workspace
from .metric import Metric

Undo = Callable[[], None]


class Base(ABC):
    has_exact_metric = True
    """Whether u is the metric times the (mean) gradient, coordinate by coordinate."""

    @property
    @abstractmethod
    def state(self) -> dict[Tensor, State]:
        """The base optimizer's own state."""

    @property
    @abstractmethod
    def extras(self) -> dict[Tensor, State]:
        """Where the method keeps its own per-parameter tensors."""

    @abstractmethod
    def step(
        self, params: Parameters, gradient: Field, lrs: Sequence[float], work: Workspace | None
    ) -> None:
        """Advance the state, and move the parameters outside the workspace.

        Those inside stay where they are, and their step u goes to the workspace.
        """

    @abstractmethod
    def metric(
        self, gradient: Field, lrs: Sequence[float], work: Workspace, least_root: float
    ) -> Metric:
        """The metric P of the step just taken.

        No root of a second moment counts as less than the share `least_root` of their mean.
        """

    @abstractmethod
    def snapshot(self, params: Parameters) -> Undo:
        """A function that puts the state back as it is now."""

    @abstractmethod
    def lay_out(self, params: Parameters, indices: Iterable[int]) -> None:
        """Create these parameters' state. Gradients and learning rates are zero."""

    def relocate(self, params: Parameters) -> None:
        """Move the method's per-parameter tensors after a model that has moved."""
        for param in params.tensors:
            state = self.extras.get(param, {})
            for name, value in state.items():
                state[name] = relocated(value, param.device, working_dtype(param.dtype))

    def follow(self, work: Workspace) -> None:  # noqa: B027
        """Note that the workspace's parameters have moved by Δ, in place of u."""

    def coupled_decay(self, group: Group) -> float:
        """Weight decay that the step should add to the field."""
        return 0.0

    def save(self) -> Any:
        """What it remembers besides its per-parameter state."""
        return None

    def load(self, saved: Any) -> None:  # noqa: B027
        pass


def momentum_of(group: Group) -> float:
    """The memory of the gradient's running mean."""
    betas = group.get("betas") or [group.get("momentum") or 0.0]
    return float(betas[0])


def snapshot_of(states: dict[Any, Any], names: Iterable[str] | None = None) -> Undo:
    """`names` are the tensors that change in place; None is all of them."""
    before = dict(states)
    # Beside a dict for each parameter, some optimizers keep a number or a tensor.
    entries = [(entry, dict(entry)) for entry in states.values() if isinstance(entry, dict)]
    tensors = [
        value
        for entry in (before, *(entry for entry, _ in entries))
        for name, value in entry.items()
        if isinstance(value, Tensor) and (names is None or name in names)
    ]
    copies = [tensor.clone() for tensor in tensors]

    def undo() -> None:
        for tensor, copy in zip(tensors, copies):
            tensor.copy_(copy)
        for entry, contents in (*entries, (states, before)):
            entry.clear()
            entry.update(contents)

    return undo
