"""Saving and loading. The format is described in docs/architecture.md."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ._constraints.registry import Registry
from ._errors import CGMWarning, CheckpointError
from ._parameters import working_dtype
from ._restraint import Restraint
from ._step import Memory, Progress

if TYPE_CHECKING:
    from ._optimizer import ConstrainedOptimizer

FORMAT_VERSION = 1
KEY = "cgm_state"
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


def save(state_dict: dict[str, Any], registry: Registry, memory: Memory) -> dict[str, Any]:
    progress = memory.progress
    own = {
        "format_version": FORMAT_VERSION,
        "options": {name: getattr(registry.options, name) for name in _SAVED_OPTIONS},
        "progress": progress._asdict() | {"restraint": progress.restraint._asdict()},
        "constraints": {name: handle._save() for name, handle in registry.constraints.items()},
    }
    # torch.distributed.checkpoint keeps only "state" and "param_groups", and loads tensors into
    # shapes it knows beforehand. It stores a tuple as one opaque object, whatever is inside.
    state_dict["param_groups"][0][KEY] = (own,)
    return state_dict


def load(
    optimizer: ConstrainedOptimizer,
    state_dict: dict[str, Any],
    load_base: Callable[[dict[str, Any]], None],
) -> None:
    registry = optimizer._registry
    saved_groups = state_dict["param_groups"]
    packed = saved_groups[0].get(KEY) if saved_groups else None
    own = packed[0] if packed else None
    groups = _checked_groups(optimizer, saved_groups)
    states = _checked_states(optimizer, state_dict)
    if own is None:
        _check_plain(groups)
        start = max(float(group.get("initial_lr", group["lr"])) for group in groups)
        progress, options = Progress(start), registry.options
    else:
        _check_own(own, registry)
        progress = Progress(
            **own["progress"] | {"restraint": Restraint(**own["progress"]["restraint"])}
        )
        options = dataclasses.replace(registry.options, **own["options"])

    load_base(state_dict | {"param_groups": groups})
    # torch casts state to each parameter's dtype, which would round it for half precision.
    for param, state in states:
        optimizer.state[param].update(state)
    registry.options, optimizer._memory.progress = options, progress
    if own is not None:
        for name, saved in own["constraints"].items():
            registry.constraints[name]._load(saved)
        # Row order decides rounding, so a resumed run needs the saved one.
        for name in own["constraints"]:
            registry.constraints[name] = registry.constraints.pop(name)


def _checked_groups(optimizer: ConstrainedOptimizer, saved: list[dict[str, Any]]) -> list[Any]:
    ours, theirs = ([len(g["params"]) for g in gs] for gs in (optimizer.param_groups, saved))
    if ours != theirs:
        raise CheckpointError(
            f"The checkpoint has parameter groups of sizes {theirs}, and the optimizer {ours}."
        )
    if ("betas" in saved[0]) != ("betas" in optimizer.defaults):
        raise CheckpointError(
            f"The checkpoint is from another kind of optimizer than {type(optimizer).__name__}. "
            "CGM loads CGM and SGD checkpoints; CGMAdam loads CGMAdam, Adam and AdamW ones."
        )
    groups = [optimizer.defaults | group | {KEY: None} for group in saved]
    for group in groups:
        optimizer._check_group(group)
    return groups


def _checked_states(
    optimizer: ConstrainedOptimizer, state_dict: dict[str, Any]
) -> list[tuple[Tensor, dict[str, Any]]]:
    params = optimizer._registry.parameters()
    keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    states = []
    for index, (key, param) in enumerate(zip(keys, params.tensors)):
        if not (saved := state_dict["state"].get(key)):
            continue
        # SGD counts no steps, but a buffer shows that it has taken one.
        state: dict[str, Any] = {"step": int(saved.get("step", 1))}
        for name, value in saved.items():
            if name == "step" or not isinstance(value, Tensor):
                continue
            if value.shape != param.shape:
                raise CheckpointError(
                    f"The checkpoint's {name} for {params.describe(index)} has shape "
                    f"{tuple(value.shape)}, and the parameter {tuple(param.shape)}."
                )
            state[name] = value.to(param.device, working_dtype(param.dtype), copy=True)
        states.append((param, state))
    return states


def _check_plain(groups: list[dict[str, Any]]) -> None:
    if any(g["weight_decay"] and g.get("decoupled_weight_decay") is False for g in groups):
        warnings.warn(
            "The checkpoint is from Adam with weight decay added to the gradient. CGMAdam decays "
            "weights as AdamW does, so the same weight_decay acts differently from here on.",
            CGMWarning,
            stacklevel=4,
        )


def _check_own(own: dict[str, Any], registry: Registry) -> None:
    if own.get("format_version") != FORMAT_VERSION:
        raise CheckpointError(
            f"The checkpoint has format version {own.get('format_version')}, and this release "
            f"reads version {FORMAT_VERSION}. Upgrade torch-cgm."
        )
    ours, theirs = registry.constraints, own["constraints"]
    found = [f"{name!r} is only in the checkpoint" for name in theirs if name not in ours]
    found += [f"{name!r} is only in the optimizer" for name in ours if name not in theirs]
    for name in ours:
        if name in theirs:
            found += ours[name]._differences(theirs[name])
    if found:
        raise CheckpointError(
            f"The optimizer's constraints (here) do not match the checkpoint's (there): "
            f"{'; '.join(found)}. Add the same constraints before loading, and change them after."
        )
