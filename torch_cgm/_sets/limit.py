"""What the QP needs of a set: the steps that stay in it, and the nearest of those."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._core.vectors import Runs


@dataclass
class Limit(ABC):
    """A convex set of steps Δ, on some `runs` of a flat vector. The solver may hand it float64."""

    runs: Runs
    shift: Tensor | None = field(default=None, kw_only=True)
    """For rows that span several coordinates, their negated multipliers at the last projection."""

    @abstractmethod
    def project_(self, step: Tensor, metric: Tensor) -> None:
        """Replace its part of the step by the nearest point z, by Σ (z − step)² / metric."""

    @abstractmethod
    def pin_(self, metric: Tensor, step: Tensor) -> None:
        """Scale the metric by how freely each coordinate of a projected step can move."""

    def normals(self, step: Tensor) -> Tensor | None:
        """Of the rows that span several coordinates and bind, each along axis 1 of its part."""
        return None

    def tensors(self) -> dict[str, Tensor]:
        """Those that must go along when the solver works on another device."""
        return {n: v for n, v in vars(self).items() if isinstance(v, Tensor) and n != "shift"}


def take(flat: Tensor, runs: Runs) -> Tensor:
    parts = [flat[start:stop] for start, stop in runs]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def put(flat: Tensor, runs: Runs, values: Tensor) -> None:
    parts = values.reshape(-1).split([stop - start for start, stop in runs])
    for (start, stop), part in zip(runs, parts):
        flat[start:stop] = part
