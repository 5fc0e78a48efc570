"""An optimizer's constraints."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ._base.base import Base
from ._constraint.bounds import Bound
from ._constraint.handle import Constraint
from ._constraint.settings import Settings, checked_settings
from ._constraint.state import ConstraintState
from ._core.errors import ArgumentError, ArgumentTypeError, ConstraintError, NonFiniteError
from ._core.internals import fsdp
from ._core.internals.nodes import is_recomputing
from ._core.options import Options
from ._core.parameters import Parameters
from ._measure.samples import Given, Sample, check_observation, read_samples
from ._measure.spoiled import Spoiled
from ._measure.terms import plain_zero
from ._routes.pending import Context
from ._rows.adding import checked_row_state
from ._rows.row_state import RowState
from ._sets.set_state import ParameterSet, SetState, new_set_state


class Registry:
    def __init__(self, optimizer: torch.optim.Optimizer, options: Options, base: Base) -> None:
        self.optimizer, self.options, self._base = optimizer, options, base
        self.states: dict[str, ConstraintState] = {}
        self.handles: dict[str, Constraint] = {}
        self.removed: WeakKeyDictionary[Constraint, ConstraintState] = WeakKeyDictionary()
        """Handles that the user still holds. A pickle must bring them back too."""
        self.uses_scaler = False
        self.loss_scale = 1.0
        """What a GradScaler has multiplied this step's loss by, and has taken out of `.grad`."""
        self._home: object = None

    def parameters(self) -> Parameters:
        options = self.options
        params = Parameters(self.optimizer.param_groups, options.process_group, options.distributed)
        if self._home != (home := (params.device, params.dtype)):
            self._base.relocate(params)
            for state in self.rows:
                state.relocate(params)
            self._home = home
        return params

    @property
    def rows(self) -> list[RowState]:
        return [state for state in self.states.values() if isinstance(state, RowState)]

    @property
    def sets(self) -> list[SetState]:
        return [state for state in self.states.values() if isinstance(state, SetState)]

    def add(
        self,
        fn: Callable[[], Tensor] | ParameterSet | None,
        bounds: tuple[Bound, Bound, Bound],
        name: str | None,
        settings: Settings,
    ) -> Constraint:
        name = self._check_name(name, fn)
        settings = checked_settings(name, settings)
        state: ConstraintState
        if isinstance(fn, ParameterSet):
            if settings != Settings() or any(bound is not None for bound in bounds):
                raise ArgumentError(
                    f"Constraint {name!r} is a {type(fn).__name__}, which is exact and holds its "
                    "own bounds. Drop every argument but the name."
                )
            state = self._new_set(name, fn)
        elif fn is None or callable(fn):
            state = checked_row_state(name, fn, bounds, settings, self.options)
        else:
            raise ArgumentTypeError(
                f"Constraint {name!r} must be a callable, a Box or a Simplex, not a "
                f"{type(fn).__name__}. Wrap an expression as `lambda: ...`."
            )
        state.bounds.declare()
        return self.attach(state)

    def attach(self, state: ConstraintState, handle: Constraint | None = None) -> Constraint:
        """Put a constraint last, behind a new handle or the given one."""
        self.states.pop(state.name, None)
        self.handles.pop(state.name, None)
        handle = handle or Constraint(self, state)
        Constraint.__init__(handle, self, state)
        self.states[state.name], self.handles[state.name] = state, handle
        return handle

    def remove(self, state: ConstraintState) -> None:
        if self.states.get(state.name) is state:
            self.removed[self.handles.pop(state.name)] = self.states.pop(state.name)

    def observe(self, state: ConstraintState, given: Given) -> None:
        state = self._observable(state)
        if not (given.is_evaluation() or is_recomputing()):
            self._take(state, given, self._context(state, self.parameters()))

    def term(self, state: ConstraintState, given: Given) -> Tensor:
        state = self._observable(state)
        if not torch.is_grad_enabled():
            return plain_zero(given.output)
        if is_recomputing():
            return plain_zero(given.output).requires_grad_()
        params, earlier = self.parameters(), state.spoiled
        context = self._context(state, params)._replace(sign=self._sign(state, params))
        if (sample := self._take(state, given, context)) is not None and not state.trial:
            return state.term(sample, context)
        zero = plain_zero(given.output).requires_grad_()
        if state.spoiled and state.spoiled is not earlier:
            zero.register_hook(state.spoiled.note_backward)
        return zero

    def _observable(self, state: ConstraintState) -> RowState:
        if not isinstance(state, RowState) or state.fn is not None:
            raise ConstraintError(
                f"Constraint {state.name!r} measures itself, so it takes no observations. "
                "To call observe() or term(), add the constraint without a function."
            )
        if self.states.get(state.name) is not state:
            raise ConstraintError(f"Constraint {state.name!r} was removed. Add it again to use it.")
        return state

    def _take(self, state: RowState, given: Given, context: Context) -> Sample | None:
        params = context.params
        if state.spoiled:
            state.spoiled.end_batch(params)
        with params.ranks.together(f"observing constraint {state.name!r}") as facts:
            observation = state.observation(given, params)
            facts += state.facts(observation.shape) if params.ranks.size > 1 else []
        if state.trial and state.trial.multipliers is None:
            return None
        try:
            with torch.no_grad():
                observation = state.aligned(observation, params)
                (sample,) = read_samples([observation], [state.place(params)], params.ranks)
                state.take(sample, context, bool(context.sign) and not self._is_qp_due())
        except NonFiniteError as error:
            # The step raises it, unless GradScaler skips that step for the same overflow.
            state.spoiled = Spoiled(error, params, bool(state.spoiled and state.spoiled.is_in_grad))
            return None
        return sample

    def _sign(self, state: RowState, params: Parameters) -> float:
        """The sign with which a term can carry the force, or 0 where the step must add it."""
        history, options = state.history, self.options
        if options.method != "gradient" or not options.learns:
            return 0.0
        maximize = [bool(group.get("maximize")) for group in params.groups]
        if len(set(maximize)) > 1 and history and history.gradients:
            maximize = [maximize[params.group_of[index]] for index in history.gradients.support]
        return float(not any(maximize)) - float(all(maximize))

    def _is_qp_due(self) -> bool:
        """Constraints rest in step with each other, so that they meet in one QP."""
        rests = (state.history.rest for state in self.rows if state.history)
        return any(rest.steps >= rest.length for rest in rests if rest)

    def measure_closures(self, params: Parameters) -> None:
        """Call every closure once, at the current parameters."""
        if not params.ranks.several:
            return self._measure_closures(params)
        with fsdp.no_copies_left(params.index_of):
            self._measure_closures(params)

    def _measure_closures(self, params: Parameters) -> None:
        closures = [(state, state.fn) for state in self.rows if state.fn is not None]
        if not closures:
            return
        with params.ranks.together("the constraint closures") as facts, torch.enable_grad():
            observations = [check_observation(state.name, Given(fn())) for state, fn in closures]
            for (state, _), observation in zip(closures, observations):
                facts += state.facts(observation.shape) if params.ranks.size > 1 else []
        places = [state.place(params) for state, _ in closures]
        for (state, _), sample in zip(closures, read_samples(observations, places, params.ranks)):
            state.take(sample, self._context(state, params))

    def discard_samples(self) -> None:
        self.loss_scale = 1.0
        for state in self.rows:
            state.discard()

    def check_parameters(self, params: Parameters) -> None:
        """Some ways to shard put flat pieces where the constraints expect whole parameters."""
        if self.states:
            fsdp.refuse_if_flattened(params.tensors[0])
        for state in self.sets:
            state.check_parameters(params)

    def watch_bounds(self, params: Parameters) -> None:
        for state in self.states.values():
            # On an accelerator, looking again since the observation would cost a read.
            if params.device.type == "cpu" or not (
                isinstance(state, RowState) and state.is_measured
            ):
                state.watch_bounds()

    def note_zero_grad(self) -> None:
        for state in self.rows:
            for term in state.terms:
                term.erase()
            if state.spoiled:
                state.spoiled.note_zero_grad(self.parameters())

    def raise_if_spoiled(self, params: Parameters) -> None:
        """A NaN lapses if its batch was dropped, and another batch has measured the constraint."""
        for state in self.rows:
            if spoiled := state.spoiled:
                spoiled.end_batch(params)
                if spoiled.is_in_grad or not state.is_measured:
                    raise spoiled.error

    def _context(self, asking: RowState, params: Parameters) -> Context:
        used = sum(state.differentiator.stored_bytes for state in self.rows if state is not asking)
        free_bytes = self.options.max_jacobian_bytes - used
        return Context(params, self.options, self.uses_scaler, free_bytes)

    def _check_name(self, name: Any, fn: object) -> str:
        if name is None:
            stem = type(fn).__name__.lower() if isinstance(fn, ParameterSet) else "constraint"
            names = (f"{stem}_{number}" for number in itertools.count())
            return next(name for name in names if name not in self.states)
        if not isinstance(name, str):
            raise ArgumentTypeError(f"A constraint's name must be a string, not {name!r}.")
        if name in self.states:
            raise ArgumentError(
                f"There is already a constraint named {name!r}. Choose another name, or remove() "
                "the first."
            )
        return name

    def _new_set(self, name: str, spec: ParameterSet) -> SetState:
        new = new_set_state(name, self.parameters(), spec)
        for other in self.sets:
            if shared := set(other.indices) & set(new.indices):
                raise ArgumentError(
                    f"Constraints {other.name!r} and {name!r} overlap on "
                    f"{self.parameters().describe(min(shared))}, and a parameter takes one Box or "
                    "Simplex. Merge the boxes, or write one of the two as a closure."
                )
        return new
