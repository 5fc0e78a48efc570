"""The arguments of an optimizer and of `add_constraint`, checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Set
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from torch import Tensor

from . import _constants as constants
from ._errors import ArgumentError, ArgumentTypeError

_CHOICES = {
    "active_set": ("auto", "violated", "all"),
    "solver": ("auto", "daqp", "qpth"),
    "average": (None, "uniform", "linear"),
    "method": ("gradient", "optimistic", "extragradient"),
    "adaptive": (False, True),
    "distributed": (False, True),
}
JACOBIANS = ("auto", "dense", "free")
DEFAULT_JACOBIAN_BYTES = 2**31


@dataclass(frozen=True)
class Options:
    alpha: float | None = None
    active_set: str = "auto"
    solver: str = "auto"
    average: str | None = None
    method: str = "gradient"
    adaptive: bool = False
    qp_tolerance: float = 0.0
    restore_limit: float | None = None
    max_jacobian_bytes: float = DEFAULT_JACOBIAN_BYTES
    distributed: bool = True
    process_group: Any = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ArgumentError(
                    f"{name} must be one of {choices}, not {getattr(self, name)!r}."
                )
        numeric = {
            "alpha": "(0, inf)",
            "qp_tolerance": "[0, inf)",
            "restore_limit": "(0, inf]",
            "max_jacobian_bytes": "(0, inf]",
        }
        for name, interval in numeric.items():
            value = getattr(self, name)
            if value is not None or name not in ("alpha", "restore_limit"):
                object.__setattr__(self, name, check_number(name, value, interval))
        if self.adaptive and self.method == "optimistic":
            raise ArgumentError('adaptive=True takes its own steps. Drop method="optimistic".')

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> Options:
        return cls(**{name: arguments[name] for name in OPTION_NAMES})

    @property
    def is_paper(self) -> bool:
        """The paper's algorithm, which no default safeguard may alter."""
        return self.alpha is not None and self.active_set == "violated" and not self.adaptive

    @property
    def learns(self) -> bool:
        """Whether multipliers and drifts are carried from step to step."""
        return not (self.is_paper or self.adaptive)

    @property
    def restore_factor(self) -> float:
        return self.restore_limit or (math.inf if self.is_paper else 1.0)

    @property
    def is_strict(self) -> bool:
        """Whether the user asked for the exact QP, so that a step must raise without its answer."""
        return self.solver != "auto" or self.restore_factor == math.inf or self.adaptive

    @property
    def looks_ahead(self) -> bool:
        """Whether a step evaluates the closure at trial points."""
        return self.adaptive or self.method == "extragradient"


OPTION_NAMES = tuple(option.name for option in fields(Options))


class Settings(NamedTuple):
    """How a constraint is estimated and differentiated."""

    smoothing: float | str | None = None
    refresh: int = 1
    jacobian: str = "auto"
    rows: int | None = None
    confidence: float | None = None
    row_names: tuple[str, ...] | None = None

    def row_name(self, row: int) -> str:
        """For a message."""
        return repr(self.row_names[row]) if self.row_names else str(row)

    @property
    def memory(self) -> float:
        """What the constraint starts with. It is 0 while the values count as exact."""
        if self.smoothing is None:
            return constants.AUTO_SMOOTHING if self.confidence else 0.0
        return constants.AUTO_SMOOTHING if isinstance(self.smoothing, str) else self.smoothing


def checked_settings(name: str, settings: Settings) -> Settings:
    about = f"of constraint {name!r}"
    smoothing = settings.smoothing
    if not isinstance(smoothing, str | None):
        smoothing = check_number(f"smoothing {about}", smoothing, "[0, 1)")
    elif smoothing not in ("auto", None):
        raise ArgumentTypeError(f'smoothing {about} must be a number or "auto", not {smoothing!r}.')
    refresh = check_integer(f"refresh {about}", settings.refresh, 1)
    rows = None if settings.rows is None else check_integer(f"rows {about}", settings.rows, 1)
    if not isinstance(settings.jacobian, str) or settings.jacobian not in JACOBIANS:
        raise ArgumentError(
            f"jacobian {about} must be one of {JACOBIANS}, not {settings.jacobian!r}."
        )
    if settings.jacobian == "free" and refresh > 1:
        raise ArgumentError(f'refresh {about} stores rows, and jacobian="free" has none. Drop one.')
    confidence = settings.confidence
    if confidence is not None:
        confidence = check_number(f"confidence {about}", confidence, "[0.5, 1)")
        if smoothing == 0:
            raise ArgumentError(
                f"confidence {about} covers the noise of a running estimate, and smoothing=0 "
                "keeps none. Drop smoothing, or for exact values tighten the bound."
            )
    names: Any = settings.row_names
    if names is not None:
        is_many = isinstance(names, Iterable) and not isinstance(names, str | Set)
        if not is_many:
            raise ArgumentTypeError(f"row_names {about} must be a list, not {names!r}.")
        names = tuple(map(str, names))
    return Settings(smoothing, refresh, settings.jacobian, rows, confidence, names)


def check_number(name: str, value: Any, interval: str) -> float:
    """`value` as a float, if it lies in an interval written like "[0, 1)"."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArgumentTypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    low, high = map(float, interval[1:-1].split(","))
    at_open_end = (number == low and interval[0] == "(") or (number == high and interval[-1] == ")")
    if math.isnan(number) or not low <= number <= high or at_open_end:
        raise ArgumentError(f"{name} must lie in {interval}, not {value!r}.")
    return number


def check_integer(name: str, value: Any, least: float = -math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise _NotAnInteger(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ArgumentError(f"{name} must be at least {least}, not {value!r}.")
    return int(value)


class _NotAnInteger(ArgumentTypeError, ValueError):
    pass
