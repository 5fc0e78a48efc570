"""An optimizer's constraints, and the way in for their measurements."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._base.base import Base
from .._bounds import Bound
from .._errors import ArgumentError, ArgumentTypeError, ConstraintError, NonFiniteError
from .._parameters import Parameters
from .._rows.differentiator import Context
from .._rows.samples import Given, Observation, Sample, read_samples
from .._rows.terms import plain_zero
from .._sets.base import ParameterSet
from .._sets.constraint import SetConstraint
from .._settings import Options, Settings, checked_settings
from .._state import ConstraintState
from .._torch import fsdp
from .._torch.dropped_batches import Spoiled
from .._torch.nodes import is_recomputing
from .differentiated import RowConstraint
from .handle import Constraint
from .indexed import IndexedConstraint

Listener = Callable[[RowConstraint, Given], None]


class Registry:
    def __init__(self, optimizer: torch.optim.Optimizer, options: Options, base: Base) -> None:
        self.optimizer, self.options, self._base = optimizer, options, base
        self.states: dict[str, ConstraintState] = {}
        self.handles: dict[str, Constraint] = {}
        self.rows: list[RowConstraint] = []
        self.sets: list[SetConstraint] = []
        self.removed: WeakKeyDictionary[Constraint, ConstraintState] = WeakKeyDictionary()
        """Handles that the user still holds. A pickle must bring them back too."""
        self.listener: Listener | None = None
        """While there is one, it gets all measurements, and training sees none of them."""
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

    def term(self, state: ConstraintState, given: Given) -> Tensor:
        state = self._observable(state)
        if is_recomputing():
            return plain_zero(given.output).requires_grad_(torch.is_grad_enabled())
        if self.listener:
            self.listener(state, given)
        if self.listener or not torch.is_grad_enabled():
            return plain_zero(given.output).requires_grad_(torch.is_grad_enabled())
        params, earlier = self.parameters(), state.spoiled
        context = self._context(state, params, self._sign(state, params))
        if sample := self._take(state, given, context):
            return state.term(sample, context)
        zero = plain_zero(given.output).requires_grad_()
        if state.spoiled and state.spoiled is not earlier:
            zero.register_hook(state.spoiled.note_backward)
        return zero

    def observe(self, state: ConstraintState, given: Given) -> None:
        state = self._observable(state)
        if is_recomputing():
            return
        if self.listener:
            self.listener(state, given)
        elif not given.is_evaluation():
            self._take(state, given, self._context(state, self.parameters()))

    def _take(self, state: RowConstraint, given: Given, context: Context) -> Sample | None:
        params = context.params
        if state.spoiled:
            state.spoiled.end_batch(params.tensors)
        with params.ranks.together(f"observing constraint {state.name!r}") as facts:
            observation = self._checked(state, given, params, facts)
        try:
            with torch.no_grad():
                placed = state.aligned(observation, params), state.place(params)
                (sample,) = read_samples([placed], params.ranks)
                self._give(state, sample, context)
        except NonFiniteError as error:
            # The step raises it, unless the loop or a GradScaler drops the batch.
            is_in_grad = bool(state.spoiled and state.spoiled.is_in_grad)
            state.spoiled = Spoiled(error, params.tensors, is_in_grad)
            return None
        return sample

    def measure_closures(self, params: Parameters) -> None:
        """Call every closure once, at the current parameters."""
        if not (closures := [(state, state.fn) for state in self.rows if state.fn is not None]):
            return
        with fsdp.no_copies_left(params.index_of if params.ranks.several else None):
            if listener := self.listener:
                for state, fn in closures:
                    listener(state, Given.of(fn()))
                return
            with params.ranks.together("the constraint closures") as facts, torch.enable_grad():
                observed = [
                    (self._checked(state, Given.of(fn()), params, facts), state.place(params))
                    for state, fn in closures
                ]
            for (state, _), sample in zip(closures, read_samples(observed, params.ranks)):
                self._give(state, sample, self._context(state, params))

    def _checked(
        self, state: RowConstraint, given: Given, params: Parameters, facts: list[object]
    ) -> Observation:
        observation = state.observation(given, params)
        observation.check_graph(state.name)
        state.watch_bounds()
        if params.ranks.size > 1:
            facts += state.facts(observation.shape)
        return observation

    def _give(self, state: RowConstraint, sample: Sample, context: Context) -> None:
        others = self._stored_bytes - state.differentiator.stored_bytes
        state.take(sample, context, may_skip=bool(context.sign) and not self._is_qp_due)
        self._stored_bytes = others + state.differentiator.stored_bytes

    def _context(self, state: RowConstraint, params: Parameters, sign: float = 0.0) -> Context:
        others = self._stored_bytes - state.differentiator.stored_bytes
        free_bytes = self.options.max_jacobian_bytes - others
        return Context(params, self.options, self.uses_scaler, free_bytes, sign)

    def _sign(self, state: RowConstraint, params: Parameters) -> float:
        """The sign with which a term can carry the force, or 0 where the step must add it."""
        if self.options.method != "gradient" or not self.options.learns:
            return 0.0
        maximize = [bool(group.get("maximize")) for group in params.groups]
        if len(set(maximize)) > 1 and state.rows and state.rows.gradients:
            maximize = [maximize[params.group_of[index]] for index in state.rows.gradients.support]
        return float(not any(maximize)) - float(all(maximize))

    # These two are found once a step, or many constraints would take quadratic time.

    @cached_property
    def _stored_bytes(self) -> int:
        return sum([state.differentiator.stored_bytes for state in self.rows])

    @cached_property
    def _is_qp_due(self) -> bool:
        """Constraints skip the same steps, so that they meet in one QP."""
        return any(s.skip.steps >= s.skip.length for s in self.rows if s.skip)

    def _forget_totals(self) -> None:
        for name in ("_stored_bytes", "_is_qp_due"):
            vars(self).pop(name, None)

    def _observable(self, state: ConstraintState) -> RowConstraint:
        if not isinstance(state, RowConstraint) or state.fn is not None:
            raise ConstraintError(
                f"Constraint {state.name!r} measures itself, so it takes no observations. "
                "To call observe() or term(), add the constraint without a function."
            )
        if self.states.get(state.name) is not state:
            raise ConstraintError(f"Constraint {state.name!r} was removed. Add it again to use it.")
        return state

    def prepare_step(self, params: Parameters) -> None:
        """Check what may have changed since the constraints were added, and call the closures."""
        if self.states:
            fsdp.refuse_if_flattened(params.tensors[0])
        for each in self.sets:
            each.check_parameters(params)
            each.watch_bounds()
        for state in self.rows:
            # On an accelerator, looking again since the observation would cost a read.
            if not state.fn and (params.device.type == "cpu" or not state.is_measured):
                state.watch_bounds()
        self.measure_closures(params)
        for state in self.rows:
            # A NaN lapses if its batch was dropped, and another has measured the constraint.
            if spoiled := state.spoiled:
                spoiled.end_batch(params.tensors)
                if spoiled.is_in_grad or not state.is_measured:
                    raise spoiled.error

    def discard_samples(self) -> None:
        self.loss_scale = 1.0
        for state in self.rows:
            state.discard()
        self._forget_totals()

    def note_zero_grad(self) -> None:
        for state in self.rows:
            for term in state.terms:
                term.erase()
            if state.spoiled:
                state.spoiled.note_zero_grad(self.parameters().tensors)

    def add(
        self,
        fn: Callable[[], Tensor] | ParameterSet | None,
        bounds: tuple[Bound, Bound, Bound],
        name: str | None,
        settings: Settings,
    ) -> Constraint:
        name = self._check_name(name, fn)
        settings = checked_settings(name, settings)
        if isinstance(fn, ParameterSet):
            if settings != Settings() or any(bound is not None for bound in bounds):
                raise ArgumentError(
                    f"Constraint {name!r} is a {type(fn).__name__}, which is exact and holds its "
                    "own bounds. Drop every argument but the name."
                )
            return self.attach(self._new_set(name, fn))
        if not (fn is None or callable(fn)):
            raise ArgumentTypeError(
                f"Constraint {name!r} must be a callable, a Box or a Simplex, not a "
                f"{type(fn).__name__}. Wrap an expression as `lambda: ...`."
            )
        _check_arguments(name, fn, bounds, settings, self.options)
        state, (lower, upper, equals) = new_row_constraint(name, fn, settings), bounds
        if equals is not None:
            lower = upper = equals
        state.bounds.assign(lower, 0.0 if lower is None and upper is None else upper, [])
        state.bounds.declare()
        return self.attach(state)

    def attach(self, state: ConstraintState, handle: Constraint | None = None) -> Constraint:
        """Put a constraint last, behind a new handle or the given one."""
        self._detach(state.name)
        handle = handle or Constraint(self, state)
        Constraint.__init__(handle, self, state)
        self.states[state.name], self.handles[state.name] = state, handle
        self._list_of(state).append(state)
        return handle

    def remove(self, state: ConstraintState) -> None:
        if self.states.get(state.name) is state:
            self.removed[self.handles[state.name]] = state
            self._detach(state.name)

    def _detach(self, name: str) -> None:
        self._forget_totals()
        if state := self.states.pop(name, None):
            del self.handles[name]
            self._list_of(state).remove(state)

    def _list_of(self, state: ConstraintState) -> list[Any]:
        return self.sets if isinstance(state, SetConstraint) else self.rows

    def _check_name(self, name: Any, fn: object) -> str:
        if name is None:
            stem = fn.kind if isinstance(fn, ParameterSet) else "constraint"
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

    def _new_set(self, name: str, spec: ParameterSet) -> SetConstraint:
        new = SetConstraint(name, params := self.parameters(), spec)
        for other in self.sets:
            if shared := set(other.indices) & set(new.indices):
                raise ArgumentError(
                    f"Constraints {other.name!r} and {name!r} overlap on "
                    f"{params.describe(min(shared))}, and a parameter takes one Box or "
                    "Simplex. Merge the boxes, or write one of the two as a closure."
                )
        new.bounds.declare()
        return new


def new_row_constraint(
    name: str, fn: Callable[[], Tensor] | None, settings: Settings
) -> RowConstraint:
    return (IndexedConstraint if settings.rows else RowConstraint)(name, fn, settings)


def _check_arguments(
    name: str, fn: object, bounds: tuple[Bound, Bound, Bound], settings: Settings, options: Options
) -> None:
    lower, upper, equals = bounds
    approximate = settings.memory or settings.refresh > 1 or settings.rows
    if options.adaptive and (approximate or settings.jacobian == "free"):
        raise ArgumentError(
            f'Constraint {name!r} has smoothing, confidence, refresh, rows or jacobian="free", '
            "but adaptive=True needs exact values and gradients. Drop one or the other."
        )
    if settings.rows and fn is not None:
        raise ArgumentError(
            f"Constraint {name!r} has rows=, so batches report it by observe(values, "
            "index=ids). Drop the closure."
        )
    if equals is not None and (lower is not None or upper is not None):
        raise ArgumentError(f"Constraint {name!r} takes equals, or lower and upper; not both.")
    if equals is not None and settings.confidence:
        raise ArgumentError(
            f"Constraint {name!r} is an equality, which has no inside to aim for. Drop "
            "confidence, or give it lower and upper."
        )
