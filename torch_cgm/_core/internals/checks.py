"""Turns a change in torch's internals into an error that names it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..errors import CGMError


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


def require_torch(version: str, feature: str) -> None:
    if torch.__version__ < version:
        raise CGMError(f"{feature} needs torch {version} or later, not {torch.__version__}.")
