"""Saving and loading. The format is described in docs/architecture.md."""

from __future__ import annotations

import dataclasses
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ._constraints.history import saved_sizes
from ._constraints.registry import Registry
from ._errors import ArgumentError, CGMWarning, CheckpointError
from ._parameters import working_dtype
from ._progress import Progress
from ._states import State

if TYPE_CHECKING:
    from ._optimizer import ConstrainedOptimizer

StateDict = dict[str, Any]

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


def save(optimizer: ConstrainedOptimizer, save_base: Callable[[], StateDict]) -> StateDict:
    """As the first hook, so that the user's hooks see the whole checkpoint."""
    with optimizer.register_state_dict_post_hook(_add_own_state, prepend=True):
        return save_base()


def load(
    optimizer: ConstrainedOptimizer, state_dict: StateDict, load_base: Callable[[StateDict], None]
) -> None:
    """Check after the user's pre-hooks, and finish before their post-hooks."""
    loading = _Loading()
    with (
        optimizer.register_load_state_dict_pre_hook(loading.check),
        optimizer.register_load_state_dict_post_hook(loading.finish, prepend=True),
    ):
        load_base(state_dict)


def _add_own_state(optimizer: Any, state_dict: StateDict) -> None:
    registry, progress = optimizer._registry, optimizer._memory.progress
    constraints = {name: handle._save() for name, handle in registry.constraints.items()}
    run = {"progress": progress.save(), "constraints": constraints}
    own = {
        "format_version": FORMAT_VERSION,
        "options": {name: getattr(registry.options, name) for name in _SAVED_OPTIONS},
        "uses_scaler": registry.uses_scaler,
        "run": _to_bytes(run).to(registry.parameters().device),
    }
    # torch.distributed.checkpoint keeps only "state" and "param_groups", and fills in a layout
    # taken from an optimizer that has seen no batch. It stores a tuple as one object, but its
    # full_state_dict option looks inside, so the part whose layout varies is a single tensor.
    state_dict["param_groups"][0][KEY] = (own,)


def _to_bytes(value: dict[str, Any]) -> Tensor:
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8).clone()


def _from_bytes(data: Tensor) -> dict[str, Any]:
    return torch.load(io.BytesIO(data.cpu().numpy().data), map_location="cpu", weights_only=True)


class _Loading:
    """Everything that can fail is in `check`, which changes nothing."""

    def check(self, optimizer: Any, state_dict: StateDict) -> StateDict:
        registry, saved_groups = optimizer._registry, state_dict["param_groups"]
        groups = _checked_groups(optimizer, saved_groups)
        self.states = _checked_states(optimizer, state_dict)
        self.options, self.uses_scaler = registry.options, registry.uses_scaler
        self.constraints: dict[str, Any] = {}
        if packed := saved_groups[0].get(KEY):
            self._read_own(packed[0], registry)
        else:
            _check_plain(optimizer, groups, self.states)
            self.progress = Progress(max(float(g.get("initial_lr", g["lr"])) for g in groups))
        # torch would cast the state to each parameter's dtype, which rounds it in half precision.
        return {"state": {}, "param_groups": groups}

    def _read_own(self, own: dict[str, Any], registry: Registry) -> None:
        if own.get("format_version") != FORMAT_VERSION:
            raise CheckpointError(
                f"The checkpoint has format version {own.get('format_version')}, and this release "
                f"reads version {FORMAT_VERSION}. Upgrade torch-cgm."
            )
        run = _from_bytes(own["run"])
        self.progress, self.constraints = Progress.load(run["progress"]), run["constraints"]
        _check_constraints(self.constraints, registry)
        self.options = dataclasses.replace(registry.options, **own["options"])
        self.uses_scaler = own["uses_scaler"]

    def finish(self, optimizer: Any) -> None:
        registry = optimizer._registry
        optimizer.state.update(self.states)
        optimizer._memory.progress = self.progress
        registry.options, registry.uses_scaler = self.options, self.uses_scaler
        for name, saved in self.constraints.items():
            # Row order decides rounding, so a resumed run needs the saved one.
            registry.constraints[name] = registry.constraints.pop(name)
            registry.constraints[name]._load(saved)


def _checked_groups(optimizer: ConstrainedOptimizer, saved: list[dict[str, Any]]) -> list[Any]:
    ours, theirs = ([len(g["params"]) for g in gs] for gs in (optimizer.param_groups, saved))
    if ours != theirs:
        raise CheckpointError(
            f"The checkpoint has parameter groups of sizes {theirs}, and the optimizer {ours}."
        )
    if ("betas" in saved[0]) != ("betas" in optimizer.defaults):
        raise _another_kind(optimizer)
    groups = [optimizer.defaults | group | {KEY: None} for group in saved]
    try:
        for group in groups:
            optimizer._check_group(group)
    except ArgumentError as error:
        raise CheckpointError(f"The checkpoint's settings cannot be used: {error}") from error
    return groups


def _checked_states(optimizer: ConstrainedOptimizer, state_dict: StateDict) -> dict[Tensor, State]:
    params = optimizer._registry.parameters()
    keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    states = {}
    for index, (key, param) in enumerate(zip(keys, params.tensors)):
        if not (saved := state_dict["state"].get(key)):
            continue
        # SGD counts no steps, but a buffer shows that it has taken one.
        state: State = {"step": int(saved.get("step", 1))}
        for name, value in saved.items():
            if not isinstance(value, Tensor) or name == "step":
                state.setdefault(name, value)
                continue
            if value.shape != param.shape:
                raise CheckpointError(
                    f"The checkpoint's {name} for {params.describe(index)} has shape "
                    f"{tuple(value.shape)}, and the parameter {tuple(param.shape)}."
                )
            state[name] = value.to(param.device, working_dtype(param.dtype), copy=True)
        states[param] = state
    return states


def _another_kind(optimizer: ConstrainedOptimizer) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint is from another kind of optimizer than {type(optimizer).__name__}. "
        "CGM loads CGM and SGD checkpoints; CGMAdam loads CGMAdam, Adam and AdamW ones."
    )


def _check_plain(
    optimizer: ConstrainedOptimizer, groups: list[dict[str, Any]], states: dict[Tensor, State]
) -> None:
    moments = {name for group in groups for name in optimizer._rule.moment_names(group)}
    if any(state.keys() - {"step", "momentum_buffer", *moments} for state in states.values()):
        raise _another_kind(optimizer)
    if any(g["weight_decay"] and g.get("decoupled_weight_decay") is False for g in groups):
        warnings.warn(
            "The checkpoint is from Adam with weight decay added to the gradient. CGMAdam decays "
            "weights as AdamW does, so the same weight_decay acts differently from here on.",
            CGMWarning,
            stacklevel=2,
        )


def _check_constraints(theirs: dict[str, Any], registry: Registry) -> None:
    ours, params = registry.constraints, registry.parameters()
    found = [f"{name!r} is only in the checkpoint" for name in theirs if name not in ours]
    found += [f"{name!r} is only in the optimizer" for name in ours if name not in theirs]
    for name in ours:
        if name in theirs:
            found += ours[name]._differences(theirs[name])
            found += [
                f"{name!r} has gradients for {params.describe(index)}, of size "
                f"{params.tensors[index].numel()} here and {size} there"
                for index, size in saved_sizes(theirs[name].get("history")).items()
                if size != params.tensors[index].numel()
            ]
    if found:
        raise CheckpointError(
            f"The optimizer's constraints (here) do not match the checkpoint's (there): "
            f"{'; '.join(found)}. Add the same constraints before loading, and change them after."
        )
