"""What `CGM` and `CGMAdam` share: the public methods."""

from __future__ import annotations

import dataclasses
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from . import _checkpoint, _fsdp
from ._adaptive import adaptive_step
from ._constraints.handle import Bound, Constraint
from ._constraints.registry import Registry
from ._constraints.sets import Box, Simplex
from ._distributed import is_running
from ._errors import ArgumentError, CGMError
from ._methods import extragradient_step, gradient_step
from ._metrics import collect_metrics
from ._options import Options, check_number
from ._probe import Closure
from ._progress import Memory, Progress
from ._qp.backends import import_qpth
from ._rule import Rule
from ._step import Step

_WHOLE_OPTIMIZER_OPTIONS = {option.name for option in dataclasses.fields(Options)}
_GRAD_SCALER = getattr(torch.amp, "GradScaler", torch.cuda.amp.GradScaler)


class ConstrainedOptimizer(torch.optim.Optimizer):
    """The base class of `CGM` and `CGMAdam`."""

    _rule: Rule

    def __init__(self, params: Any, defaults: dict[str, Any], options: Options) -> None:
        self._registry = Registry(self, options)
        self._check_group(defaults)
        super().__init__(params, defaults | {_checkpoint.KEY: None})
        if not any(group["params"] for group in self.param_groups):
            raise ArgumentError("The optimizer got no parameters.")
        self._memory = Memory(Progress(max(float(group["lr"]) for group in self.param_groups)))

    @property
    def constraints(self) -> Mapping[str, Constraint]:
        """The constraints' handles, by name."""
        return MappingProxyType(self._registry.constraints)

    def add_constraint(
        self,
        fn: Callable[[], Tensor] | Box | Simplex | None = None,
        *,
        lower: Bound = None,
        upper: Bound = None,
        equals: Bound = None,
        name: str | None = None,
        smoothing: float = 0.0,
        refresh: int = 1,
    ) -> Constraint:
        """Register a constraint and return its handle.

        Args:
            fn: a closure that returns a tensor, each element of which is a row; or a `Box` or a
                `Simplex`. With None, the training loop calls the handle's `observe`.
            lower, upper, equals: numbers or tensors that broadcast to the rows, and may be
                infinite. With none given, the constraint is `fn() <= 0`.
            name: the key in `constraints`, `metrics()` and checkpoints.
            smoothing: in [0, 1), the memory per step of the running means of values and gradients.
                Use 0.95 for a constraint measured on samples.
            refresh: above 1, store the rows' gradients and renew one every `refresh` steps.
        """
        return self._registry.add(fn, (lower, upper, equals), name, smoothing, refresh)

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step. If it raises, parameters and state are as they were.

        Args:
            closure: zeroes and fills `.grad`, and may return a loss, which `step` returns.
        """
        registry = self._registry
        try:
            self._check_can_step(closure)
            with torch.enable_grad():
                loss = None if closure is None else closure()
            with torch.inference_mode(False), torch.no_grad():
                self._take_step(closure)
        finally:
            registry.scaler_is_deciding = False
            registry.discard_samples()
            self._drop_gathered_copies()
        return loss

    def _drop_gathered_copies(self) -> None:
        if is_running():
            _fsdp.drop_copies({id(p) for group in self.param_groups for p in group["params"]})

    # A step's control flow depends on its data, so torch.compile must not trace it.
    @torch._disable_dynamo
    def _take_step(self, closure: Closure | None) -> None:
        step = Step(self._registry, self._rule, self.state, self._memory)
        if closure is None and not (self.state or any(step.lrs) or step.squares.any()):
            # torch.distributed.checkpoint makes this call, with no batch, to lay out the state.
            step.states.open(step.field)
            return
        if step.options.looks_ahead and closure is None:
            setting = "adaptive=True" if step.options.adaptive else 'method="extragradient"'
            raise ArgumentError(
                f"{setting} evaluates the field at trial points, so it needs step(closure). "
                'Without a closure, use method="optimistic".'
            )
        step.linearise()
        if closure is None or not step.options.looks_ahead or not step.touched:
            gradient_step(step)
        elif step.options.adaptive:
            adaptive_step(step, closure)
        else:
            extragradient_step(step, closure)

    def _check_can_step(self, closure: Closure | None) -> None:
        if self._memory.averaging:
            raise CGMError("step() cannot run inside averaged_parameters(). Leave the block first.")
        if closure is not None and self._registry.scaler_is_deciding:
            raise CGMError(
                "GradScaler does not unscale the gradients that a closure computes. Call "
                'scaler.step(optimizer) with no closure (for games, method="optimistic"), or use '
                "bfloat16, which needs no scaler."
            )
        if self._registry.options.solver == "qpth":
            import_qpth()

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """GradScaler reads this just before it steps or skips, which is the only sign of a skip."""
        # Others read it too, as Lightning does when it clips gradients.
        if isinstance(sys._getframe(1).f_locals.get("self"), _GRAD_SCALER):
            self._registry.note_scaler()
        return False

    def metrics(self) -> dict[str, float]:
        """The last step's figures, as a flat dict of floats for a logger."""
        return collect_metrics(self._registry, self._memory.progress)

    @contextmanager
    def averaged_parameters(self) -> Iterator[None]:
        """Swap in the average of the iterates, and swap it out again on leaving."""
        if self._registry.options.average is None:
            raise ArgumentError('No average is kept. Pass average="uniform" or average="linear".')
        saved = [(p, p.detach().clone()) for p, state in self.state.items() if "average" in state]
        nested, self._memory.averaging = self._memory.averaging, True
        try:
            _assign([(param, self.state[param]["average"]) for param, _ in saved])
            self._drop_gathered_copies()
            yield
        finally:
            _assign(saved)
            self._drop_gathered_copies()
            self._memory.averaging = nested

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            self._check_group(self.defaults | param_group)
        super().add_param_group(param_group)
        if any(param.is_complex() for param in self.param_groups[-1]["params"]):
            self.param_groups.pop()
            raise ArgumentError("Complex parameters are not supported. Use torch.view_as_real.")

    def _check_group(self, group: dict[str, Any]) -> None:
        if misplaced := sorted(_WHOLE_OPTIMIZER_OPTIONS & group.keys()):
            raise ArgumentError(f"{misplaced[0]} applies to the whole optimizer, not to one group.")
        adaptive = self._registry.options.adaptive
        check_number("lr", group["lr"], "(0, inf)" if adaptive else "[0, inf)")
        check_number("weight_decay", group["weight_decay"], "[0, inf)")
        if group["maximize"] not in (False, True):
            raise ArgumentError(f"maximize must be True or False, not {group['maximize']!r}.")
        if adaptive and group.get("momentum"):
            raise ArgumentError("adaptive=True takes its own steps. Drop momentum.")
        self._rule.check(group)

    def state_dict(self) -> dict[str, Any]:
        return _checkpoint.save(self, super().state_dict)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint of this class, or of the torch optimizer it extends.

        Add the same constraints first. A checkpoint that does not fit changes nothing.
        """
        _checkpoint.load(self, state_dict, super().load_state_dict)

    def __getstate__(self) -> dict[str, Any]:
        for constraint in self._registry.functions:
            if inspect.isfunction(constraint._fn):
                raise CGMError(
                    f"The optimizer cannot be copied or pickled: the closure of constraint "
                    f"{constraint.name!r} would still refer to the original parameters. Use "
                    "state_dict(), or pass a bound method or a functools.partial as the closure."
                )
        if self._registry.options.process_group is not None:
            raise CGMError("A process group cannot be copied or pickled. Use state_dict().")
        memory = Memory(self._memory.progress)
        return super().__getstate__() | {"_registry": self._registry, "_memory": memory}


@torch.no_grad()
def _assign(pairs: list[tuple[Tensor, Tensor]]) -> None:
    for param, value in pairs:
        param.copy_(value)
    torch.clear_autocast_cache()
