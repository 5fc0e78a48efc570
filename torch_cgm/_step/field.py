"""The field F, read from `.grad`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._base.base import Base
from .._core.distributed import local
from .._core.errors import CGMError, NonFiniteError
from .._core.parameters import Field, Parameters


class MeasuredField(NamedTuple):
    field: Field
    squares: ndarray
    """The squared length of every parameter's part, over all shards."""


def read_field(
    params: Parameters, base: Base, stage: str | None, loss: object = None
) -> MeasuredField:
    """With a `stage`, a fault on one rank raises on all. A `loss`, if given, must be finite."""
    if stage is None:
        field, squares = _read(params, base, loss)
    else:
        with params.ranks.together(stage):
            field, squares = _read(params, base, loss)
    if params.ranks.sharded:
        squares = params.ranks.sum_shards(torch.tensor(squares, device=params.device)).cpu().numpy()
    return MeasuredField(field, squares)


def _read(params: Parameters, base: Base, loss: object) -> tuple[Field, ndarray]:
    worst = loss.detach().abs().max() if isinstance(loss, Tensor) else loss
    if isinstance(worst, Tensor | float) and not math.isfinite(worst):
        raise NonFiniteError("The closure returned a loss that is NaN or infinite.")
    field: Field = {}
    for index, param in enumerate(params.tensors):
        grad = param.grad
        if grad is None:
            continue
        if grad.layout not in (torch.strided, torch.sparse_coo) or grad.is_complex():
            raise CGMError(
                f"The gradient of {params.describe(index)} is complex or in a compressed sparse "
                "layout, which is not supported. Use real gradients (torch.view_as_real), dense "
                "or COO, or another optimizer for this parameter."
            )
        group = params.groups[params.group_of[index]]
        part = local(grad) if params.ranks.sharded else grad
        if part.itemsize < 4:
            part = part.float()
        if group.get("maximize"):
            part = -part
        if decay := base.coupled_decay(group):
            part = part.to_dense().add(params.local[index], alpha=decay)
        field[index] = part

    squares = np.zeros(len(params.tensors))
    if field:
        lengths = torch._foreach_norm([_entries(part) for part in field.values()])
        read = torch.stack([length.to(params.device) for length in lengths]).tolist()
        squares[list(field)] = [length * length for length in read]
    for index in np.flatnonzero(~np.isfinite(squares)):
        # A length can overflow though every element is finite.
        if not _entries(field[index]).isfinite().all():
            raise NonFiniteError(
                f"The gradient of {params.describe(index)} holds a NaN or an infinity. Look for "
                "the cause in the loss, or lower lr; catch NonFiniteError to skip the batch."
            )
    return field, squares


def _entries(part: Tensor) -> Tensor:
    return part.coalesce().values() if part.is_sparse else part
