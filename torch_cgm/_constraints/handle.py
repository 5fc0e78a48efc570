"""The handle that `add_constraint` returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._errors import ArgumentError, ArgumentTypeError, ConstraintError

if TYPE_CHECKING:
    from .registry import Registry

Bound: TypeAlias = float | Tensor | np.ndarray | Sequence[float] | None


class Summary(NamedTuple):
    """A constraint's worst row: by violation, by multiplier, and by min(|multiplier|, slack)."""

    violation: float
    multiplier: float
    complementarity: float


class Constraint:
    """A registered constraint. Its readings are None until the first step."""

    kind: str

    def __init__(self, registry: Registry, name: str) -> None:
        self.name = name
        self._registry = registry
        self._lower: Bound = None
        self._upper: Bound = None
        self._revision = 0

    def __repr__(self) -> str:
        return f"<{self.kind} constraint {self.name!r}: lower={self.lower}, upper={self.upper}>"

    @property
    def value(self) -> Tensor | None:
        """The value where the last step started; with smoothing, its running estimate."""
        raise NotImplementedError

    @property
    def violation(self) -> Tensor | None:
        """How far each row of `value` lies outside its bounds."""
        raise NotImplementedError

    @property
    def multiplier(self) -> Tensor | None:
        """The last step's multipliers: positive at an upper bound, negative at a lower one."""
        raise NotImplementedError

    @property
    def sum_multiplier(self) -> Tensor | None:
        """For a `Simplex`, the multiplier of each sum."""
        return None

    @property
    def lower(self) -> Bound:
        return self._lower

    @lower.setter
    def lower(self, bound: Bound) -> None:
        self.set_bounds(lower=bound, upper=self._upper)

    @property
    def upper(self) -> Bound:
        return self._upper

    @upper.setter
    def upper(self, bound: Bound) -> None:
        self.set_bounds(lower=self._lower, upper=bound)

    @property
    def equals(self) -> Bound:
        return self._lower if self._lower is self._upper else None

    @equals.setter
    def equals(self, bound: Bound) -> None:
        self.set_bounds(lower=bound, upper=bound)

    def set_bounds(self, lower: Bound = None, upper: Bound = None) -> None:
        """Replace both bounds at once. None is no bound."""
        self._check_bounds(lower, upper)
        self._lower, self._upper = lower, upper
        self._revision += 1

    def observe(
        self,
        values: Tensor | float,
        surrogate: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        weight: Tensor | float | None = None,
    ) -> None:
        """Report the constraint's values on this batch. Call it before `loss.backward()`.

        Args:
            values: one element per row.
            surrogate: shaped like `values`, and differentiated in their place.
            mask: False for rows this batch cannot measure. Their values are ignored.
            weight: each row's weight (its sample count, say) in averages over observations,
                steps and ranks.
        """
        raise ConstraintError(
            f"Constraint {self.name!r} measures itself, so it takes no observations. "
            "To call observe(), add the constraint without a function."
        )

    def remove(self) -> None:
        """Stop enforcing this constraint."""
        if self._registry.constraints.get(self.name) is self:
            del self._registry.constraints[self.name]

    def _shapes(self) -> list[tuple[int, ...]]:
        """The shapes, as far as they are known, that the bounds must broadcast to."""
        raise NotImplementedError

    def _summary(self) -> Summary | None:
        raise NotImplementedError

    def _save(self) -> dict[str, Any]:
        lower = _storable(self._lower)
        upper = lower if self._upper is self._lower else _storable(self._upper)
        return {"kind": self.kind, "lower": lower, "upper": upper}

    def _differences(self, saved: dict[str, Any]) -> list[str]:
        if saved["kind"] != self.kind:
            return [f"{self.name!r} is of kind {self.kind!r} here and {saved['kind']!r} there"]
        return []

    def _load(self, saved: dict[str, Any]) -> None:
        for side, missing in (("lower", -math.inf), ("upper", math.inf)):
            # An unchanged bound stays the user's own object, which they may update in place.
            ours, theirs = (self._as_tensor(b, missing) for b in (getattr(self, side), saved[side]))
            if not torch.equal(ours.cpu(), theirs.cpu()):
                setattr(self, f"_{side}", _storable(saved[side]))
        self._revision += 1

    def _as_tensor(self, bound: Bound, missing: float) -> Tensor:
        if isinstance(bound, Tensor):
            if bound.requires_grad:
                raise ArgumentError(
                    f"A bound of constraint {self.name!r} requires grad, but bounds are constants. "
                    "Detach it, or subtract it inside the constraint's function."
                )
            return bound.double()
        array = np.array(missing if bound is None else bound)
        if array.dtype.kind not in "fiu":
            raise ArgumentTypeError(
                f"Bounds of constraint {self.name!r} must be numbers or tensors, not {bound!r}."
            )
        return torch.from_numpy(array.astype(float))

    def _bounds_version(self) -> tuple[int, ...]:
        """Changes when a bound is replaced or a tensor bound is updated in place."""
        bounds = self._lower, self._upper
        return self._revision, *(b._version for b in bounds if isinstance(b, Tensor))

    def _check_bounds(
        self, lower: Bound, upper: Bound, shapes: Sequence[tuple[int, ...]] | None = None
    ) -> tuple[Tensor, Tensor]:
        low, high = self._as_tensor(lower, -math.inf).cpu(), self._as_tensor(upper, math.inf).cpu()
        about = f"Constraint {self.name!r} has"
        for shape in self._shapes() if shapes is None else shapes:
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


def broadcasts_to(source: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(source), reversed(target))
    return len(source) <= len(target) and all(have in (1, want) for have, want in pairs)


def _storable(bound: Bound) -> float | Tensor | None:
    if isinstance(bound, Tensor):
        return bound.clone()
    if bound is None:
        return None
    array = np.array(bound, dtype=float)
    return torch.from_numpy(array) if array.ndim else float(array)
