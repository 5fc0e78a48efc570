"""Verdicts, and the table that shows them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._errors import CGMError
from .intervals import Interval

MET, UNCLEAR, VIOLATED = "met", "unclear", "violated"
# Default tolerances, as shares of the bound, or as they stand where that is zero.
_EXACT_TOLERANCE, _SAMPLED_TOLERANCE = 1e-3, 1e-2
_MOST_LINES, _MOST_DATA = 12, 1000


class Measured(NamedTuple):
    """What is known of one constraint. The arrays are flat, and broadcast to its rows."""

    shape: tuple[int, ...]
    interval: Interval
    lower: ndarray
    upper: ndarray
    price: ndarray
    is_exact: bool
    row_names: Sequence[str] | None = None


@dataclass(frozen=True, eq=False)
class Finding:
    """One constraint's part of a `Report`. The tensors are shaped like its rows, on the host."""

    value: Tensor
    error: Tensor
    """The value's standard error: 0 if it is exact, and NaN if the data cannot tell."""
    low: Tensor
    high: Tensor
    """Its confidence interval."""
    lower: Tensor
    upper: Tensor
    tolerance: Tensor
    price: Tensor
    """What the loss would gain per unit of relaxing the bound: the multiplier's recent mean."""
    row_names: Sequence[str] | None

    @classmethod
    def of(cls, measured: Measured, tolerance: float | None) -> Finding:
        shape, interval, lower, upper, price, is_exact, row_names = measured
        with np.errstate(invalid="ignore"):
            nearer = abs(np.where(upper - interval.value < interval.value - lower, upper, lower))
        scale = np.where((nearer > 0) & (nearer < np.inf), nearer, 1.0)
        usual = scale * (_EXACT_TOLERANCE if is_exact else _SAMPLED_TOLERANCE)
        allowed = (usual if tolerance is None else tolerance) * (is_exact | (lower == upper))
        arrays = np.broadcast_arrays(
            np.empty(math.prod(shape)), *interval, lower, upper, allowed, price
        )
        own: Any = [torch.from_numpy(each.astype(float)).view(shape) for each in arrays[1:]]
        return cls(*own, row_names=row_names)  # type: ignore[misc]

    @property
    def verdict(self) -> str:
        """Of all its rows: "violated" if any is, "met" if all are, and otherwise "unclear"."""
        is_met, is_violated = self._judged()
        return VIOLATED if is_violated.any() else MET if is_met.all() else UNCLEAR

    @property
    def verdicts(self) -> list[str]:
        """Of each row, flattened."""
        pairs = zip(*(each.flatten().tolist() for each in self._judged()))
        return [VIOLATED if is_out else MET if is_in else UNCLEAR for is_in, is_out in pairs]

    def _judged(self) -> tuple[Tensor, Tensor]:
        lower, upper = self.lower - self.tolerance, self.upper + self.tolerance
        is_known = self.value.isfinite()
        is_met = is_known & (self.low >= lower) & (self.high <= upper)
        return is_met, is_known & ((self.low > upper) | (self.high < lower))

    def _excess(self) -> Tensor:
        """Negative inside the bounds, and infinite where there is no value."""
        beyond = torch.maximum(self.value - self.upper, self.lower - self.value)
        return beyond.nan_to_num(math.inf, math.inf, -math.inf).flatten()

    def _lines(self, name: str) -> Iterator[list[str]]:
        """Of many rows only the worst are shown."""
        is_met, is_violated = (each.flatten().numpy() for each in self._judged())
        order = np.lexsort((-self._excess().numpy(), is_met, ~is_violated))
        for row in sorted(order) if len(order) <= _MOST_LINES else order[: _MOST_LINES // 2]:
            value, error, low, high, lower, upper, tolerance, price = (
                float(each.flatten()[row]) for each in list(vars(self).values())[:-1]
            )
            label = self.row_names[row] if self.row_names else row if self.value.dim() else None
            verdict = MET if is_met[row] else VIOLATED
            if not (is_met[row] or is_violated[row]):
                verdict = (
                    f"{UNCLEAR}: {_need(value, low, high, lower - tolerance, upper + tolerance)}"
                )
            yield [
                name if label is None else f"{name}[{label}]",
                *(_shown(value, 4), _shown(error, 2), _bound(lower, upper, tolerance)),
                *(_shown(price, 3), verdict),
            ]
        if len(order) > _MOST_LINES:
            counts = f"{is_met.sum():,} met, {is_violated.sum():,} violated"
            yield [f"{name}, all {len(order):,}", "", "", "", "", counts]


class Report(Mapping[str, Finding]):
    """Each constraint's `Finding`, by name. It prints as a table.

    The chance that any sampled row is wrongly called met is at most 1 − `confidence`.
    """

    def __init__(self, confidence: float) -> None:
        self.confidence = confidence
        self._findings: dict[str, Finding] | None = None

    def _complete(self) -> dict[str, Finding]:
        if self._findings is None:
            raise CGMError("The report is complete once its evaluating() block has ended.")
        return self._findings

    def __getitem__(self, name: str) -> Finding:
        return self._complete()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._complete())

    def __len__(self) -> int:
        return len(self._complete())

    def __bool__(self) -> bool:
        """Or `assert report` would pass whatever it says."""
        return self.met

    @property
    def met(self) -> bool:
        """Whether every row is."""
        return all(finding.verdict == MET for finding in self.values())

    @property
    def violation(self) -> float:
        """The farthest that any row's value lies outside. It is infinite if one has none."""
        return max([0.0, *(float(f._excess().max()) for f in self.values() if f.value.numel())])

    def __repr__(self) -> str:
        if self._findings is None:
            return "<an unfinished report>"
        lines = [["Constraint", "Value", "Error", "Bound", "Price", "Verdict"]]
        lines += [line for name, finding in self.items() for line in finding._lines(name)]
        widths = [max(map(len, column)) for column in zip(*lines)]
        table = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        verdict = "All met" if self.met else "Not shown to be met"
        return "\n".join([*table, f"{verdict}, at {100 * self.confidence:g}% confidence."])


def _need(value: float, low: float, high: float, lower: float, upper: float) -> str:
    """An interval narrows as the root of the data."""
    if not math.isfinite(value):
        return "not measured, or NaN"
    if math.isinf(high - low):
        return "needs more batches that differ; use rates for a rare event, smoothing=0 if exact"
    if lower < value < upper:
        factor = max((high - value) / (upper - value), (value - low) / (value - lower))
    else:
        width, outside = (
            (value - low, value - upper) if value >= upper else (high - value, lower - value)
        )
        factor = width / outside if outside else math.inf
    if factor**2 > _MOST_DATA:
        return "too near its bound to tell"
    return f"needs about {float(f'{max(factor**2, 1.1):.2g}'):g} times the data"


def _bound(lower: float, upper: float, tolerance: float) -> str:
    text = f"{lower:.4g} to {upper:.4g}"
    if lower == upper or math.isinf(upper - lower):
        text = f"<= {upper:.4g}" if math.isinf(lower) else f">= {lower:.4g}"
        text = f"= {upper:.4g}" if lower == upper else text
    return f"{text} within {tolerance:.2g}" if tolerance else text


def _shown(number: float, digits: int) -> str:
    return "-" if math.isnan(number) else f"{number + 0.0:.{digits}g}"
