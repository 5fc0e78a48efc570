"""`Box` and `Simplex`: constraints on the parameters themselves."""

from __future__ import annotations

from collections.abc import Iterable

from torch import Tensor

from .._core.errors import ArgumentError, ArgumentTypeError
from .._core.options import check_integer, check_number
from .bounds import Bound


class Box:
    """lower ≤ p ≤ upper for every element of some parameters. Pass it to `add_constraint`.

    Args:
        params: a tensor or an iterable of them.
        lower, upper: numbers, or tensors that broadcast to each parameter. None is no bound.
    """

    def __init__(
        self, params: Tensor | Iterable[Tensor], lower: Bound = None, upper: Bound = None
    ) -> None:
        self.params = tensor_list("Box", params)
        self.lower, self.upper = lower, upper


class Simplex:
    """p ≥ 0 and Σp = total. Pass it to `add_constraint`.

    Args:
        params: a tensor or an iterable of them.
        dim: None makes one simplex of all elements; an integer makes one per slice along it.
        total: the sum, a positive number.
    """

    def __init__(
        self, params: Tensor | Iterable[Tensor], dim: int | None = None, total: float = 1.0
    ) -> None:
        self.params = tensor_list("Simplex", params)
        self.dim = None if dim is None else check_integer("Simplex dim", dim)
        self.total = check_number("Simplex total", total, "(0, inf)")
        for shape in (tuple(param.shape) for param in self.params):
            if dim is not None and not (-len(shape) <= dim < len(shape) and shape[dim]):
                raise ArgumentError(f"Simplex dim={dim} is no non-empty axis of shape {shape}.")
        if dim is None and not any(param.numel() for param in self.params):
            raise ArgumentError("Simplex needs at least one element.")


def tensor_list(owner: str, params: Tensor | Iterable[Tensor]) -> list[Tensor]:
    found = (
        [params] if isinstance(params, Tensor) or not isinstance(params, Iterable) else [*params]
    )
    if not found:
        raise ArgumentError(f"{owner} got no parameters. A generator may have been used up.")
    if not all(isinstance(param, Tensor) for param in found):
        raise ArgumentTypeError(f"{owner} takes a tensor or an iterable of tensors.")
    return found
