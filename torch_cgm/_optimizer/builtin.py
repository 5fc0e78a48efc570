"""What `CGM` and `CGMAdam` share: checked hyperparameters, and state in at least float32."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from .._base.functional import Builtin
from .._checkpoint.state_dict import KEY, checked_states
from .._core.errors import ArgumentError, CGMWarning, CheckpointError
from .._core.options import Options, check_number
from .._core.parameters import Group
from .optimizer import ConstrainedOptimizer


class BuiltinOptimizer(ConstrainedOptimizer):
    _base_class: type[Builtin]

    def __init__(self, params: Any, defaults: dict[str, Any], options: Options) -> None:
        self._start(self._base_from({}), options)
        self.defaults = defaults
        self._check_group(defaults)
        super().__init__(params, defaults | {KEY: None})
        self._check_has_parameters()

    def _base_from(self, state: dict[str, Any]) -> Builtin:
        return self._base_class(self)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            self._check_group(self.defaults | param_group)
        super().add_param_group(param_group)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        adaptive = self._run.registry.options.adaptive
        check_number("lr", group["lr"], "(0, inf)" if adaptive else "[0, inf)")
        check_number("weight_decay", group["weight_decay"], "[0, inf)")
        if group["maximize"] not in (False, True):
            raise ArgumentError(f"maximize must be True or False, not {group['maximize']!r}.")
        if adaptive and group.get("momentum"):
            raise ArgumentError("adaptive=True takes its own steps. Drop momentum.")
        self._base_class(self).check(group)

    def _check_base_state(
        self, state_dict: dict[str, Any], is_plain: bool
    ) -> tuple[dict[str, Any], Callable[[], None]]:
        saved = state_dict["param_groups"]
        if ("betas" in saved[0]) != ("betas" in self.defaults):
            raise self._another_kind()
        groups = [self.defaults | group | {KEY: None} for group in saved]
        try:
            for group in groups:
                self._check_group(group)
        except ArgumentError as error:
            raise CheckpointError(f"The checkpoint's settings cannot be used: {error}") from error
        states = checked_states(state_dict, self._run.registry.parameters())
        for state in states.values():
            # SGD counts no steps, but a buffer shows that it has taken one.
            state["step"] = int(state.get("step", 1))
        if is_plain:
            self._check_plain(groups, {name for state in states.values() for name in state})
        # torch would cast the state to each parameter's dtype, which rounds it in half precision.
        return {"state": {}, "param_groups": groups}, lambda: self.state.update(states)

    def _check_plain(self, groups: list[Group], names: set[str]) -> None:
        moments = {name for group in groups for name in self._base_class(self).moment_names(group)}
        if names - {"step", "momentum_buffer", *moments}:
            raise self._another_kind()
        # Before torch 2.7, a checkpoint does not say whether it is Adam's or AdamW's.
        kinds = {
            g.get("decoupled_weight_decay") for g in groups if g["weight_decay"] and "betas" in g
        }
        if kinds - {True}:
            warnings.warn(
                f"The checkpoint {'is' if False in kinds else 'may be'} from Adam with weight "
                "decay added to the gradient. CGMAdam decays weights as AdamW does, so the same "
                "weight_decay would act differently. Constrained(torch.optim.Adam(...)) keeps it.",
                CGMWarning,
                stacklevel=2,
            )

    def _another_kind(self) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint is from another kind of optimizer than {type(self).__name__}. "
            "CGM loads CGM and SGD checkpoints; CGMAdam loads CGMAdam, Adam and AdamW ones."
        )
