"""Pickles of format 1, which name private modules and classes.

Stand-ins for those collect the data, and the pickle is rebuilt by way of the checkpoint format.
"""

from __future__ import annotations

from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch

from .._bounds import Bounds
from .._closures import Ball, SmoothMax
from .._constraints.handle import Constraint
from .._parameters import Parameters
from .pickling import KEY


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
    state[KEY] = {"own": own, "options": vars(registry.options), "objects": objects}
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


class OldModules:
    """An import hook that makes one of those modules when a pickle asks for it."""

    def __init__(self, public: dict[str, Any]) -> None:
        self._public = public

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_old = name.startswith("torch_cgm.") and name in _contents(self._public)
        return ModuleSpec(name, self) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_contents(self._public)[module.__name__])


def _contents(public: dict[str, Any]) -> dict[str, dict[str, Any]]:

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
    return {f"torch_cgm.{name}": contents for name, contents in modules.items()}


def _ball(params: list[torch.Tensor], radius: float) -> torch.Tensor:
    return Ball(params, radius)()


def _smooth_max(closures: tuple[Any, ...], sharpness: float) -> torch.Tensor:
    return SmoothMax(closures, sharpness)()


def _harmonic(step: int) -> float:
    return 1 / (step + 1)


def _one(step: int) -> float:
    return 1.0
