"""The field F, read from `.grad`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ._constraints.measurement import Correction
from ._distributed import local
from ._errors import CGMError, NonFiniteError
from ._parameters import Layout, Parameters
from ._rule import Rule

Field = dict[int, Tensor]
"""By parameter number. A parameter with no gradient has no entry."""

_CORRECTION_PER_FIELD, _CORRECTION_PER_FORCE = 2.0, 0.3


class MeasuredField(NamedTuple):
    field: Field
    squares: ndarray
    """The squared length of every parameter's part, over all shards."""


def read_field(
    params: Parameters, rule: Rule, stage: str | None, loss: object = None
) -> MeasuredField:
    """With a `stage`, a fault on one rank raises on all. A `loss`, if given, must be finite."""
    if stage is None:
        field, squares = _read(params, rule, loss)
    else:
        with params.ranks.together(stage):
            field, squares = _read(params, rule, loss)
    if params.ranks.sharded:
        squares = params.ranks.sum_shards(torch.tensor(squares, device=params.device)).cpu().numpy()
    return MeasuredField(field, squares)


def corrected(
    field: Field, corrections: list[Correction], params: Parameters, keep: bool = False
) -> Field:
    """The field plus the corrections, whose memory it takes over unless told to `keep` it."""
    field = dict(field)
    for support, vector, _ in corrections:
        for index, part in (
            Layout(params, support).views(vector.clone() if keep else vector).items()
        ):
            field[index] = part.add_(field[index]) if index in field else part
    return field


def restrain_(corrections: list[Correction], squares: ndarray, params: Parameters) -> bool:
    """Shorten corrections that dwarf the field, and say whether the stored rows are too stale.

    Corrections grow with the multipliers, which grow with them, so they could diverge.
    """
    if not corrections:
        return False
    sizes = [torch.stack([params.ranks.norm(c.vector), c.force]) for c in corrections]
    length, force = torch.stack(sizes).sum(0).tolist()
    longest = _CORRECTION_PER_FIELD * math.sqrt(squares.sum())
    if length > longest:
        torch._foreach_mul_([correction.vector for correction in corrections], longest / length)
    # Where the field is next to nothing, any correction dwarfs it.
    return bool(length > max(longest, _CORRECTION_PER_FORCE * force))


def _read(params: Parameters, rule: Rule, loss: object) -> tuple[Field, ndarray]:
    worst = loss.detach().abs().max() if isinstance(loss, Tensor) else loss
    if isinstance(worst, Tensor | float) and not math.isfinite(worst):
        raise NonFiniteError("The closure returned a loss that is NaN or infinite.")
    field: Field = {}
    for index, param in enumerate(params.tensors):
        grad = param.grad
        if grad is None:
            continue
        if grad.layout != torch.strided or grad.is_complex():
            raise CGMError(
                f"The gradient of {params.describe(index)} is "
                f"{'complex' if grad.is_complex() else 'sparse'}, which is not supported. Use "
                "dense real gradients (sparse=False, torch.view_as_real), or another optimizer "
                "for this parameter."
            )
        group = params.groups[params.group_of[index]]
        part = local(grad) if params.ranks.sharded else grad
        if part.itemsize < 4:
            part = part.float()
        if group["maximize"]:
            part = -part
        if decay := rule.coupled_decay(group):
            part = part.add(params.local[index], alpha=decay)
        field[index] = part

    squares = np.zeros(len(params.tensors))
    if field:
        lengths = torch._foreach_norm(list(field.values()))
        read = torch.stack([length.to(params.device) for length in lengths]).tolist()
        squares[list(field)] = [length * length for length in read]
    for index in np.flatnonzero(~np.isfinite(squares)):
        # A length can overflow though every element is finite.
        if not field[index].isfinite().all():
            raise NonFiniteError(
                f"The gradient of {params.describe(index)} holds a NaN or an infinity. Look for "
                "the cause in the loss, or lower lr; catch NonFiniteError to skip the batch."
            )
    return field, squares
