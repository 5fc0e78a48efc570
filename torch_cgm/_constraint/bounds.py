"""A constraint's lower and upper bounds, kept as the user gave them."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import broadcasts_to
from .._core.devices import Later
from .._core.errors import ArgumentError, ArgumentTypeError

Bound: TypeAlias = float | Tensor | np.ndarray | Sequence[float] | None
Shapes: TypeAlias = Sequence[tuple[int, ...]]


class Bounds:
    def __init__(self, name: str) -> None:
        self.name = name
        self.lower: Bound = None
        self.upper: Bound = None
        self._revision = 0
        self._digest: tuple[object, int] = None, 0
        self._copies: dict[str, Any] = {}
        """The bounds that can be changed in place, as they were last seen."""
        self._changes: dict[str, Later] = {}

    def assign(self, lower: Bound, upper: Bound, shapes: Shapes) -> None:
        self._check(lower, upper, shapes)
        self.lower, self.upper = lower, upper
        self._replaced()

    def _replaced(self) -> None:
        self._copies, self._changes = {}, {}
        self._revision += 1

    def watch(self, rows: Tensor | None = None) -> None:
        """Look for changes made in place. Given `rows`, a bound for each row is compared there."""
        for side, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound is None or isinstance(bound, float | int):
                continue
            now, before = _live(bound), self._copies.get(side)
            if before is None or _kind(now) != _kind(before):
                self._note_change(side)
                continue
            if rows is not None and now.numel() > 1:
                now, before = now[rows.to(now.device)], before[rows.to(now.device)]
            # The answer comes with the next read from the device.
            self._changes[side] = Later((now != before).any())

    def _note_change(self, side: str) -> None:
        self._copies[side] = _live(getattr(self, side)).clone()
        self._revision += 1

    def version(self) -> int:
        """Changes when a bound is replaced, or when `watch` has found it changed."""
        while self._changes:
            side, changed = self._changes.popitem()
            if changed.numbers():
                self._note_change(side)
        return self._revision

    def digest(self) -> int:
        """Equal on ranks that were given the same bounds."""
        if self._digest[0] != (version := self.version()):
            both = torch.stack(torch.broadcast_tensors(*self.checked([])))
            self._digest = version, zlib.crc32(both.numpy().tobytes())
        return self._digest[1]

    def checked(self, shapes: Shapes) -> tuple[Tensor, Tensor]:
        """Both as float64 tensors on the host, which broadcast to each of the shapes."""
        return self._check(self.lower, self.upper, shapes)

    def save(self) -> dict[str, Any]:
        lower = _storable(self.lower)
        return {
            "lower": lower,
            "upper": lower if self.upper is self.lower else _storable(self.upper),
        }

    def load(self, saved: dict[str, Any]) -> None:
        for side, missing in (("lower", -math.inf), ("upper", math.inf)):
            # An unchanged bound stays the user's own object, which they may update in place.
            ours, theirs = (self._as_tensor(b, missing) for b in (getattr(self, side), saved[side]))
            if not torch.equal(ours, theirs):
                setattr(self, side, _storable(saved[side]))
        self._replaced()

    def _as_tensor(self, bound: Bound, missing: float) -> Tensor:
        if isinstance(bound, Tensor):
            if bound.requires_grad:
                raise ArgumentError(
                    f"A bound of constraint {self.name!r} requires grad, but bounds are constants. "
                    "Detach it, or subtract it inside the constraint's function."
                )
            return bound.cpu().to(torch.float64, copy=True)
        array = np.array(missing if bound is None else bound)
        if array.dtype.kind not in "fiu":
            raise ArgumentTypeError(
                f"Bounds of constraint {self.name!r} must be numbers or tensors, not {bound!r}."
            )
        return torch.from_numpy(array.astype(float))

    def _check(self, lower: Bound, upper: Bound, shapes: Shapes) -> tuple[Tensor, Tensor]:
        low, high = self._as_tensor(lower, -math.inf), self._as_tensor(upper, math.inf)
        about = f"Constraint {self.name!r} has"
        for shape in shapes:
            if not (broadcasts_to(low.shape, shape) and broadcasts_to(high.shape, shape)):
                raise ArgumentError(
                    f"{about} bounds of shapes {tuple(low.shape)} and {tuple(high.shape)}, which "
                    f"do not broadcast to its shape {tuple(shape)}. Give one bound, or one a row."
                )
        try:
            ordered = low <= high
        except RuntimeError as error:
            raise ArgumentError(
                f"{about} bounds of shapes {tuple(low.shape)} and {tuple(high.shape)}, which do "
                "not broadcast together. Give one bound, or one a row."
            ) from error
        if low.isnan().any() or high.isnan().any():
            raise ArgumentError(f"{about} a NaN bound. Use None or an infinity for no bound.")
        if not (ordered & (low < math.inf) & (high > -math.inf)).all():
            raise ArgumentError(
                f"{about} lower={lower} and upper={upper}, which no finite value satisfies. Keep "
                "lower <= upper; set_bounds(lower, upper) moves both at once."
            )
        return low, high


def _live(bound: Any) -> Tensor:
    """A tensor that shares the bound's memory where it can."""
    if isinstance(bound, Tensor):
        return bound.detach()
    array = np.asarray(bound)
    can_share = array.flags.writeable and array.flags.c_contiguous and array.dtype.char in "fdl"
    return torch.from_numpy(array if can_share else np.array(array, dtype=float, order="C"))


def _kind(tensor: Tensor) -> object:
    return tensor.shape, tensor.dtype, tensor.device


def _storable(bound: Bound) -> float | Tensor | None:
    if isinstance(bound, Tensor):
        return bound.clone()
    if bound is None:
        return None
    array = np.array(bound, dtype=float)
    return torch.from_numpy(array) if array.ndim else float(array)
