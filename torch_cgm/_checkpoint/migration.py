"""All that the package knows of its earlier formats.

Version 3 did not note how far a row's measurements had ranged, and its noise stands in for that.
Its record for warnings begins anew.

Version 2 had another filter and another trust region. Its estimates and multipliers carry over.

Version 1 kept only the field in its momentum. Its runs go on with no held multipliers, which makes
their next step the one that version would have taken, and the multipliers build up from there.

Its pickles name private modules and classes. Stand-ins for those collect the data, and the pickle
is then rebuilt by way of the checkpoint format.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import torch

from .._constraint.bounds import Bounds
from .._constraint.closures import Ball, SmoothMax
from .._constraint.handle import Constraint
from .._core import errors
from .._core.arrays import excess
from .._core.constants import KAPPA
from .._core.errors import CheckpointError
from .._core.parameters import Parameters
from .._estimate.filter import Estimate
from .._estimate.margins import with_margin
from .._routes.choice import DENSE, FREE, STORED, Choice
from .._routes.history import History
from .._rows.saving import pack_values

FORMAT_VERSION = 4
PICKLE_KEY = "cgm_pickle"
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
    estimate = estimate | {"patience": zeros} | _range_of(estimate["value"], estimate["noise"])
    if confidence := old.get("confidence"):
        unbounded = zeros - torch.inf, zeros + torch.inf
        given = confidence, old["smoothing"], old.get("kappa", KAPPA), unbounded
        estimate["margin"] = with_margin(Estimate(**estimate), *given).margin
    if saved["confidence"] and (table := saved.get("table")) is not None:
        added = _range_of(table[:, 0], table[:, _NOISE]).values()
        saved = saved | {"table": torch.column_stack([table, *added])}
    blank = pack_values(History.new((1 if saved["rows"] else len(zeros),), 0.0))
    new = blank["watch"] | {"start": old["steps"] + old.get("rested", 0)}
    new["watchdog"]["peak"] += max(watch["watchdog"]["peak"].tolist(), default=0.0)
    new |= {} if is_free else {"lateness": watch["lateness"]}
    added_fields = {"watch": new, "evidence": blank["evidence"], "baseline": None}
    return saved | {"history": old | added_fields | {"estimate": estimate}}


def _range_of(value: torch.Tensor, noise: torch.Tensor) -> dict[str, torch.Tensor]:
    value, spread = value.nan_to_num(), 3 * noise.sqrt()
    return {"margin": 0 * spread, "lowest": value - spread, "highest": value + spread}


def _constraint_from_2(saved: dict[str, Any]) -> dict[str, Any]:
    if not (old := saved.get("history")):
        return saved
    if saved["smoothing"] and (table := saved.get("table")) is not None:
        saved = saved | {"table": table.index_fill(1, torch.tensor(_PEAK_JUMP, device="cpu"), 0.0)}
    trusted, watched = len(old["trust"]["level"]), len(old["watchdog"]["level"])
    trust = pack_values(History.new((trusted,), 0.0))["trust"] | {"level": old["trust"]["level"]}
    watch = pack_values(History.new((watched,), 0.0))["watch"] | {"watchdog": old["watchdog"]}
    route = FREE if old["route"]["is_free"] else STORED if old["route"]["refresh"] > 1 else DENSE
    new = {name: value for name, value in old.items() if name in History._fields} | {
        "estimate": _estimate_from(old["estimate"], old["pace"], saved["smoothing"]),
        "multipliers": old["multipliers"] | {"usual_weight": 0 * old["multipliers"]["held"]},
        "trust": trust,
        "watch": watch,
        "choice": Choice(route, old["route"]["calm"])._asdict(),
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
    choice = Choice(STORED if refresh > 1 else DENSE)
    new = pack_values(History.new(tuple(old["shape"]), smoothing)._replace(choice=choice))
    estimate = _estimate_from(old["estimate"], old["pace"], smoothing)
    new["multipliers"]["solved"] = old["estimate"]["multiplier"]
    new["watch"]["watchdog"] = old["watchdog"]
    kept = {name: old[name] for name in ("gradients", "report", "steps", "pace", "irregular")}
    return new | kept | {"estimate": estimate, "renewal": tuple(old["renewal"])}


class _Object:
    """Stands in for an ordinary class of version 1."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _rebuild_if_whole(self if "constraints" in state else state.get("_registry"))

    def _limits(self) -> None:
        """A pickled tracker refers to this method of its handle."""


def _record(*fields: str) -> type:
    """Stands in for a named tuple of version 1, and gives a dict."""
    return type("Record", (), {"__new__": lambda _, *values: dict(zip(fields, values))})


def is_first_pickle(state: dict[str, Any]) -> bool:
    return "_registry" in state


def upgrade_pickle(optimizer: Any, state: dict[str, Any]) -> None:
    vars(optimizer)["_first_pickle"] = state
    _rebuild_if_whole(state["_registry"])


