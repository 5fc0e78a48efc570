"""torch's private names for tensors. One that has gone missing is an error that names it."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._errors import CGMError


def _missing(feature: str, what: object) -> CGMError:
    return CGMError(
        f"{feature} relies on internals that torch {torch.__version__} does not have ({what}). "
        "Use a version of torch that the manual lists as tested, or upgrade torch-cgm."
    )


def required(owner: object, name: str, feature: str) -> Any:
    if not hasattr(owner, name):
        raise _missing(feature, name)
    return getattr(owner, name)


@contextmanager
def relying(feature: str) -> Iterator[None]:
    try:
        yield
    except AttributeError as error:
        raise _missing(feature, error) from error


@contextmanager
def overridden(owner: object, **values: Any) -> Iterator[None]:
    """Change someone else's object for the length of a block."""
    before = {name: getattr(owner, name) for name in values}
    try:
        for name, value in values.items():
            setattr(owner, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(owner, name, value)


add_all_, multiply_all_, norms_of, _copy_all_ = (
    required(torch, f"_foreach_{name}", "torch-cgm") for name in ("add_", "mul_", "norm", "copy_")
)
# torch.compiler.disable would import the compiler along with this package.
not_compiled = required(torch, "_disable_dynamo", "torch-cgm")
_PLAIN = Tensor, torch.nn.Parameter


def copy_all_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """One dtype at a time: on CUDA, older torch writes every target in the first one's dtype."""
    kinds = [(t.dtype, s.dtype) for t, s in zip(targets, sources, strict=True)]
    if len(distinct := set(kinds)) == 1:
        return _copy_all_(targets, sources)
    for kind in distinct:
        chosen = [index for index, own in enumerate(kinds) if own == kind]
        _copy_all_([targets[i] for i in chosen], [sources[i] for i in chosen])


def is_sharded(tensor: Tensor) -> bool:
    if type(tensor) in _PLAIN:
        return False
    # Importing DTensor is slow, and none can exist before someone else has. It moved in 2.5.
    modules = map(sys.modules.get, ("torch.distributed.tensor", "torch.distributed._tensor"))
    return any(isinstance(tensor, getattr(module, "DTensor", ())) for module in modules)


def local(tensor: Tensor) -> Tensor:
    """This rank's part of a tensor, sharing its memory. A complex number becomes two real ones."""
    if type(tensor) not in _PLAIN and is_sharded(tensor):
        tensor = required(tensor, "_local_tensor", "Sharding")
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def local_gradient(grad: Tensor) -> Tensor:
    """The same for a gradient, which may be sparse or lazily conjugated, and so need a copy."""
    return local(grad.to_dense().resolve_conj() if grad.is_complex() else grad)
