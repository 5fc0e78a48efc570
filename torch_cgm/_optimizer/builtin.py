"""`CGM` and `CGMAdam`: the method on SGD and AdamW, with their state in at least float32."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._base.builtin import Builtin, BuiltinAdamW, BuiltinSGD
from .._checkpoint.state_dict import KEY, checked_states
from .._errors import ArgumentError, CGMWarning, CheckpointError
from .._parameters import Group
from .._settings import DEFAULT_JACOBIAN_BYTES, Options, check_number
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


class CGM(BuiltinOptimizer):
    """The Constrained Gradient Method. With no constraint it is `torch.optim.SGD`.

    With u the step SGD would take, g the active rows' values and J their gradients, a step is

        Δ = argmin ½ (Δ − u)ᵀ P⁻¹ (Δ − u)   subject to   α·lr·g + J Δ ≤ 0,

    where P is each group's lr. `CGM(..., alpha=a, active_set="violated")` is the algorithm of
    Zhang, He and Muehlebach (arXiv:2403.12859).

    Args:
        params: tensors, named tensors or parameter groups.
        lr, momentum, dampening, nesterov, weight_decay, maximize: as in SGD, and per group.
        alpha: a step removes the share alpha·lr of a violation. None makes that share 0.3 at the
            starting lr.
        active_set: "violated" rows only, "all" rows, or "auto", which adds to the violated rows
            those that had a multiplier and those about to be crossed.
        solver: "auto" (a closed form if there is one, else DAQP), "daqp" or "qpth".
        average: "uniform" or "linear" keeps an average of the iterates.
        method: "gradient", "optimistic" or "extragradient", which needs `step(closure)`.
        adaptive: find lr and alpha from `step(closure)`. For deterministic problems.
        qp_tolerance: the paper's ε, the inexactness allowed in the QP.
        restore_limit: a factor on the bound on the restoring move; `math.inf` removes the bound.
            None is 1, except in the paper's algorithm, which has no bound.
        max_jacobian_bytes: refuse to allocate more than this for the active rows' gradients.
        distributed: average constraints over the ranks of `torch.distributed`, if it is running.
        process_group: the ranks to average over. None is all of them.
    """

    _base_class = BuiltinSGD

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1e-3,
        *,
        momentum: float = 0,
        dampening: float = 0,
        nesterov: bool = False,
        weight_decay: float = 0,
        maximize: bool = False,
        alpha: float | None = None,
        active_set: str = "auto",
        solver: str = "auto",
        average: str | None = None,
        method: str = "gradient",
        adaptive: bool = False,
        qp_tolerance: float = 0.0,
        restore_limit: float | None = None,
        max_jacobian_bytes: float = DEFAULT_JACOBIAN_BYTES,
        distributed: bool = True,
        process_group: Any = None,
    ) -> None:
        options = Options.from_arguments(locals())
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "nesterov": nesterov,
            "weight_decay": weight_decay,
            "maximize": maximize,
        }
        super().__init__(params, defaults, options)


class CGMAdam(BuiltinOptimizer):
    """AdamW under constraints. With none it is `torch.optim.AdamW`, but for the default decay.

    With λ̄ the running mean of the multipliers, u the step AdamW takes for F + Jᵀλ̄, and
    P = lr / (√v̂ + eps) its scale, a step is

        Δ = u − P Jᵀ(λ − λ̄),   with λ the multipliers that make   κ g + J Δ ≤ 0.

    Args:
        params: tensors, named tensors or parameter groups.
        lr, betas, eps, weight_decay, amsgrad, maximize: as in AdamW, and per group. The game
            methods default to betas=(0, 0.999) and amsgrad=True: momentum undoes their look-ahead,
            and a fading second moment lengthens their steps until they circle again.

    The other arguments are those of `CGM`.
    """

    _base_class = BuiltinAdamW

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] | None = None,
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        amsgrad: bool | None = None,
        maximize: bool = False,
        alpha: float | None = None,
        active_set: str = "auto",
        solver: str = "auto",
        average: str | None = None,
        method: str = "gradient",
        adaptive: bool = False,
        qp_tolerance: float = 0.0,
        restore_limit: float | None = None,
        max_jacobian_bytes: float = DEFAULT_JACOBIAN_BYTES,
        distributed: bool = True,
        process_group: Any = None,
    ) -> None:
        options = Options.from_arguments(locals())
        if adaptive:
            raise ArgumentError("adaptive=True is for CGM only. Use CGM, or give CGMAdam an lr.")
        if betas is None:
            betas = (0.9 if method == "gradient" else 0.0, 0.999)
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "amsgrad": method != "gradient" if amsgrad is None else amsgrad,
            "weight_decay": weight_decay,
            "maximize": maximize,
        }
        super().__init__(params, defaults, options)