def _rebuild_if_whole(registry: Any) -> None:
    """The optimizer, its registry and its handles refer to each other, so any may come last."""
    if not hasattr(registry, "constraints") or not hasattr(registry._optimizer, "_first_pickle"):
        return
    handles = registry.constraints
    if not all(hasattr(handle, "name") for handle in handles.values()):
        return
    state = vars(registry._optimizer).pop("_first_pickle")
    params = Parameters(state["param_groups"], None, False)
    constraints = {name: _saved_constraint(handle, params) for name, handle in handles.items()}
    own = {
        "format_version": 1,
        "options": {},
        "uses_scaler": registry.uses_scaler,
        "run": {"progress": state.pop("_memory").progress, "constraints": constraints},
    }
    objects = {name: _emptied(handle) for name, handle in handles.items()}
    state[PICKLE_KEY] = {"own": own, "options": vars(registry.options), "objects": objects}
    del state["_registry"]
    registry._optimizer.__setstate__(state)


def _saved_constraint(handle: Any, params: Parameters) -> dict[str, Any]:
    bounds = Bounds(handle.name)
    bounds.lower, bounds.upper = handle._lower, handle._upper
    if not hasattr(handle, "_tracker"):
        saved = bounds.save() | {"kind": "box", "parameters": handle._indices}
        if hasattr(handle, "_total"):
            saved |= {"kind": "simplex", "dim": handle._dim, "total": handle._total}
        return saved
    tracker, history = handle._tracker, handle._tracker.history
    if history:
        for part in ("estimate", "report", "watchdog"):
            history[part] = {
                name: torch.tensor(a, device="cpu") for name, a in history[part].items()
            }
        if gradients := history["gradients"]:
            gradients["sizes"] = [params.tensors[index].numel() for index in gradients["support"]]
    settings = {name: getattr(tracker, name) for name in ("smoothing", "refresh", "warned")}
    return bounds.save() | settings | {"kind": handle.kind, "history": history}


def _emptied(handle: Any) -> dict[str, Any]:
    """The user's objects in an old handle, which becomes a new one for the optimizer to fill."""
    found = {name: vars(handle).get(f"_{name}") for name in ("fn", "lower", "upper", "outcome")}
    vars(handle).clear()
    handle.__class__ = Constraint
    return found | {"handle": handle}


def register_old_modules(public: Mapping[str, Any]) -> None:
    """Let pickle find version 1's names. `public` holds the package's public ones."""

    def named(*names: str) -> dict[str, Any]:
        return {name: public[name] for name in names}

    def objects(*names: str) -> dict[str, Any]:
        return dict.fromkeys(names, _Object)

    estimate = "value mass age swing scatter variance surprise roughness trend multiplier"
    history = "shape estimate gradients report watchdog steps pace irregular renewal"
    progress = "reference_lr steps kappa restraint stationarity active_rows leap leaps gram"
    outcome = "value multiplier lower upper sum_error sum_multiplier"
    settings = [name for name in public if name.endswith("_settings")]
    modules = {
        "_cgm": named("CGM"),
        "_cgm_adam": named("CGMAdam"),
        "_errors": {name: value for name, value in vars(errors).items() if name[0] != "_"},
        "_options": objects("Options"),
        "_paper": named("TheoremSettings", "ball", "smooth_max", *settings)
        | {"_ball": _ball, "_smooth_max": _smooth_max, "_harmonic": _harmonic, "_constant": _one},
        "_progress": objects("Memory")
        | {"Progress": _record(*progress.split()), "KeptGram": _record()},
        "_restraint": {"Restraint": _record("span")},
        "_constraints": {},
        "_constraints.differentiator": objects("Differentiator"),
        "_constraints.estimate": {"Estimate": _record(*estimate.split())},
        "_constraints.functional": objects("FunctionConstraint"),
        "_constraints.gradients": {"Gradients": _record("rows", "support", "matrix", "mass")},
        "_constraints.handle": named("Constraint") | {"Summary": _record()},
        "_constraints.history": {"History": _record(*history.split())},
        "_constraints.measurement": {"Report": _record("value", "excess", "slack")}
        | dict.fromkeys(["Pending", "Pool", "Pull"], _record()),
        "_constraints.registry": objects("Registry"),
        "_constraints.sets": named("Box", "Simplex")
        | objects("BoxConstraint", "SimplexConstraint")
        | {"Outcome": _record(*outcome.split())},
        "_constraints.tracker": objects("Tracker"),
        "_constraints.watchdog": {"Watchdog": _record("start", "stuck", "peak")},
    }
    for name, contents in modules.items():
        module = sys.modules[f"torch_cgm.{name}"] = ModuleType(f"torch_cgm.{name}")
        vars(module).update(contents)


def _ball(params: list[torch.Tensor], radius: float) -> torch.Tensor:
    return Ball(params, radius)()


def _smooth_max(closures: tuple[Any, ...], sharpness: float) -> torch.Tensor:
    return SmoothMax(closures, sharpness)()


def _harmonic(step: int) -> float:
    return 1 / (step + 1)


def _one(step: int) -> float:
    return 1.0
