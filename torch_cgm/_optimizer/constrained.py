"""The Constrained Gradient Method around any torch optimizer."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._base import extras
from .._base.wrapped import Wrapped
from .._checkpoint import pickling
from .._checkpoint.state_dict import KEY, checked_states
from .._errors import ArgumentError, ArgumentTypeError, CGMWarning, CheckpointError
from .._settings import OPTION_NAMES, Options
from .optimizer import ConstrainedOptimizer

# Beside the base optimizer's entries in a checkpoint, some of which have the same names.
_PREFIX = "cgm_"
# The base optimizer's whole checkpoint, where that is not laid out as torch's are.
_FOREIGN = "cgm_base"


def _shared(name: str) -> Any:
    """An attribute of the base optimizer, which replaces these objects when it loads."""
    return property(
        lambda self: getattr(self.base, name), lambda self, value: setattr(self.base, name, value)
    )


class Constrained(ConstrainedOptimizer):
    """Any optimizer that steps from `.grad`, under constraints. With none it is that optimizer.

    With λ̄ the running mean of the multipliers, u the optimizer's own step for the gradient
    F + Jᵀλ̄, and P that step's scale, a step is

        Δ = u − P Jᵀ(λ − λ̄),   with λ the multipliers that make   κ g + J Δ ≤ 0.

    It shares the optimizer's `param_groups` and `state`. Call `step`, `state_dict` and
    `load_state_dict` on this wrapper. It has `train` and `eval` if the optimizer does.

    Args:
        optimizer: the base optimizer, which stays at hand as `base`.
        options: those of `CGM` that apply to the whole optimizer, except `adaptive`.
    """

    param_groups, state, defaults = map(_shared, ("param_groups", "state", "defaults"))

    def __init__(self, optimizer: torch.optim.Optimizer, **options: Any) -> None:
        if unknown := sorted(options.keys() - set(OPTION_NAMES)):
            raise ArgumentTypeError(
                f"Constrained takes no option {unknown[0]!r}. Give hyperparameters to the "
                "optimizer that it wraps."
            )
        if options.get("adaptive"):
            raise ArgumentError("adaptive=True is for CGM only: it takes its own steps.")
        self._start(self._base_from({"base": optimizer}), Options(**options))
        # Optimizer.__init__ would make groups of its own. This sets up the hooks alone.
        torch.optim.Optimizer.__setstate__(self, {})
        for group in self.param_groups:
            self._check_group(group)
        self._check_has_parameters()
        self._mark_groups()

    def _base_from(self, state: dict[str, Any]) -> Wrapped:
        self._wrapped = Wrapped(state.pop("base"))
        for param, saved in state.pop("extras", {}).items():
            self._wrapped.extras[param] = saved
        self._was_bypassed = False
        with suppress(AttributeError):  # Its class never called Optimizer.__init__.
            self.base.register_step_pre_hook(self._warn_if_bypassed)
        return self._wrapped

    def _warn_if_bypassed(self, *_: Any) -> None:
        if self.constraints and not (self._wrapped.is_stepping or self._was_bypassed):
            warnings.warn(
                f"{type(self.base).__name__}.step() was called on the base optimizer, which "
                f"ignores the constraints {list(self.constraints)}. Call step() on the Constrained "
                "wrapper, and hand the wrapper to your trainer.",
                CGMWarning,
                stacklevel=3,
            )
            self._was_bypassed = True

    def __getattr__(self, name: str) -> Any:
        # Trainers ask whether these exist.
        if name in ("train", "eval"):
            return getattr(self.base, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def base(self) -> torch.optim.Optimizer:
        """The optimizer that this one wraps."""
        return self._wrapped.optimizer

    def _mark_groups(self) -> None:
        # torch.distributed.checkpoint restores only the keys that a live group has.
        for group in self.param_groups:
            group[KEY] = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            self._check_group(param_group)
        self.base.add_param_group(param_group)
        self._mark_groups()

    def _whole_state_dict(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        whole = self.base.state_dict()
        if not _is_laid_out_as_torchs(whole):
            whole = state_dict | {"state": {}, _FOREIGN: whole}
        keys = [key for group in whole["param_groups"] for key in group["params"]]
        for key, param in zip(keys, self._run.registry.parameters().tensors):
            if own := self._wrapped.extras.get(param):
                named = {_PREFIX + name: value for name, value in own.items()}
                whole["state"][key] = whole["state"].get(key, {}) | named
        return super()._whole_state_dict(whole)

    def _in_torchs_layout(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        if _is_laid_out_as_torchs(state_dict):
            return state_dict
        return torch.optim.Optimizer.state_dict(self) | {"state": {}, _FOREIGN: state_dict}

    def _check_base_state(
        self, state_dict: dict[str, Any], is_plain: bool
    ) -> tuple[dict[str, Any], Callable[[], None]]:
        self._check_same_kind(state_dict["param_groups"][0])
        params, names = self._run.registry.parameters(), {_PREFIX + n: n for n in extras.NAMES}
        states = {key: s for key, s in state_dict["state"].items() if isinstance(s, dict)}.items()
        ours = {key: {names[n]: v for n, v in s.items() if n in names} for key, s in states}
        theirs = {key: {n: v for n, v in s.items() if n not in names} for key, s in states}
        own = checked_states(state_dict | {"state": ours}, params)
        checked_states(state_dict | {"state": theirs}, params, exact=False)
        groups = [group | {KEY: None} for group in state_dict["param_groups"]]
        kept = {k: s for k, s in (state_dict["state"] | theirs).items() if theirs.get(k, True)}
        saved = state_dict.get(_FOREIGN, state_dict | {"state": kept, "param_groups": groups})

        def load() -> None:
            try:
                # A copy, or the loaded optimizer would share its state with the one that saved it.
                self.base.load_state_dict(_copied(saved))
            except (KeyError, ValueError) as error:
                raise CheckpointError(
                    f"{type(self.base).__name__} cannot load the checkpoint, which may be from "
                    f"another kind of optimizer: {error!r}."
                ) from error
            self._mark_groups()
            self._wrapped.extras.clear()
            self._wrapped.extras.update(own)

        return {"state": {}, "param_groups": groups}, load

    def _check_same_kind(self, saved: dict[str, Any]) -> None:
        # Flags come and go between versions of torch, but numbers do not.
        needed = {n for n, v in self.defaults.items() if _is_numeric(v)} & {*self.param_groups[0]}
        if missing := sorted(needed - saved.keys()):
            raise CheckpointError(
                f"The checkpoint is from another kind of optimizer than "
                f"{type(self.base).__name__}: it has no {missing[0]}."
            )

    def __getstate__(self) -> dict[str, Any]:
        own = {"base": self.base, "extras": dict(self._wrapped.extras)}
        return own | {pickling.KEY: pickling.describe(self._run)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # torch's loader hands over groups and state too, but the base optimizer loads those.
        if pickling.KEY in state:
            super().__setstate__(state)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, numbers.Real | tuple) and not isinstance(value, bool)


def _is_laid_out_as_torchs(saved: Any) -> bool:
    return isinstance(saved, dict) and {"state", "param_groups"} <= saved.keys()


def _copied(value: Any) -> Any:
    """Unlike deepcopy it keeps a dict's keys, which may be the parameters themselves."""
    if isinstance(value, dict):
        return {key: _copied(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_copied(each) for each in value]
    return value.clone() if isinstance(value, Tensor) else value
