"""What a constraint shows of its last step."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from .._constraint.state import Reading, Summary
from .._core.arrays import Array, excess, moved, namespace, without_nan
from .._core.parameters import Parameters
from .._routes.history import History, Report
from .._routes.pending import Pending


class Shown(NamedTuple):
    shape: tuple[int, ...]
    report: Report
    multiplier: Array

    def reading(self, what: Reading, params: Parameters) -> Tensor:
        value, violation, _ = self.report
        array = {"value": value, "violation": violation, "multiplier": self.multiplier}[what]
        tensor = moved(array, (params.device, params.dtype)).view(self.shape)
        return tensor.abs() if what == "violation" else tensor.clone()

    def summary(self, sample_violation: float, margin: float) -> Summary:
        size = abs(self.multiplier)
        return Summary(
            violation=float(abs(self.report.excess).max()),
            multiplier=float(self.multiplier[size.argmax()]),
            complementarity=float(namespace(size).fmin(size, self.report.slack).max()),
            value=float(self.report.value[0]) if len(size) == 1 else math.nan,
            sample_violation=sample_violation,
            margin=margin,
        )


def reported(history: History, pending: Pending | None, lower: Array, upper: Array) -> History:
    estimate, worst = history.estimate, history.sample_violation
    missed = without_nan(excess(estimate.value, lower, upper))
    if pending and history.smoothing and len(missed):
        worst = float(without_nan(abs(excess(pending.samples.mean, lower, upper))).max())
    report = Report(estimate.value, missed, abs(estimate.slack(lower, upper)))
    return history._replace(report=report, sample_violation=worst)
