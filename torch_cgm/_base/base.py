"""What the step needs of a base optimizer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor

from .._parameters import Field, Group, Parameters, State, working_dtype
from .._torch.devices import relocated
from .._vectors import Workspace
from .metric import LaterScale

Undo = Callable[[], None]


class Base(ABC):
    has_exact_metric = True
    """Whether u is the metric times the (mean) gradient, coordinate by coordinate."""
    peak_step = 0.0
    """If it is not, the recent peak of ‖u‖ / lr, which sets an ordinary step's length."""
    is_normalised = False
    """Whether u is known not to grow with the gradient, as Adam's does not."""

    @property
    @abstractmethod
    def state(self) -> dict[Tensor, State]:
        """The base optimizer's own state."""

    @property
    @abstractmethod
    def extras(self) -> dict[Tensor, State]:
        """Where the method keeps its own per-parameter tensors."""

    @abstractmethod
    def step(self, params: Parameters, gradient: Field, lrs: Sequence[float]) -> None:
        """Its own step."""

    @abstractmethod
    def propose(
        self, gradient: Field, lrs: Sequence[float], work: Workspace, least_root: float
    ) -> LaterScale:
        """The same, but the workspace's parameters stay where they are.

        Their step u goes to `work.step`, and its metric P to `work.scratch`, in which no root of a
        second moment counts as less than the share `least_root` of their mean.
        """

    def follow(self, work: Workspace) -> None:  # noqa: B027
        """Note that the workspace's parameters have moved by Δ, in place of u."""

    @abstractmethod
    def snapshot(self, params: Parameters) -> Undo:
        """A function that puts the state back as it is now."""

    @abstractmethod
    def lay_out(self, params: Parameters, indices: Iterable[int]) -> None:
        """Create these parameters' state. Gradients and learning rates are zero."""

    def relocate(self, params: Parameters) -> None:
        """Move the method's per-parameter tensors after a model that has moved."""
        for param in params.tensors:
            for name, value in (state := self.extras.get(param, {})).items():
                state[name] = relocated(value, param.device, working_dtype(param.dtype))

    def coupled_decay(self, group: Group) -> float:
        """Weight decay that the step should add to the field."""
        return 0.0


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
