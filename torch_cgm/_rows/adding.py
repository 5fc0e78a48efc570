"""A new constraint's arguments, checked against each other."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from .._constraint.bounds import Bound
from .._constraint.settings import Settings
from .._core.errors import ArgumentError
from .._core.options import Options
from .indexed import IndexedState
from .row_state import RowState


def new_row_state(name: str, fn: Callable[[], Tensor] | None, settings: Settings) -> RowState:
    return (IndexedState if settings.rows else RowState)(name, fn, settings)


def checked_row_state(
    name: str,
    fn: Callable[[], Tensor] | None,
    bounds: tuple[Bound, Bound, Bound],
    settings: Settings,
    options: Options,
) -> RowState:
    lower, upper, equals = bounds
    approximate = settings.memory or settings.refresh > 1 or settings.rows
    if options.adaptive and (approximate or settings.jacobian == "free"):
        raise ArgumentError(
            f'Constraint {name!r} has smoothing, confidence, refresh, rows or jacobian="free", '
            "but adaptive=True needs exact values and gradients. Drop one or the other."
        )
    if settings.rows and fn is not None:
        raise ArgumentError(
            f"Constraint {name!r} has rows=, so batches report it by observe(values, "
            "index=ids). Drop the closure."
        )
    if equals is not None and (lower is not None or upper is not None):
        raise ArgumentError(f"Constraint {name!r} takes equals, or lower and upper; not both.")
    if equals is not None and settings.confidence:
        raise ArgumentError(
            f"Constraint {name!r} is an equality, which has no inside to aim for. Drop "
            "confidence, or give it lower and upper."
        )
    if equals is not None:
        lower = upper = equals
    state = new_row_state(name, fn, settings)
    upper = 0.0 if lower is None and upper is None else upper
    state.bounds.assign(lower, upper, [])
    return state
