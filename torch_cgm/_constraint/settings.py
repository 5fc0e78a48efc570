"""The arguments of `add_constraint` that say how a constraint is estimated and differentiated."""

from __future__ import annotations

from typing import NamedTuple

from .._core import constants
from .._core.errors import ArgumentError, ArgumentTypeError
from .._core.options import check_integer, check_number

JACOBIANS = ("auto", "dense", "free")


class Settings(NamedTuple):
    smoothing: float | str | None = None
    refresh: int = 1
    jacobian: str = "auto"
    rows: int | None = None
    confidence: float | None = None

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
    return Settings(smoothing, refresh, settings.jacobian, rows, confidence)
