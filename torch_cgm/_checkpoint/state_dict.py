"""The method's part of a `state_dict`. The format is described in docs/architecture.md."""

from __future__ import annotations

import dataclasses
import io
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._constraints.registry import Registry
from .._errors import CheckpointError
from .._parameters import Parameters, State, working_dtype
from .._step.run import Progress, Run
from .migration import FORMAT_VERSION, upgrade

StateDict = dict[str, Any]
KEY = "cgm_state"
_PIECE = 2**28
_WHOLE_MOMENTS = ("exp_avg", "momentum_buffer", "square_avg", "sum", "variance")
# The rest describe the machine, not the run.
_SAVED_OPTIONS = (
    "alpha",
    "active_set",
    "average",
    "method",
    "adaptive",
    "qp_tolerance",
    "restore_limit",
)


def own_state(run: Run) -> dict[str, Any]:
    """Everything but the per-parameter state and the groups, as plain data."""
    registry, params = run.registry, run.registry.parameters()
    own = {
        "format_version": FORMAT_VERSION,
        "options": {name: getattr(registry.options, name) for name in _SAVED_OPTIONS},
        "uses_scaler": registry.uses_scaler,
        "run": {
            "progress": dataclasses.asdict(run.settled()),
            "base": run.base.peak_step,
            "constraints": {name: state.save(params) for name, state in registry.states.items()},
        },
    }
    return _without_numpy(own)


def _without_numpy(value: Any) -> Any:
    """`weights_only=True` refuses NumPy's numbers and strings."""
    if isinstance(value, dict):
        return dict(map(_without_numpy, value.items()))
    if type(value) in (list, tuple):
        return type(value)(map(_without_numpy, value))
    return value.item() if isinstance(value, np.generic) else value


def with_own_state(state_dict: StateDict, run: Run) -> StateDict:
    # torch.distributed.checkpoint keeps only "state" and "param_groups", and fills in a layout
    # taken from an optimizer that has seen no batch. It stores a tuple as one object, but its
    # full_state_dict option looks inside, and wants all tensors on one device. So the rest is text.
    own = own_state(run)
    own["run"] = _to_text(own["run"])
    own["device"] = torch.zeros(1, device=run.registry.parameters().device)  # It wants one, too.
    state_dict["param_groups"][0][KEY] = (own,)
    return state_dict


def read_own_state(state_dict: StateDict, run: Run) -> dict[str, Any] | None:
    """Checked and in the current format, or None in a plain torch checkpoint."""
    saved, registry = state_dict["param_groups"], run.registry
    ours, theirs = (
        [len(g["params"]) for g in gs] for gs in (registry.optimizer.param_groups, saved)
    )
    if ours != theirs:
        raise CheckpointError(
            f"The checkpoint has parameter groups of sizes {theirs}, and the optimizer {ours}."
        )
    if not (packed := saved[0].get(KEY)):
        return None
    own = upgrade(packed[0], _from_text)
    checked_states(state_dict, registry.parameters(), exact=False)
    _check_constraints(own["run"]["constraints"], registry)
    if own["options"]["adaptive"] and "nesterov" not in saved[0]:
        raise CheckpointError("The checkpoint has adaptive=True, which is for CGM only.")
    for name, state in registry.states.items():
        state.bounds.warn_if_in_doubt(own["run"]["constraints"][name])
    return own


def restore(own: dict[str, Any] | None, run: Run) -> None:
    """This cannot fail on what `read_own_state` gave."""
    registry, run.unread = run.registry, None
    if own is None:
        run.progress, run.base.peak_step = Progress(), 0.0
        return
    registry.options = dataclasses.replace(registry.options, **own["options"])
    registry.uses_scaler = own["uses_scaler"]
    run.progress = Progress(**own["run"]["progress"])
    run.base.peak_step = own["run"]["base"] or 0.0
    for name, saved in own["run"]["constraints"].items():
        # Row order decides rounding, so a resumed run needs the saved one.
        state = registry.states[name]
        registry.attach(state, registry.handles[name])
        state.load(saved, registry.parameters())


def checked_states(
    state_dict: StateDict, params: Parameters, exact: bool = True
) -> dict[Tensor, State]:
    """Copies of the per-parameter state, in at least float32.

    If not `exact`, nothing is copied, and a tensor may be a factor or a summary of its parameter.
    """
    keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    states = {}
    for index, (key, param) in enumerate(zip(keys, params.tensors)):
        if not (saved := state_dict["state"].get(key)):
            continue
        states[param] = dict(saved)
        for name, value in saved.items():
            if not isinstance(value, Tensor) or name == "step":
                continue
            if value.shape != param.shape and (exact or name in _WHOLE_MOMENTS):
                raise CheckpointError(
                    f"The checkpoint's {name} for {params.describe(index)} has shape "
                    f"{tuple(value.shape)}, and the parameter {tuple(param.shape)}."
                )
            if exact:
                states[param][name] = value.to(param.device, working_dtype(param.dtype), copy=True)
    return states


def _to_text(value: dict[str, Any]) -> list[str]:
    """In pieces that `torch.save` can hold. Unlike a tensor, no loader moves text to a device."""
    buffer = io.BytesIO()
    torch.save(value, buffer)
    data = buffer.getbuffer()
    return [str(data[at : at + _PIECE], "latin-1") for at in range(0, len(data), _PIECE)]


def _from_text(saved: list[str] | Tensor) -> dict[str, Any]:
    if isinstance(saved, Tensor):  # Before format 4.
        data = saved.cpu().numpy().tobytes()
    else:
        data = b"".join(piece.encode("latin-1") for piece in saved)
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def _check_constraints(theirs: dict[str, Any], registry: Registry) -> None:
    ours, params = registry.states, registry.parameters()
    found = [f"{name!r} is only in the checkpoint" for name in theirs if name not in ours]
    found += [f"{name!r} is only in the optimizer" for name in ours if name not in theirs]
    for name in ours:
        if name in theirs:
            found += ours[name].differences(theirs[name], params)
    if found:
        raise CheckpointError(
            f"The optimizer's constraints (here) do not match the checkpoint's (there): "
            f"{'; '.join(found)}. Add the same constraints before loading, and change them after."
        )
