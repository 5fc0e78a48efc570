"""The last step's figures, for loggers and stopping rules."""

from __future__ import annotations

import math

from .._registry import Registry
from .._step.progress import Progress


def collect_metrics(registry: Registry, progress: Progress) -> dict[str, float]:
    own: dict[str, float] = {}
    violation = complementarity = 0.0
    params = registry.parameters()
    for name, state in registry.states.items():
        if (summary := state.summary(params)) is None:
            continue
        for key in ("value", "sample_violation", "margin"):
            if not math.isnan(getattr(summary, key)):
                own[f"{name}/{key}"] = getattr(summary, key)
        own[f"{name}/violation"] = summary.violation
        own[f"{name}/multiplier"] = summary.multiplier
        violation = max(violation, summary.violation)
        complementarity = max(complementarity, summary.complementarity)
    return {
        "kkt_residual": max(progress.stationarity, violation, complementarity),
        "stationarity": progress.stationarity,
        "violation": violation,
        "complementarity": complementarity,
        "active_rows": float(progress.active_rows),
        "backward_passes": float(progress.backward_passes),
        "rough_steps": float(progress.rough_steps),
    } | own
