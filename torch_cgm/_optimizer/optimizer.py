"""What every public optimizer shares."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from types import MappingProxyType
from typing import Any, Literal

import torch
from torch import Tensor

from .._base import extras
from .._base.base import Base
from .._bounds import Bound
from .._checkpoint import first_pickles, pickling
from .._checkpoint import state_dict as checkpoint
from .._constraints.handle import Constraint
from .._constraints.registry import Registry
from .._errors import ArgumentError, CGMError
from .._games.methods import check_closure, game_step
from .._games.probe import Closure
from .._parameters import Group
from .._qp.backends import import_qpth
from .._report import stretch
from .._report.evaluation import Evaluation, Tolerance, evaluating, of_training
from .._report.report import Report
from .._sets.base import ParameterSet
from .._settings import OPTION_NAMES, Options, Settings
from .._step.commit import take_step
from .._step.field import has_overflowed, read_field
from .._step.linearise import linearise
from .._step.run import Progress, Run
from .._torch import fsdp
from .._torch.dropped_batches import AskedByScaler
from .._torch.private import not_compiled
from .._torch.ranks import is_running


class ConstrainedOptimizer(AskedByScaler, torch.optim.Optimizer):
    """The base class of `CGM`, `CGMAdam` and `Constrained`."""

    def _start(self, base: Base, options: Options) -> None:
        self._run = Run(Registry(self, options, base), base, Progress())

    def _check_has_parameters(self) -> None:
        if not any(group["params"] for group in self.param_groups):
            raise ArgumentError("The optimizer got no parameters.")

    @property
    def constraints(self) -> Mapping[str, Constraint]:
        """The constraints' handles, by name."""
        return MappingProxyType(self._run.registry.handles)

    def add_constraint(
        self,
        fn: Callable[[], Tensor] | ParameterSet | None = None,
        *,
        lower: Bound = None,
        upper: Bound = None,
        equals: Bound = None,
        name: str | None = None,
        smoothing: float | Literal["auto"] | None = None,
        refresh: int = 1,
        jacobian: str = "auto",
        rows: int | None = None,
        confidence: float | None = None,
        row_names: Iterable[object] | None = None,
    ) -> Constraint:
        """Register a constraint and return its handle.

        Args:
            fn: a closure that returns a tensor, each element of which is a row; or a `Box` or a
                `Simplex`. With None, the training loop calls the handle's `term` or `observe`.
            lower, upper, equals: numbers or tensors that broadcast to the rows, and may be
                infinite. With none given, the constraint is `fn() <= 0`.
            name: the key in `constraints`, `metrics()` and checkpoints.
            smoothing: by default the constraint finds out whether it is measured on samples, and
                then averages them. 0 says that it is exact, and "auto" that it is sampled. So does
                a number in (0, 1), which is then the longest memory that a row may use.
            refresh: above 1, store the rows' gradients and renew one every `refresh` steps.
            jacobian: "dense" takes a backward pass for each active row, and "free" three in all.
                "auto" chooses by the active rows' number and size, as they change.
            rows: the number of rows, where each batch reports its own by `observe(index=...)`.
            confidence: in [0.5, 1), for sampled rows: aim far enough inside the bounds for each
                true value to be inside this often. It covers sampling noise, not overfitting.
            row_names: one for each row, for reports and warnings.
        """
        names: Any = row_names
        settings = Settings(smoothing, refresh, jacobian, rows, confidence, names)
        return self._run.registry.add(fn, (lower, upper, equals), name, settings)

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step. If it raises a `CGMError`, parameters and state are as they were.

        Args:
            closure: zeroes and fills `.grad`, and may return a loss, which `step` returns.
                If it gives neither a loss nor a gradient, the step is skipped.
        """
        run, loss = self._run, None
        if run.registry.listener:
            raise CGMError("step() cannot run inside evaluating(). Leave the block first.")
        try:
            self._check_can_step()
            if closure is not None:
                loss = self._evaluate(closure)
                if loss is None and not self._has_gradients():
                    return None  # As Lightning skips a batch.
            self._take_step(closure)
        finally:
            run.scaler_has_asked = False
            run.registry.discard_samples()
            self._drop_gathered_copies()
        return loss

    def _evaluate(self, closure: Closure) -> Any:
        reached = []
        with torch.enable_grad(), ExitStack() as hooks:
            for param in (
                self._run.registry.parameters().tensors if self._run.scaler_has_asked else ()
            ):
                if param.requires_grad:
                    hooks.enter_context(param.register_hook(lambda _: reached.append(True)))
            loss = closure()
        if reached:
            raise CGMError(
                "GradScaler does not unscale the gradients that a closure computes. Call "
                'scaler.step(optimizer) with no closure (for games, method="optimistic"), or use '
                "bfloat16, which needs no scaler."
            )
        return loss

    def _has_gradients(self) -> bool:
        return any(p.grad is not None for group in self.param_groups for p in group["params"])

    def _before_scaled_step(self, scale: float) -> None:
        """If a GradScaler is about to skip the step, its observations must go too."""
        if not self._has_gradients():
            return
        run, registry = self._run, self._run.registry
        registry.loss_scale = scale
        registry.uses_scaler = run.scaler_has_asked = True
        observed = any(state.is_measured or state.spoiled for state in registry.rows)
        if observed and has_overflowed(registry.parameters()):
            registry.discard_samples()

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._run.registry.note_zero_grad()

    def _drop_gathered_copies(self) -> None:
        if is_running():
            fsdp.drop_copies({id(p) for group in self.param_groups for p in group["params"]})

    # A step's control flow depends on its data, so torch.compile must not trace it.
    @not_compiled
    def _take_step(self, closure: Closure | None) -> None:
        in_inference = torch.is_inference_mode_enabled()
        with torch.inference_mode(False) if in_inference else nullcontext(), torch.no_grad():
            _advance(self._run, closure)

    def _check_can_step(self) -> None:
        if self._run.averaging:
            raise CGMError("step() cannot run inside averaged_parameters(). Leave the block first.")
        if self._run.registry.options.solver == "qpth":
            import_qpth()

    def metrics(self) -> dict[str, float]:
        """The last step's figures, as a flat dict of floats for a logger."""
        registry, progress = self._run.registry, self._run.settled()
        params, own, violation, complementarity = registry.parameters(), {}, 0.0, 0.0
        for name, state in registry.states.items():
            if summary := state.summary(params):
                for key, figure in summary._asdict().items():
                    if key != "complementarity" and not math.isnan(figure):
                        own[f"{name}/{key}"] = figure
                violation = max(violation, summary.violation)
                complementarity = max(complementarity, summary.complementarity)
        return {
            "kkt_residual": max(progress.stationarity, violation, complementarity),
            "stationarity": progress.stationarity,
            "violation": violation,
            "complementarity": complementarity,
            "active_rows": float(progress.active_rows),
            "backward_passes": float(progress.backward_passes),
            "rough_steps": float(progress.rough_steps),
        } | own

    def evaluating(
        self, confidence: float = 0.95, tolerance: Tolerance = None
    ) -> AbstractContextManager[Evaluation]:
        """A block in which `term` and `observe` fill a report, and training sees none of them.

        Closures are called as it ends, or at each `report.measure()`. Every rank must enter it.

        Args:
            confidence: the chance that no sampled row is wrongly called met.
            tolerance: within which an equality or an exact row is met, or a dict of those by name.
                By default it is 0.1% of the bound, or 0.001 where that is zero, and for a sampled
                equality ten times as much.
        """
        return evaluating(self._run.registry, confidence, tolerance)

    def report(self, confidence: float = 0.95, tolerance: Tolerance = None) -> Report:
        """The report of `evaluating`, from the last stretch of training's own measurements."""
        return of_training(self._run.registry, confidence, tolerance)

    @contextmanager
    def averaged_parameters(self) -> Iterator[None]:
        """Swap in the average of the iterates, and swap it out again on leaving."""
        if self._run.registry.options.average is None:
            raise ArgumentError('No average is kept. Pass average="uniform" or average="linear".')
        states = self._run.base.extras
        saved = [(p, p.detach().clone()) for p, state in states.items() if "average" in state]
        nested, self._run.averaging = self._run.averaging, True
        try:
            _assign([(param, states[param]["average"]) for param, _ in saved])
            self._drop_gathered_copies()
            yield
        finally:
            _assign(saved)
            self._drop_gathered_copies()
            self._run.averaging = nested

    def _check_group(self, group: Group) -> None:
        if misplaced := sorted(group.keys() & set(OPTION_NAMES) - self.defaults.keys()):
            raise ArgumentError(f"{misplaced[0]} applies to the whole optimizer, not to one group.")

    def state_dict(self) -> dict[str, Any]:
        # As the first hook, so that the user's hooks see the whole checkpoint.
        with self.register_state_dict_post_hook(
            lambda _, given: self._whole_state_dict(given), prepend=True
        ):
            return super().state_dict()

    def _whole_state_dict(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        return checkpoint.with_own_state(state_dict, self._run)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint of this class, or of the torch optimizer it extends.

        Add the same constraints first. A checkpoint that does not fit changes nothing.
        """
        finishers = []

        def check(_: Any, given: dict[str, Any]) -> dict[str, Any]:
            given = self._in_torchs_layout(given)
            own = checkpoint.read_own_state(given, self._run)
            for_torch, load_base = self._check_base_state(given, is_plain=own is None)
            finishers.extend([load_base, lambda: checkpoint.restore(own, self._run)])
            return for_torch

        def finish(_: Any) -> None:
            for finisher in finishers:
                finisher()

        # Check after the user's pre-hooks, and finish before their post-hooks.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(finish, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _in_torchs_layout(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        return state_dict

    def _check_base_state(
        self, state_dict: dict[str, Any], is_plain: bool
    ) -> tuple[dict[str, Any], Callable[[], None]]:
        """What torch's own loader should see, and a function that loads the rest."""
        raise NotImplementedError

    def _base_from(self, state: dict[str, Any]) -> Base:
        """The base optimizer of a pickle's state."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {pickling.KEY: pickling.describe(self._run)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_registry" in state:
            return first_pickles.upgrade_pickle(self, state)
        described = state.pop(pickling.KEY, None)
        if described is not None:
            self._start(self._base_from(state), Options())
        super().__setstate__(state)
        if described is not None:
            pickling.rebuild(described, self._run)


def _advance(run: Run, closure: Closure | None) -> None:
    """Take one step from the gradients in `.grad`."""
    registry, base, options = run.registry, run.base, run.registry.options
    rates = run.rates(params := registry.parameters())
    is_shared = registry.states or params.ranks.sharded or options.looks_ahead
    measured = read_field(params, base, "the step" if is_shared else None)
    if closure is None and not (base.state or any(rates.lrs) or any(measured.squares())):
        # torch.distributed.checkpoint makes this call, with no batch, to lay out the state.
        base.lay_out(params, measured.field)
        in_sets = {index for state in registry.sets for index in state.indices}
        return extras.lay_out(base, params, measured.field, options, in_sets)
    check_closure(options, closure)
    point = linearise(run, params, rates, measured)
    if options.method == "gradient" and not options.adaptive:
        take_step(run, point, point.field)
    else:
        game_step(run, point, closure)
    for constraint in point.drafts:
        stretch.note_step(constraint)


@torch.no_grad()
def _assign(pairs: list[tuple[Tensor, Tensor]]) -> None:
    for param, value in pairs:
        param.copy_(value)
    torch.clear_autocast_cache()
