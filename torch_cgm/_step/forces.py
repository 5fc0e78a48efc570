"""The held force Jᵀλ̄: its limit, and the part of it that `.grad` still lacks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _constants as constants
from .._arrays import every, some
from .._constraints.differentiated import RowConstraint
from .._errors import NonFiniteError
from .._parameters import Field, Parameters
from .._rows.gradients import stacked
from .._rows.records import Force
from .._rows.rows import Rows
from .._torch.devices import dot
from .._vectors import Flat, Layout, Workspace


class Held(NamedTuple):
    """The force that the base optimizer sees beside the field."""

    length: float
    share: float
    """What its limit leaves of λ̄."""
    missing: Tensor | None
    """The part that terms have not put into the field."""
    pushed: set[int]
    """The parameters that this acts on."""
    of_sets: Tensor | None


class Forces:
    """All constraints' forces. They are formed in the workspace's scratch vector."""

    def __init__(self, parts: list[Force], of_sets: Tensor | None, work: Workspace) -> None:
        self._parts, self._of_sets, self._work = parts, of_sets, work
        self._jacobian = stacked([part.gradients for part in parts], work.layout, work.params)
        self._held = np.concatenate([part.held for part in parts] or [np.zeros(0)])
        self._carried = np.concatenate([part.carried for part in parts] or [np.zeros(0)])

    def _written(self, weights: np.ndarray, share_of_sets: float) -> Tensor:
        vector = self._jacobian.add_to_(self._work.scratch.all.zero_(), weights)
        return vector if self._of_sets is None else vector.add_(self._of_sets, alpha=share_of_sets)

    def squares(self, field: Field) -> list[Tensor]:
        """The squared length of the force; with terms, also that of the field without them."""
        vector = self._written(self._held, 1.0)
        if not some(self._carried):
            return [dot(vector, vector)]
        square = dot(vector, vector)
        if self._of_sets is not None or not every(self._carried == self._held):
            self._written(self._carried, 0.0)
        vector.neg_()
        self._work.scratch.add_(field)
        return [square, dot(vector, vector)]

    def limited(self, length: float, longest: float, is_reused: bool) -> Held:
        """After `squares`. Where no multiplier exists, λ̄ and Adam's moments would grow together."""
        work, share = self._work, longest / length if length > longest else 1.0
        missing = share * self._held - self._carried
        if self._of_sets is None and not some(missing):
            work.release("scratch")  # The base optimizer may need the memory.
            return Held(share * length, share, None, set(), None)
        is_there = share == 1 and not some(self._carried)
        vector = work.scratch.all if is_there else self._written(missing, share)
        pushed = set().union(*(part.gradients.support for part in self._parts if some(part.held)))
        return Held(
            share * length,
            share,
            vector.clone() if is_reused else vector,
            set(filter(work.params.can_move, pushed)),
            None if self._of_sets is None else share * self._of_sets,
        )


def with_missing(field: Field, forces: list[Force], params: Parameters) -> Field:
    """The field with all of these forces in it, as for a row that a batch could not measure."""
    if not (forces := [force for force in forces if some(force.held != force.carried)]):
        return field
    layout = Layout(params, sorted(set().union(*(force.gradients.support for force in forces))))
    whole, weights = Flat(layout, params), np.concatenate([f.held - f.carried for f in forces])
    stacked([force.gradients for force in forces], layout, params).add_to_(
        whole.all.zero_(), weights
    )
    whole.add_({i: field[i].to_dense() for i in layout.indices if i in field})
    return field | {index: part for index, part in whole.of.items() if params.can_move(index)}


def skipping_share(skipping: dict[RowConstraint, Rows], squares: list[float], peak: float) -> float:
    """Without a QP a row's force cannot be told from F, so only this share of their sum is used."""
    longest, length = (1 + constants.FORCE_LIMIT) * peak, math.sqrt(sum(squares))
    is_over = length > longest and any(some(rows.multipliers.held) for rows in skipping.values())
    return longest / length if is_over else 1.0


def check_finite(marks: dict[str, float], is_set: Callable[[str], bool]) -> None:
    """Each constraint's mark is finite if its new gradients, or a set's parameters, are."""
    spoiled = [name for name, mark in marks.items() if not math.isfinite(mark)]
    if spoiled and is_set(spoiled[-1]):
        raise NonFiniteError(
            f"Constraint {spoiled[-1]!r} covers a parameter that holds a NaN or an infinity. Start "
            "from finite parameters."
        )
    if spoiled:
        raise NonFiniteError(
            f"The gradient of constraint {', '.join(map(repr, spoiled))} holds a NaN or an "
            "infinity. Smooth it where it has no derivative (add an epsilon under a root, or bound "
            "the square instead), and make masked rows finite."
        )


def check_size(square: float, lrs: list[float], dtype: torch.dtype) -> None:
    if not square * max(*lrs, 1.0) ** 2 < torch.finfo(dtype).max:
        raise NonFiniteError("The step overflows. Lower lr, or clip the gradients.")
