"""A constraint's lower and upper bounds, kept as the user gave them."""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ._arrays import broadcasts_to
from ._errors import ArgumentError, ArgumentTypeError, CGMWarning
from ._torch.devices import Later

Bound: TypeAlias = float | Tensor | np.ndarray | Sequence[float] | None
Shapes: TypeAlias = Sequence[tuple[int, ...]]
# Of new bounds by index, so many rows are checked at once, and the rest as they are used.
_CHECKED = 1024


class Bounds:
    def __init__(self, name: str) -> None:
        self.name = name
        self.lower: Bound = None
        self.upper: Bound = None
        self._declared: list[int] | None = None
        """A digest of the bounds that `add_constraint` was given. A pickle brings its own."""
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

    def watch(self) -> None:
        """Look for changes made in place."""
        for side, bound in (("lower", self.lower), ("upper", self.upper)):
            if _is_number(bound):
                continue
            now, before = _live(bound), self._copies.get(side)
            if before is None or _kind(now) != _kind(before):
                self._note_change(side)
            else:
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
            self._digest = version, digest_of(*self.checked([]))
        return self._digest[1]

    def checked(self, shapes: Shapes) -> tuple[Tensor, Tensor]:
        """Both as float64 tensors on the host, which broadcast to each of the shapes."""
        return self._check(self.lower, self.upper, shapes)

    def shared(self) -> tuple[float, float]:
        """The bounds as numbers. NaN stands for none, and for both where the rows' differ."""
        sides = self._sides(self.lower, self.upper)
        if not all(side.numel() and side.min() == side.max() for side in sides):
            return math.nan, math.nan
        lower, upper = (
            float(side.max().nan_to_num(math.nan, math.nan, math.nan)) for side in sides
        )
        return lower, upper

    def declare(self) -> None:
        self._declared = [_fingerprint(side) for side in self._sides(self.lower, self.upper)]

    def _sides(self, lower: Bound, upper: Bound) -> tuple[Tensor, Tensor]:
        return self._as_tensor(lower, -math.inf), self._as_tensor(upper, math.inf)

    def save(self) -> dict[str, Any]:
        lower = _storable(self.lower)
        upper = lower if self.upper is self.lower else _storable(self.upper)
        return {"lower": lower, "upper": upper, "declared": self._declared}

    def _differing(self, saved: dict[str, Any]) -> list[str]:
        ours, theirs = (
            self._sides(self.lower, self.upper),
            self._sides(saved["lower"], saved["upper"]),
        )
        return [
            side for side, *pair in zip(("lower", "upper"), ours, theirs) if not torch.equal(*pair)
        ]

    def warn_if_in_doubt(self, saved: dict[str, Any]) -> None:
        """Earlier formats do not say whether a bound was annealed, or the program has changed."""
        if saved.get("declared") is None and self._differing(saved):
            warnings.warn(
                f"The checkpoint's bounds replace those of constraint {self.name!r}: it goes on "
                f"with lower={saved['lower']} and upper={saved['upper']}. If you meant the new "
                "ones, assign them after loading.",
                CGMWarning,
                stacklevel=2,
            )

    def load(self, saved: dict[str, Any]) -> None:
        """The saved bounds may have been annealed, so they win unless the program's are new."""
        theirs = saved.get("declared")
        self._declared = self._declared or theirs
        if theirs in (None, self._declared):
            for side in self._differing(saved):
                if not _overwrite(getattr(self, side), saved[side]):
                    setattr(self, side, _storable(saved[side]))
            if saved["lower"] is saved["upper"]:
                self.upper = self.lower
        self._replaced()

    def _as_tensor(self, bound: Bound, missing: float) -> Tensor:
        if isinstance(bound, Tensor):
            if bound.requires_grad:
                raise ArgumentError(
                    f"A bound of constraint {self.name!r} requires grad, but bounds are constants. "
                    "Detach it, or subtract it inside the constraint's function."
                )
            if not bound.is_complex():
                return bound.cpu().to(torch.float64, copy=True)
            bound = bound.cpu().numpy()
        array = np.array(missing if bound is None else bound)
        if array.dtype.kind not in "fiu":
            raise ArgumentTypeError(
                f"Bounds of constraint {self.name!r} must be numbers or tensors, and real, not "
                f"{bound!r}."
            )
        return torch.from_numpy(array.astype(float))

    def _check(self, lower: Bound, upper: Bound, shapes: Shapes) -> tuple[Tensor, Tensor]:
        low, high = self._sides(lower, upper)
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


