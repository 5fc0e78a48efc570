"""Per-row numbers live in float64 NumPy on the host, or in torch on the parameters' device."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

Array: TypeAlias = Any
"""An ndarray or a Tensor. Code that takes both uses only what NumPy and torch spell alike."""
Place: TypeAlias = tuple[torch.device, torch.dtype] | None
"""None is the host."""
T = TypeVar("T")


def namespace(array: Array) -> Any:
    return torch if isinstance(array, Tensor) else np


def some(array: Array) -> bool:
    """On a few rows, NumPy's `any`, `all` and `nan_to_num` take several times as long as these."""
    return bool(array.any() if isinstance(array, Tensor) else np.count_nonzero(array))


def every(array: Array) -> bool:
    return bool(array.all()) if isinstance(array, Tensor) else np.count_nonzero(array) == array.size


def number_of(array: Array) -> int:
    """How many entries are true."""
    return int(array.sum() if isinstance(array, Tensor) else np.count_nonzero(array))


def without_nan(array: Array) -> Array:
    if isinstance(array, Tensor):
        return array.nan_to_num()
    return np.where(is_nan, 0.0, array) if np.count_nonzero(is_nan := np.isnan(array)) else array


def nonzero(array: Array) -> Array:
    """Fit to divide by: each zero becomes one."""
    is_fit = not isinstance(array, Tensor) and np.count_nonzero(array) == array.size
    return array if is_fit else array + (array == 0)


def at_least(array: Array, least: float) -> Array:
    return array.clamp(min=least) if isinstance(array, Tensor) else np.maximum(array, least)


def at_most(array: Array, most: float) -> Array:
    return array.clamp(max=most) if isinstance(array, Tensor) else np.minimum(array, most)


def place_of(array: Array) -> Place:
    return (array.device, array.dtype) if isinstance(array, Tensor) else None


def full(length: int, value: float, place: Place) -> Array:
    if place is None:
        return np.full(length, value)
    return torch.full((length,), value, device=place[0], dtype=place[1])


def moved(array: Array, place: Place) -> Array:
    """Truth values stay so, and other numbers take the place's precision."""
    if place is None:
        if not isinstance(array, Tensor):
            return array
        array = array if array.is_cpu else array.cpu()
        return (array if array.dtype == torch.bool else array.double()).numpy()
    tensor = array if isinstance(array, Tensor) else torch.from_numpy(array.copy())
    return (tensor if tensor.dtype == torch.bool else tensor.to(place[1])).to(place[0])


def all_moved(record: T, place: Place) -> T:
    """The same for each array in a named tuple."""
    fields: Any = record
    return type(record)(
        *(moved(v, place) if isinstance(v, Tensor | np.ndarray) else v for v in fields)
    )


def joined(first: T, second: T) -> T:
    """Two named tuples of arrays, end to end. Other fields are the first one's."""
    pairs: Any = zip(first, second)  # type: ignore[call-overload]
    return type(first)(
        *(
            namespace(a).concatenate([a, b]) if isinstance(a, Tensor | np.ndarray) else a
            for a, b in pairs
        )
    )


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far values lie above their upper bound (positive) or below their lower one."""
    xp: Any = torch if isinstance(values, Tensor) else np
    return values - xp.minimum(xp.maximum(values, lower), upper)


def broadcasts_to(source: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(source), reversed(target))
    return len(source) <= len(target) and all(have in (1, want) for have, want in pairs)
