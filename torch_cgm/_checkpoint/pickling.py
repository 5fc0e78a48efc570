"""A pickled optimizer holds the checkpoint format, the user's own objects and public names."""

from __future__ import annotations

import dataclasses
import inspect
from typing import Any

from .._constraints.differentiated import RowConstraint
from .._constraints.handle import Constraint
from .._constraints.registry import new_row_constraint
from .._errors import CGMError
from .._parameters import Parameters
from .._sets.constraint import Readings, SetConstraint
from .._settings import Options, Settings
from .._state import ConstraintState
from .._step.run import Run
from .migration import upgrade
from .state_dict import own_state, restore

KEY = "cgm_pickle"


def describe(run: Run) -> dict[str, Any]:
    registry = run.registry
    for state in registry.rows:
        if inspect.isfunction(state.fn):
            raise CGMError(
                f"The optimizer cannot be copied or pickled: the closure of constraint "
                f"{state.name!r} would still refer to the original parameters. Use "
                "state_dict(), or pass a bound method or a functools.partial as the closure."
            )
    if registry.options.process_group is not None:
        raise CGMError("A process group cannot be copied or pickled. Use state_dict().")
    objects = {
        name: _objects(state, registry.handles[name]) for name, state in registry.states.items()
    }
    removed = [
        _objects(state, handle) | {"name": state.name, "fn": None}
        for handle, state in registry.removed.items()
    ]
    options = dataclasses.asdict(registry.options)
    return {"own": own_state(run), "options": options, "objects": objects, "removed": removed}


def _objects(state: ConstraintState, handle: Constraint) -> dict[str, Any]:
    return {
        "handle": handle,
        "fn": state.fn if isinstance(state, RowConstraint) else None,
        "lower": state.bounds.lower,
        "upper": state.bounds.upper,
        "outcome": isinstance(state, SetConstraint) and state.readings and state.readings._asdict(),
    }


def rebuild(described: dict[str, Any], run: Run) -> None:
    registry, own = run.registry, upgrade(described["own"], dict)
    registry.options = Options(**described["options"])

    def attach(state: ConstraintState, objects: dict[str, Any]) -> Constraint:
        state.bounds.lower, state.bounds.upper = objects["lower"], objects["upper"]
        return registry.attach(state, objects["handle"])

    for objects in described.get("removed", []):
        attach(RowConstraint(objects["name"], None, Settings()), objects).remove()
    for name, saved in own["run"]["constraints"].items():
        objects = described["objects"][name]
        attach(_new_state(name, saved, objects, registry.parameters()), objects)
    restore(own, run)
    for state in registry.sets:
        if outcome := described["objects"][state.name]["outcome"]:
            state.readings = Readings(**outcome)


def _new_state(
    name: str, saved: dict[str, Any], objects: dict[str, Any], params: Parameters
) -> ConstraintState:
    if saved["kind"] in ("closure", "observed"):
        return new_row_constraint(
            name, objects["fn"], Settings(**{k: saved[k] for k in Settings._fields if k in saved})
        )
    bounds = {side: objects[side] for side in ("lower", "upper")}
    return SetConstraint.rebuilt(name, params, saved | bounds)
