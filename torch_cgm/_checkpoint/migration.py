"""All that the package knows of its earlier formats.

Version 3 did not note how far a row's measurements had ranged, and its noise stands in for that.
Its record for warnings begins anew.

Version 2 had another filter and another trust region. Its estimates and multipliers carry over.

Version 1 kept only the field in its momentum. Its runs go on with no held multipliers, which makes
their next step the one that version would have taken, and the multipliers build up from there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from .._arrays import excess
from .._constants import KAPPA
from .._errors import CheckpointError
from .._rows.confidence import with_margin
from .._rows.estimate import Estimate
from .._rows.records import Trust
from .._rows.routes import DENSE, FREE, STORED

FORMAT_VERSION = 4
# The estimate's fields in versions 1 and 2.
_RENAMED = {
    "swing": "peak_change",
    "surprise": "innovation",
    "variance": "square",
    "roughness": "noise",
    "step_variance": "noise",
    "trend": "drift",
    "model_error": "drift",
}
# In the table of smoothed rows by index, the columns of `noise` and of what is now `peak_noise`.
_NOISE, _PEAK_JUMP = 9, 10


def upgrade(own: dict[str, Any], unpack: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    """The method's saved state in the current format. `unpack` opens its "run" entry."""
    version: Any = own.get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise CheckpointError(
            f"The checkpoint has format version {version}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade torch-cgm."
        )
    run = unpack(own["run"])
    if version < 3:
        run = _run_from_1(run) if version == 1 else _converted(run, _constraint_from_2)
    if version < 4:
        run = _converted(run, _constraint_from_3)
        if not run["progress"]["steps"]:
            run["progress"] = run["progress"] | {"reference_lr": 0.0}
    return own | {"format_version": FORMAT_VERSION, "run": run}


def _converted(run: dict[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    return run | {"constraints": {name: convert(c) for name, c in run["constraints"].items()}}


def _constraint_from_3(saved: dict[str, Any]) -> dict[str, Any]:
    if not (old := saved.get("history")):
        return saved
    estimate, watch = old["estimate"], old["watch"]
    zeros, is_free = 0 * estimate["mass"], old["choice"]["route"] == FREE
    estimate = estimate | dict.fromkeys(
        ("patience", "bias", "youth", "slope", "usual_slope"), zeros
    )
    estimate |= _range_of(estimate["value"], estimate["noise"])
    if confidence := old.get("confidence"):
        unbounded = zeros - torch.inf, zeros + torch.inf
        given = confidence, old["smoothing"], old.get("kappa", KAPPA), unbounded
        estimate["margin"] = with_margin(Estimate(**estimate), *given).margin
    if saved["confidence"] and (table := saved.get("table")) is not None:
        added = _range_of(table[:, 0], table[:, _NOISE]).values()
        saved = saved | {"table": torch.column_stack([table, *added])}
    peak = max(watch["watchdog"]["peak"].tolist(), default=0.0)
    peaks = torch.full(
        (1 if saved["rows"] else len(zeros),), peak, dtype=torch.float64, device="cpu"
    )
    new = {"start": old["steps"] + old.get("rested", 0), "watchdog": {"peak": peaks}}
    new |= {"lateness": watch["lateness"]} if "lateness" in watch and not is_free else {}
    trust = {name: each for name, each in old.get("trust", {}).items() if name in Trust._fields}
    old = old | {"estimate": estimate, "watch": new, "trust": trust}
    if is_free:
        old |= _without_fourth_weighting(old["weightings"], old["gradients"])
    elif (skip := old["rest"]) and old["gradients"] and len(skip["level"]) == len(zeros):
        old["rest"] = skip | {"level": skip["level"][old["gradients"]["rows"]]}
    return saved | {"history": old}


def _without_fourth_weighting(weightings: Any, gradients: Any) -> dict[str, Any]:
    """It was a copy of the lag, which the last step has since renewed."""

    def cut(record: Any, *names: str) -> Any:
        return record and record | {name: record[name][:3] for name in names}

    return {
        "weightings": cut(weightings, "weights", "held"),
        "gradients": cut(gradients, "rows", "matrix", "mass"),
    }


def _range_of(value: torch.Tensor, noise: torch.Tensor) -> dict[str, torch.Tensor]:
    value, spread = value.nan_to_num(), 3 * noise.sqrt()
    return {"margin": 0 * spread, "lowest": value - spread, "highest": value + spread}


def _constraint_from_2(saved: dict[str, Any]) -> dict[str, Any]:
    if not (old := saved.get("history")):
        return saved
    if saved["smoothing"] and (table := saved.get("table")) is not None:
        saved = saved | {"table": table.index_fill(1, torch.tensor(_PEAK_JUMP, device="cpu"), 0.0)}
    route = FREE if old["route"]["is_free"] else STORED if old["route"]["refresh"] > 1 else DENSE
    new = old | {
        "estimate": _estimate_from(old["estimate"], old["pace"], saved["smoothing"]),
        "multipliers": old["multipliers"] | {"usual_weight": 0 * old["multipliers"]["held"]},
        "trust": {"level": old["trust"]["level"]},
        "watch": {"watchdog": old["watchdog"]},
        "choice": {"route": route, "calm": old["route"]["calm"]},
        "rest": None,
    }
    return saved | {"history": new}


def _estimate_from(old: dict[str, Any], pace: float, smoothing: float) -> dict[str, Any]:
    """Earlier versions kept the drift at the starting lr, and acted on it only beyond its noise."""
    found = {_RENAMED.get(name, name): array for name, array in old.items()}
    noise = (2 * found["square"] * (1 - smoothing)).sqrt() * (1 - smoothing) / 3
    found["drift"] = excess(found["drift"] * pace, -noise, noise)
    return {name: found.get(name, torch.zeros_like(old["mass"])) for name in Estimate._fields}


def _run_from_1(run: dict[str, Any]) -> dict[str, Any]:
    progress = dict(run["progress"])
    progress["span"] = progress.pop("restraint")["span"]
    del progress["gram"]
    constraints = {name: _constraint_from_1(saved) for name, saved in run["constraints"].items()}
    return {"progress": progress, "base": None, "constraints": constraints}


def _constraint_from_1(saved: dict[str, Any]) -> dict[str, Any]:
    if "history" not in saved:
        return saved
    history = saved["history"] and _history_from_1(
        saved["history"], saved["smoothing"], saved["refresh"]
    )
    return saved | {"jacobian": "auto", "rows": None, "confidence": None, "history": history}


def _history_from_1(old: dict[str, Any], smoothing: float, refresh: int) -> dict[str, Any]:
    zeros = dict.fromkeys(["held", "idle", "usual_weight"], 0 * old["estimate"]["mass"])
    return old | {
        "shape": tuple(old["shape"]),
        "smoothing": smoothing,
        "estimate": _estimate_from(old["estimate"], old["pace"], smoothing),
        "multipliers": zeros | {"solved": old["estimate"]["multiplier"]},
        "choice": {"route": STORED if refresh > 1 else DENSE},
        "watch": {"watchdog": old["watchdog"]},
        "renewal": tuple(old["renewal"]),
        "rest": None,
    }