class BoundsByIndex(Bounds):
    """Bounds on so many rows that only those in use are read, and checked."""

    def __init__(self, name: str, count: int) -> None:
        super().__init__(name)
        self.count = count
        self._numbers: tuple[Tensor, Tensor] | None = None

    def assign(self, lower: Bound, upper: Bound, shapes: Shapes) -> None:
        rows = None if not self._revision else torch.arange(min(self.count, _CHECKED), device="cpu")
        self._at(lower, upper, rows)
        self.lower, self.upper = lower, upper
        self._replaced()

    def _replaced(self) -> None:
        super()._replaced()
        self._numbers = None

    def at(self, rows: Tensor | None) -> tuple[Tensor, Tensor]:
        """As `checked` gives them, for these rows or for all."""
        found = self._numbers or self._at(self.lower, self.upper, rows)
        if _is_number(self.lower) and _is_number(self.upper):
            self._numbers = found
        return found

    def _at(self, lower: Any, upper: Any, rows: Tensor | None) -> tuple[Tensor, Tensor]:
        shapes = [_outer_shape(lower), _outer_shape(upper)]
        if rows is None or not all(broadcasts_to(shape, (self.count,)) for shape in shapes):
            return self._check(lower, upper, [(self.count,)])
        pairs = zip((lower, upper), shapes)
        low, high = (_taken(b, rows) if shape == (self.count,) else b for b, shape in pairs)
        return self._check(low, high, [(len(rows),)])


def digest_of(lower: Tensor, upper: Tensor) -> int:
    return zlib.crc32(torch.stack(torch.broadcast_tensors(lower, upper)).numpy().tobytes())


def _fingerprint(bound: Tensor) -> int:
    return zlib.crc32(bound.numpy().tobytes(), bound.dim())


def _overwrite(bound: Any, saved: Any) -> bool:
    """Fill the user's own object if it fits, so that they can go on changing it in place."""
    if not isinstance(bound, Tensor | np.ndarray | list) or saved is None:
        return False
    values = torch.as_tensor(saved, dtype=torch.float64, device="cpu")
    if _live(bound).shape != values.shape:
        return False
    if isinstance(bound, list):
        bound[:] = values.tolist()
        return True
    live = _live(bound)
    if not (live.is_floating_point() and live.is_contiguous()):
        return False
    with torch.inference_mode(live.is_inference()):
        live.copy_(values.to(live.dtype))
    # An array that torch cannot share was only copied.
    return torch.equal(_live(bound), live)


def _is_number(bound: Bound) -> bool:
    return bound is None or isinstance(bound, float | int)


def _outer_shape(bound: Any) -> tuple[int, ...]:
    return (len(bound),) if isinstance(bound, Sequence) else tuple(getattr(bound, "shape", ()))


def _taken(bound: Any, rows: Tensor) -> Any:
    if isinstance(bound, Tensor):
        return bound[rows.to(bound.device)]
    ids = rows.cpu().numpy()
    return [bound[row] for row in ids] if isinstance(bound, Sequence) else np.asarray(bound)[ids]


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
        return bound.to("cpu", copy=True)
    if bound is None:
        return None
    array = np.array(bound, dtype=float)
    return torch.from_numpy(array) if array.ndim else float(array)
