"""The held force Jᵀλ̄: its length and its limit, and the part that `.grad` still lacks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from .._core.arrays import every, some
from .._core.distributed import dot
from .._core.parameters import Field, Flat, Layout, Parameters, Workspace
from .._qp.kernels import add_rows_
from .._routes.route import Force


class Held(NamedTuple):
    """The force that the base optimizer sees beside the field."""

    length: float
    missing: Tensor | None
    """Jᵀλ̄ plus `of_sets`, less what terms have put into the field. None is zero."""
    pushed: set[int]
    """The parameters that Jᵀλ̄ acts on."""
    of_sets: Tensor | None


def write_(flat: Flat, forces: Sequence[Force], weights: Iterable[ndarray]) -> Tensor:
    parts = [(force.gradients, each) for force, each in zip(forces, weights) if some(each)]
    if parts and parts[0][0].matrix.shape[1] == flat.layout.width:
        gradients, each = parts.pop(0)
        add_rows_(flat.all, each, gradients.matrix, keep=False)
    else:
        flat.all.zero_()
    for gradients, each in parts:
        gradients.add_to_(flat, each)
    return flat.all


def is_carried(forces: Sequence[Force]) -> bool:
    return any(some(force.carried) for force in forces)


def squared_lengths(
    work: Workspace, forces: Sequence[Force], of_sets: Tensor | None, field: Field
) -> list[Tensor]:
    """Of the held force, and of the field less what terms put in. It writes to the scratch."""
    vector = write_(work.scratch, forces, (force.held for force in forces))
    if of_sets is not None:
        vector.add_(of_sets)
    square = dot(vector, vector)
    if not is_carried(forces):
        return [square]
    if of_sets is not None or not all(every(force.carried == force.held) for force in forces):
        write_(work.scratch, forces, (force.carried for force in forces))
    vector.neg_()
    work.scratch.add_(field)
    return [square, dot(vector, vector)]


def held_force(
    work: Workspace, forces: Sequence[Force], of_sets: Tensor | None, length: float, share: float
) -> Held:
    """The `share` of the force that `squared_lengths` has just measured."""
    of_sets = None if of_sets is None else share * of_sets
    missing = [share * force.held - force.carried for force in forces]
    if of_sets is None and not any(map(some, missing)):
        work.release("scratch")  # The base optimizer may need the memory.
        return Held(share * length, None, set(), None)
    if share < 1 or is_carried(forces):
        write_(work.scratch, forces, missing)
        if of_sets is not None:
            work.scratch.all.add_(of_sets)
    return Held(share * length, work.scratch.all, _pushed(forces, work.params), of_sets)


def with_missing(field: Field, forces: Sequence[Force], params: Parameters) -> Field:
    """The field with all of these forces in it, as for a row that a batch could not measure."""
    forces = [force for force in forces if some(force.held != force.carried)]
    if not forces:
        return field
    indices = sorted({index for force in forces for index in force.gradients.support})
    total = Flat(Layout(params, indices), params)
    write_(total, forces, (force.held - force.carried for force in forces))
    total.add_(field)
    return field | {index: total.of[index] for index in indices if params.can_move(index)}


def _pushed(forces: Sequence[Force], params: Parameters) -> set[int]:
    supports = (force.gradients.support for force in forces if some(force.held))
    return set(filter(params.can_move, set().union(*supports)))


def finite_marks(gradients: Iterable[Tensor]) -> Tensor:
    """A number that is finite if all of these are."""
    first, *others = [matrix.sum() for matrix in gradients]
    return torch.stack([first, *others]).sum() if others else first
