"""The held force Jᵀλ̄: its length and its limit, and the part that `.grad` still lacks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from numpy import ndarray
from torch import Tensor

from .._core.arrays import every, some
from .._core.devices import dot
from .._core.internals.tensors import add_all_
from .._core.parameters import Field, Parameters
from .._core.vectors import Flat, Layout, Workspace, section, total
from .._qp.kernels import add_rows_, spanning
from .._routes.route import Force


class Held(NamedTuple):
    """The force that the base optimizer sees beside the field."""

    length: float
    is_missing: bool
    """Whether the field lacks a part of this force, which is then in the workspace's gradient."""
    pushed: set[int]
    """The parameters that Jᵀλ̄ acts on."""
    of_sets: Tensor | None
    copy: Tensor | None = None
    """Of the missing part, for a step that is solved more than once."""


def write_(flat: Flat, forces: Sequence[Force], weights: Iterable[ndarray]) -> Tensor:
    parts = [(force.gradients, each) for force, each in zip(forces, weights) if some(each)]
    if parts and parts[0][0].matrix.shape[1] == flat.layout.width:
        gradients, each = parts.pop(0)
        add_rows_(flat.all, each, section(gradients.matrix, flat.columns), keep=False)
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
    """Of the held force, and of the field less what terms put in.

    Where they put in nothing, the base optimizer needs that force, so it is left in the workspace.
    """
    has_terms, held, others = is_carried(forces), [], []
    is_kept = not has_terms and (of_sets is not None or any(some(force.held) for force in forces))
    for piece in [work.gradient] if is_kept else work.pieces:
        vector = write_(piece, forces, (force.held for force in forces))
        if of_sets is not None:
            vector.add_(of_sets[piece.columns])
        held.append(dot(vector, vector))
        if not has_terms:
            continue
        if of_sets is not None or not all(every(force.carried == force.held) for force in forces):
            write_(piece, forces, (force.carried for force in forces))
        vector.neg_()
        piece.add_(field)
        others.append(dot(vector, vector))
    return [total(squares) for squares in (held, others) if squares]


def held_force(
    work: Workspace, forces: Sequence[Force], of_sets: Tensor | None, length: float, share: float
) -> Held:
    """The `share` of the force that `squared_lengths` has just measured."""
    of_sets = None if of_sets is None else share * of_sets
    missing = [share * force.held - force.carried for force in forces]
    if of_sets is None and not any(map(some, missing)):
        work.release("gradient", "pieces")  # The base optimizer may need the memory.
        return Held(share * length, False, set(), None)
    if share < 1 or is_carried(forces):
        write_(work.gradient, forces, missing)
        if of_sets is not None:
            work.gradient.all.add_(of_sets)
    return Held(share * length, True, _pushed(forces, work.params), of_sets)


def complete_(
    work: Workspace, forces: Sequence[Force], share: float, field: Field
) -> list[Force] | None:
    """Add what terms fell short by to the field itself, which saves a copy of it.

    Gives the forces with their `share` carried, or None where `.grad` is not ours to change.
    """
    if not (is_carried(forces) and _pushed(forces, work.params) <= field.keys()):
        return None
    missing = [share * force.held - force.carried for force in forces]
    for piece in work.pieces if any(map(some, missing)) else ():
        write_(piece, forces, missing)
        if covered := piece.cut(field):
            add_all_(list(covered.values()), [piece.of[index] for index in covered])
    return [force._replace(carried=share * force.held) for force in forces]


def with_missing(field: Field, forces: Sequence[Force], params: Parameters) -> Field:
    """The field with all of these forces in it, as for a row that a batch could not measure."""
    forces = [force for force in forces if some(force.held != force.carried)]
    if not forces:
        return field
    indices = sorted({index for force in forces for index in force.gradients.support})
    whole = Flat(Layout(params, indices), params)
    write_(whole, forces, (force.held - force.carried for force in forces))
    whole.add_(field)
    return field | {index: whole.of[index] for index in indices if params.can_move(index)}


def _pushed(forces: Sequence[Force], params: Parameters) -> set[int]:
    supports = (force.gradients.support for force in forces if some(force.held))
    return set(filter(params.can_move, set().union(*supports)))


def unweighted(matrices: Iterable[Tensor], forces: Sequence[Force]) -> list[Tensor]:
    """Their rows that are no part of the held force, whose length would show a NaN."""
    weights, found = {id(force.gradients.matrix): force.held for force in forces}, []
    for matrix in matrices:
        if (held := weights.get(id(matrix))) is None:
            found.append(matrix)
        elif not every(held):
            found.append(matrix[spanning(held == 0)])
    return found


def finite_marks(gradients: Iterable[Tensor]) -> Tensor:
    """A number that is finite if all of these are."""
    return total(matrix.sum() for matrix in gradients)
