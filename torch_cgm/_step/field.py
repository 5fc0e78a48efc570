"""The field F, read from `.grad`."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.base import Base
from .._errors import CGMError, NonFiniteError
from .._parameters import Field, Parameters
from .._torch.devices import Later, beside
from .._torch.private import local_gradient, norms_of

_WIDE = torch.float32, torch.float64
_LAYOUTS = torch.strided, torch.sparse_coo


class MeasuredField(NamedTuple):
    field: Field
    squares: Callable[[], list[float]]
    """Gives the squared length of each parameter's part, or raises if one is not finite."""


def read_field(
    params: Parameters, base: Base, stage: str | None, loss: object = None
) -> MeasuredField:
    """With a `stage`, a fault on one rank raises on all. A `loss`, if given, must be finite."""
    if not params.ranks.several and params.device.type != "cpu":
        # The check can wait for a read that the step needs anyway.
        return _read(params, base, loss)
    with params.ranks.together(stage) if stage else nullcontext():
        field, measure = _read(params, base, loss)
        squares = measure()
    if params.ranks.sharded:
        own = torch.tensor(squares, dtype=torch.float64, device=params.device)
        squares = params.ranks.sum_shards(own).tolist()
    return MeasuredField(field, squares.copy)


def has_overflowed(params: Parameters) -> bool:
    """Whether any `.grad` holds a NaN or an infinity, on any shard."""
    parts = [
        _entries(local_gradient(param.grad)) for param in params.tensors if param.grad is not None
    ]
    if not parts:
        return False
    peaks = norms_of([part for part in parts if part.numel()] or [parts[0].new_zeros(1)], math.inf)
    spoiled = ~torch.stack([peak.to(params.device) for peak in peaks]).isfinite().all()
    return bool(params.ranks.max_shards(spoiled.float()))


def _read(params: Parameters, base: Base, loss: object) -> MeasuredField:
    if loss is not None:
        worst = loss.detach().abs().max() if isinstance(loss, Tensor) else loss
        if isinstance(worst, Tensor | float) and not math.isfinite(worst):
            raise NonFiniteError("The closure returned a loss that is NaN or infinite.")
    field: Field = {}
    for index, param in enumerate(params.tensors):
        if (grad := param.grad) is None:
            continue
        group, part = params.groups[params.group_of[index]], grad
        if grad.layout not in _LAYOUTS:
            raise CGMError(
                f"The gradient of {params.describe(index)} is in a compressed sparse layout, which "
                "is not supported. Use a dense or COO gradient, or another optimizer for it."
            )
        if params.local is not params.tensors:
            part = local_gradient(grad)
        if part.dtype not in _WIDE:
            part = part.float()
        if group.get("maximize"):
            part = -part
        if decay := base.coupled_decay(group):
            part = part.to_dense().add(params.local[index], alpha=decay)
        field[index] = part

    lengths = norms_of([_entries(part) for part in field.values()]) if field else []
    if len({length.device for length in lengths}) > 1:
        lengths = [beside(length, params.local[0]) for length in lengths]
    later = Later(torch.stack(lengths)) if field else None

    def squares() -> list[float]:
        found = [0.0] * len(params.tensors)
        for index, length in zip(field, later.numbers() if later else []):
            found[index] = length * length
            # A length can overflow though every element is finite.
            if not math.isfinite(length) and not _entries(field[index]).isfinite().all():
                raise NonFiniteError(
                    f"The gradient of {params.describe(index)} holds a NaN or an infinity. Look "
                    "for the cause in the loss, or lower lr; catch NonFiniteError to skip a batch."
                )
        return found

    return MeasuredField(field, squares)


def _entries(part: Tensor) -> Tensor:
    return part.coalesce().values() if part.is_sparse else part
