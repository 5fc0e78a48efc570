"""What every kind of registered constraint can do. Users see it through a handle."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

from torch import Tensor

from ._bounds import Bound, Bounds, Shapes
from ._parameters import Parameters

Reading = Literal["value", "violation", "multiplier"]


class Summary(NamedTuple):
    """A constraint's worst row: by violation, by multiplier, and by min(|multiplier|, slack)."""

    violation: float
    multiplier: float
    complementarity: float
    value: float = math.nan
    """Of a single row."""
    sample_violation: float = math.nan
    """With smoothing, the worst violation in the last measurement itself."""
    margin: float = math.nan
    """With confidence or in a noisy band, the farthest inside its bounds that a row aims."""
    lowest: float = math.nan
    highest: float = math.nan
    """Of several rows' values."""
    lower: float = math.nan
    upper: float = math.nan
    """The bounds, where all rows share them."""


class ConstraintState(ABC):
    kind: str

    def __init__(self, name: str) -> None:
        self.name = name
        self.bounds = Bounds(name)

    @abstractmethod
    def reading(self, what: Reading, params: Parameters) -> Tensor | None:
        """One number per row, as of the last step."""

    @abstractmethod
    def summary(self, params: Parameters) -> Summary | None: ...

    @abstractmethod
    def shapes(self, params: Parameters) -> Shapes:
        """The shapes, as far as they are known, that the bounds must broadcast to."""

    def sum_multiplier(self, params: Parameters) -> Tensor | None:
        return None

    def watch_bounds(self) -> None:
        """Call this before a measurement or a step."""
        self.bounds.watch()

    def set_bounds(self, lower: Bound, upper: Bound, params: Parameters) -> None:
        self.bounds.assign(lower, upper, self.shapes(params))

    def save(self, params: Parameters) -> dict[str, Any]:
        return {"kind": self.kind} | self.bounds.save()

    def differences(self, saved: dict[str, Any], params: Parameters) -> list[str]:
        """Why a saved constraint of the same name cannot be loaded into this one."""
        if saved["kind"] != self.kind:
            return [f"{self.name!r} is of kind {self.kind!r} here and {saved['kind']!r} there"]
        return []

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        self.bounds.load(saved)
