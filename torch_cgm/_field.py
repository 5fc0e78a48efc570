"""The field F, read from `.grad`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ._constraints.gradients import Gradients
from ._distributed import local
from ._errors import CGMError, NonFiniteError
from ._parameters import Layout, Parameters
from ._rule import Rule

Field = dict[int, Tensor]
"""By parameter number. A parameter with no gradient has no entry."""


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
    field: Field, corrections: list[Gradients], params: Parameters, keep: bool = False
) -> Field:
    """The field plus single-row gradients, whose memory it takes over unless told to `keep` it."""
    field = dict(field)
    for correction in corrections:
        row = correction.matrix[0].clone() if keep else correction.matrix[0]
        for index, part in Layout(params, correction.support).views(row).items():
            field[index] = part.add_(field[index]) if index in field else part
    return field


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
