"""Numbers with one entry for each row of a constraint.

A few rows are quickest in float64 NumPy on the host. The free route's many stay on the device.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

Array: TypeAlias = Any
"""An ndarray or a Tensor. Code that takes both uses only what NumPy and torch spell alike."""
Place: TypeAlias = tuple[torch.device, torch.dtype] | None
"""None is the host."""


def namespace(array: Array) -> Any:
    return np if type(array) is ndarray else torch


def count(array: Array) -> int:
    """How many entries are not zero. On a few rows it is several times quicker than `any`."""
    return int(np.count_nonzero(array) if type(array) is ndarray else torch.count_nonzero(array))


def some(array: Array) -> bool:
    return np.count_nonzero(array) > 0 if type(array) is ndarray else bool(array.any())


def every(array: Array) -> bool:
    return np.count_nonzero(array) == array.size if type(array) is ndarray else bool(array.all())


def without_nan(array: Array) -> Array:
    if type(array) is not ndarray:
        return array.nan_to_num()
    return np.where(is_nan, 0.0, array) if np.count_nonzero(is_nan := np.isnan(array)) else array


def nonzero(array: Array) -> Array:
    """Fit to divide by: each zero becomes one."""
    is_fit = type(array) is ndarray and np.count_nonzero(array) == array.size
    return array if is_fit else array + (array == 0)


def at_least(array: Array, least: float) -> Array:
    return np.maximum(array, least) if type(array) is ndarray else array.clamp(min=least)


def at_most(array: Array, most: float) -> Array:
    return np.minimum(array, most) if type(array) is ndarray else array.clamp(max=most)


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far values lie above their upper bound (positive) or below their lower one."""
    xp: Any = np if type(values) is ndarray else torch
    return values - xp.minimum(xp.maximum(values, lower), upper)


def place_of(array: Array) -> Place:
    return None if type(array) is ndarray else (array.device, array.dtype)


def full(length: int, value: float, place: Place) -> Array:
    if place is None:
        return np.full(length, value)
    return torch.full((length,), value, device=place[0], dtype=place[1])


def moved(value: Any, place: Place) -> Any:
    """An array, or each in a named tuple. All but truth values take the place's precision."""
    if type(value) is ndarray:
        if place is None:
            return value
        value = torch.from_numpy(value.copy())
    if isinstance(value, Tensor):
        if place is None:
            array = value.cpu()
            return (array if array.dtype == torch.bool else array.double()).numpy()
        # CUDA stages a copy from the host at once, so there is no need to wait for it.
        tensor = value if value.dtype == torch.bool else value.to(place[1])
        return tensor.to(place[0], non_blocking=place[0].type == "cuda")
    if hasattr(value, "_fields"):
        return type(value)(*(moved(field, place) for field in value))
    return value


def joined(first: Any, second: Any) -> Any:
    """Two arrays end to end, or those of two named tuples. Other fields are the first one's."""
    if isinstance(first, Tensor | ndarray):
        return namespace(first).concatenate([first, second])
    return type(first)(*map(joined, first, second)) if hasattr(first, "_fields") else first


def packed(value: Any) -> Any:
    """For a checkpoint: named tuples as dicts, and arrays as copies on the host."""
    if isinstance(value, Tensor):
        return value.to("cpu", copy=True)
    if isinstance(value, ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value := value._asdict() if hasattr(value, "_fields") else value, dict):
        return {name: packed(field) for name, field in value.items()}
    return [*map(packed, value)] if isinstance(value, list) else value


def broadcasts_to(source: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(source), reversed(target))
    return len(source) <= len(target) and all(have in (1, want) for have, want in pairs)
