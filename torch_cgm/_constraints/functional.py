"""Constraints that autograd differentiates: closures, and values the loop observes."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._errors import ConstraintError, NonFiniteError
from .._parameters import Parameters
from .handle import Constraint, Summary
from .history import History
from .samples import check_offer, read_offers
from .tracker import Tracker

if TYPE_CHECKING:
    from .registry import Registry


class FunctionConstraint(Constraint):
    def __init__(
        self,
        registry: Registry,
        name: str,
        fn: Callable[[], Tensor] | None,
        smoothing: float,
        refresh: int,
    ) -> None:
        super().__init__(registry, name)
        self.kind = "observed" if fn is None else "closure"
        self._fn = fn
        self._tracker = Tracker(registry, name, self._limits, fn is None, smoothing, refresh)
        self._limits_cache: tuple[object, ndarray, ndarray] | None = None

    @property
    def value(self) -> Tensor | None:
        return self._history and self._show(self._history.report.value)

    @property
    def violation(self) -> Tensor | None:
        return self._history and self._show(np.abs(self._history.report.excess))

    @property
    def multiplier(self) -> Tensor | None:
        return self._history and self._show(self._history.estimate.multiplier)

    # Its control flow depends on its data, so torch.compile must not trace it.
    @torch._disable_dynamo
    def observe(
        self,
        values: Tensor | float,
        surrogate: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        weight: Tensor | float | None = None,
    ) -> None:
        if self._fn is not None:
            super().observe(values)
        if self._registry.constraints.get(self.name) is not self:
            raise ConstraintError(f"Constraint {self.name!r} was removed. Add it again to use it.")
        self._registry.forget_skipped_step()
        params = self._registry.parameters()
        with params.ranks.together(f"observing constraint {self.name!r}") as facts:
            offer = check_offer(self.name, values, surrogate, mask, weight)
            facts += self._facts(offer.shape, params)
        try:
            with torch.no_grad():
                self._tracker.take(read_offers([offer], params.ranks)[0], params)
        except NonFiniteError as error:
            # The step raises it, unless GradScaler skips that step for the same overflow.
            self._tracker.poison = error.with_traceback(None)

    @property
    def _history(self) -> History | None:
        return self._tracker.history

    def _limits(self, shape: tuple[int, ...]) -> tuple[ndarray, ndarray]:
        key = shape, self._bounds_version()
        if self._limits_cache is None or self._limits_cache[0] != key:
            bounds = self._check_bounds(self._lower, self._upper, [shape])
            lower, upper = (bound.expand(shape).numpy().flatten() for bound in bounds)
            self._limits_cache = key, lower, upper
        return self._limits_cache[1:]

    def _facts(self, shape: tuple[int, ...], params: Parameters) -> list[object]:
        """What must be equal on all ranks for them to choose the same rows."""
        if params.ranks.size == 1:
            return []
        limits = zlib.crc32(np.stack(self._limits(shape)).tobytes())
        return [self.name, shape, limits, self._tracker.smoothing, self._tracker.refresh]

    def _show(self, array: ndarray) -> Tensor:
        assert self._history is not None
        params = self._registry.parameters()
        return torch.tensor(array, dtype=params.dtype, device=params.device).view(
            self._history.shape
        )

    def _shapes(self) -> list[tuple[int, ...]]:
        return [self._history.shape] if self._history and self._tracker.smoothing else []

    def _summary(self) -> Summary | None:
        if self._history is None:
            return None
        if not math.prod(self._history.shape):
            return Summary(0.0, 0.0, 0.0)
        report, multiplier = self._history.report, self._history.estimate.multiplier
        size = np.abs(multiplier)
        return Summary(
            float(np.abs(report.excess).max()),
            float(multiplier[size.argmax()]),
            float(np.fmin(size, report.slack).max()),
        )

    def _save(self) -> dict[str, Any]:
        params = self._registry.parameters()
        return super()._save() | {
            "smoothing": self._tracker.smoothing,
            "refresh": self._tracker.refresh,
            "warned": sorted(self._tracker.warned),
            "history": self._history and self._history.save(params),
        }

    def _differences(self, saved: dict[str, Any]) -> list[str]:
        if found := super()._differences(saved):
            return found
        ours: dict[str, Any] = {
            "smoothing": self._tracker.smoothing,
            "refresh": self._tracker.refresh,
        }
        theirs = {key: saved[key] for key in ours}
        if self._history and saved["history"]:
            ours["shape"], theirs["shape"] = self._history.shape, tuple(saved["history"]["shape"])
        return [
            f"{self.name!r} has {key} {ours[key]} here and {theirs[key]} there"
            for key in ours
            if ours[key] != theirs[key]
        ]

    def _load(self, saved: dict[str, Any]) -> None:
        super()._load(saved)
        self._tracker.discard()
        self._tracker.warned = set(saved["warned"])
        params = self._registry.parameters()
        self._tracker.history = saved["history"] and History.load(saved["history"], params)
