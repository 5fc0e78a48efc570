"""The handle that `add_constraint` returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from .._bounds import Bound
from .._parameters import Parameters
from .._rows.samples import Given, Measurement
from .._state import ConstraintState
from .._torch.private import not_compiled


class Owner(Protocol):
    """What a handle needs of its optimizer's registry."""

    optimizer: torch.optim.Optimizer

    def parameters(self) -> Parameters: ...
    def observe(self, state: ConstraintState, given: Given) -> None: ...
    def term(self, state: ConstraintState, given: Given) -> Tensor: ...
    def remove(self, state: ConstraintState) -> None: ...


class Constraint:
    """A registered constraint. Its readings are None until the first step."""

    def __init__(self, owner: Owner, state: ConstraintState) -> None:
        self._owner, self._state = owner, state

    def __repr__(self) -> str:
        return f"<{self.kind} constraint {self.name!r}: lower={self.lower}, upper={self.upper}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"optimizer": self._owner.optimizer}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The optimizer's copy holds everything, and fills this handle in."""

    @property
    def name(self) -> str:
        return self._state.name

    @property
    def kind(self) -> str:
        """One of "closure", "observed", "box" and "simplex"."""
        return self._state.kind

    @property
    def value(self) -> Tensor | None:
        """The value where the last step started; with smoothing, its running estimate."""
        return self._state.reading("value", self._owner.parameters())

    @property
    def violation(self) -> Tensor | None:
        """How far each row of `value` lies outside its bounds."""
        return self._state.reading("violation", self._owner.parameters())

    @property
    def multiplier(self) -> Tensor | None:
        """The last step's multipliers: positive at an upper bound, negative at a lower one."""
        return self._state.reading("multiplier", self._owner.parameters())

    @property
    def sum_multiplier(self) -> Tensor | None:
        """For a `Simplex`, the multiplier of each sum."""
        return self._state.sum_multiplier(self._owner.parameters())

    @property
    def lower(self) -> Bound:
        return self._state.bounds.lower

    @lower.setter
    def lower(self, bound: Bound) -> None:
        self.set_bounds(lower=bound, upper=self.upper)

    @property
    def upper(self) -> Bound:
        return self._state.bounds.upper

    @upper.setter
    def upper(self, bound: Bound) -> None:
        self.set_bounds(lower=self.lower, upper=bound)

    @property
    def equals(self) -> Bound:
        return self.lower if self.lower is self.upper else None

    @equals.setter
    def equals(self, bound: Bound) -> None:
        self.set_bounds(lower=bound, upper=bound)

    def set_bounds(self, lower: Bound = None, upper: Bound = None) -> None:
        """Replace both bounds at once. None is no bound."""
        self._state.set_bounds(lower, upper, self._owner.parameters())

    # Its control flow depends on its data, so torch.compile must not trace it.
    @not_compiled
    def observe(
        self,
        values: Tensor | float | Measurement,
        surrogate: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        weight: Tensor | float | None = None,
        index: Tensor | Sequence[int] | None = None,
    ) -> None:
        """Report the constraint's values on this batch. Call it before `loss.backward()`.

        Under `no_grad`, values with no graph count as an evaluation, and are ignored.

        Args:
            values: one element per row, or alone one of `torch_cgm.rates`.
            surrogate: shaped like `values`, and differentiated in their place.
            mask: False for rows this batch cannot measure. Their values are ignored.
            weight: each row's weight (its sample count, say) in averages over observations,
                steps and ranks.
            index: for a constraint added with `rows=`, the row that each value measures.
        """
        self._owner.observe(self._state, Given.of(values, surrogate, mask, weight, index))

    @not_compiled
    def term(
        self,
        values: Tensor | float | Measurement,
        surrogate: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        weight: Tensor | float | None = None,
        index: Tensor | Sequence[int] | None = None,
    ) -> Tensor:
        """Report the values as `observe` does, and return a scalar to add to the loss.

        Its value is zero and its gradient is the constraint's force, so that the force needs no
        backward pass of its own. Under `no_grad` it is a plain zero, and nothing is reported
        but to an `evaluating()` block.
        """
        return self._owner.term(self._state, Given.of(values, surrogate, mask, weight, index))

    def remove(self) -> None:
        """Stop enforcing this constraint."""
        self._owner.remove(self._state)
