"""A constraint between two steps: its samples are estimated from, and differentiated."""

from __future__ import annotations

import warnings
from collections.abc import Callable

from torch import Tensor

from .._constraint.settings import Settings
from .._constraint.state import ConstraintState
from .._core import constants
from .._core.arrays import Array, Place, moved, number_of, place_of, some
from .._core.devices import relocated
from .._core.errors import ArgumentError, CGMWarning, ConstraintError
from .._core.options import Options
from .._core.parameters import Parameters
from .._estimate.filter import Estimate
from .._estimate.margins import with_error, with_margin
from .._measure.samples import Given, Observation, Sample, SampleMean, check_observation
from .._measure.spoiled import Spoiled
from .._measure.terms import Term, new_term
from .._routes.choice import DENSE, FREE, STORED, Load, choose, given_route
from .._routes.dense_rows import DenseRows
from .._routes.differentiator import Differentiator, Traced
from .._routes.free_rows import FreeRows
from .._routes.history import History
from .._routes.pending import Context, Pending, Trial
from .._routes.route import Route
from .._routes.stored_rows import StoredRows
from . import resting


class Intake(ConstraintState):
    def __init__(self, name: str, fn: Callable[[], Tensor] | None, settings: Settings) -> None:
        super().__init__(name)
        self.kind = "observed" if fn is None else "closure"
        self.fn, self.settings = fn, settings
        self.differentiator = Differentiator(name)
        kinds = {DENSE: DenseRows, STORED: StoredRows, FREE: FreeRows}
        self._routes = {
            n: kind(settings, self.differentiator, fn is None) for n, kind in kinds.items()
        }
        self.history: History | None = None
        self.warned: set[str] = set()
        self._limits: tuple[object, Array, Array] | None = None
        self.discard()

    def discard(self) -> None:
        """Forget all that belongs to the step in hand."""
        self.forget_samples()
        self.spoiled: Spoiled | None = None
        self.trial: Trial | None = None
        self.forced: Array = None
        """Rows to treat as active whatever the rule says."""
        self.differentiator.passes = 0

    def forget_samples(self) -> None:
        self.pending: Pending | None = None
        self.pooled: SampleMean | None = None
        """While it rests, this step's samples and those of the rest so far."""
        self.terms: list[Term] = []

    @property
    def smoothing(self) -> float:
        return history.smoothing if (history := self.latest) else self.settings.memory

    @property
    def is_resting(self) -> bool:
        return self.pooled is not None

    @property
    def _rested(self) -> int:
        """The steps that it has sat out since its last QP."""
        return self.history.rest.steps if self.history and self.history.rest else 0

    @property
    def is_measured(self) -> bool:
        """Whether it has been measured since the last step."""
        return self.is_resting or self.pending is not None

    @property
    def latest(self) -> History | None:
        return self.pending.history if self.pending else self.history

    def route_of(self, history: History | None) -> Route:
        return self._routes[history.choice.route if history else given_route(self.settings)]

    def relocate(self, params: Parameters) -> None:
        self.history, self.pending = (
            relocated(each, params.device, params.dtype) for each in (self.history, self.pending)
        )

    def place(self, params: Parameters) -> Place:
        """Where the next sample should go."""
        return self.route_of(self.latest).place(params)

    def limits(self, shape: tuple[int, ...], place: Place) -> tuple[Array, Array]:
        """Each row's lower and upper bound."""
        key = shape, place, self.bounds.version()
        if self._limits is None or self._limits[0] != key:
            lower, upper = (
                moved(b.expand(shape).flatten().clone(), place)
                for b in self.bounds.checked([shape])
            )
            self._limits = key, lower, upper
        return self._limits[1], self._limits[2]

    def observation(self, given: Given, params: Parameters) -> Observation:
        """Check what `observe` was given, on this rank alone."""
        if given.index is not None:
            raise ArgumentError(
                f"Constraint {self.name!r} takes no index. Add it with rows=, the number of "
                "examples."
            )
        observation = check_observation(self.name, given)
        self.watch_bounds()
        return observation

    def facts(self, shape: tuple[int, ...]) -> list[object]:
        """What must be equal on all ranks for them to choose the same rows."""
        return [self.name, shape, self.bounds.digest(), *self.settings]

    def aligned(self, observation: Observation, params: Parameters) -> Observation:
        """The observation with one entry for each of the rows in hand."""
        return observation

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            warnings.warn(message, CGMWarning, stacklevel=2)
            self.warned.add(topic)

    def take(self, sample: Sample, context: Context, may_rest: bool = False) -> None:
        """Add a sample, and differentiate the rows that matter while its graph exists."""
        if self.trial is not None and self.trial.multipliers is None:
            return
        self._check(sample)
        if self.trial is not None:
            self.trial = self._extended(self.trial, sample, context.params)
            return
        rest = self.history.rest if self.history and self.history.shape == sample.shape else None
        if may_rest and rest and not self.pending:
            self.pooled = SampleMean.of(sample, self.pooled or rest.samples)
            return
        pending = self._with_sample(sample, context)
        traced = self._traced(pending, sample, context)
        pending = self._routed(pending, context)
        if traced and some(pending.wanted):
            pending = self._with_room(pending, sample)
            history = pending.history
            if place_of(sample.values) != history.place:
                traced = traced._replace(sample=sample.at(history.place))
            limits = self.limits(history.shape, history.place)
            pending = self.route_of(history).differentiate(pending, traced, limits, context)
        self.pending, self.pooled = pending, None

    def _traced(self, pending: Pending, sample: Sample, context: Context) -> Traced | None:
        history, weight = pending.history, sample.weight
        if not some(weight * pending.wanted if self.differentiator.checked else weight):
            return None
        previous = [history.gradients, history.lag, pending.gradients, pending.force]
        return self.differentiator.trace(sample, context.params, previous, context.uses_scaler)

    def _with_room(self, pending: Pending, sample: Sample) -> Pending:
        """Let large gradients go before their replacements are made, or both would be held.

        Should the step fail, the next one's observation replaces them just as well.
        """
        history, last = pending.history, self.history
        if not (last and history.gradients) or history.irregular or sample.is_masked:
            return pending
        if len(history.gradients.rows) * self.differentiator.width > constants.DENSE_ENTRIES:
            pending = self.route_of(history).with_room(pending, self._rested)
        if not pending.history.gradients:
            self.history = last._replace(gradients=None, weightings=None)
        return pending

    def term(self, sample: Sample, context: Context) -> Tensor:
        """For the sample just taken: a zero whose gradient is its part of Jᵀλ̄."""
        history = self.latest
        assert history is not None
        if place_of(sample.values) != history.place:
            sample = sample.at(history.place)
        _, held, _, usual = history.multipliers
        held = held * self.pending.wanted if self.pending else held
        # Exact free rows' force is partly kept from earlier steps. Their QP would not know the true
        # one that a term put in its place, and would wind the multipliers up.
        sign = context.sign if self.smoothing or self.route_of(history).keeps_rows else 0.0
        zero, term = new_term(sample, held, usual, sign, context.params.ranks)
        self.terms.append(term)
        return zero

    def _with_sample(self, sample: Sample, context: Context) -> Pending:
        history, earlier = self._starting_point(sample)
        pooled = earlier.samples if earlier else None
        if history.rest:
            history, pooled = resting.woken(
                history, self.route_of(history), self.pooled, context.params
            )
        pending = self._estimated(history, SampleMean.of(sample, pooled), context.options)
        if earlier is None:
            return pending
        if earlier.gradients and self.route_of(history).keeps_rows:
            pending.wanted[earlier.gradients.rows] = True
        return earlier._replace(
            samples=pending.samples, estimate=pending.estimate, wanted=pending.wanted
        )

    def _estimated(self, history: History, samples: SampleMean, options: Options) -> Pending:
        if history.confidence != self.settings.confidence:
            zeros = 0 * history.estimate.mass
            anew = history.estimate._replace(peak_noise=zeros, margin=zeros)
            history = history._replace(confidence=self.settings.confidence, estimate=anew)
        modelled = options.learns and self.route_of(history).modelled_rows(history)
        smoothing, limits = history.smoothing, self.limits(history.shape, history.place)
        estimate = history.estimate.measured(samples, smoothing, modelled, 1 + self._rested)
        if smoothing and self.settings.smoothing in ("auto", None) and not self.settings.rows:
            estimate = estimate.with_patience(*limits)
        if history.confidence:
            estimate = with_error(estimate, history.estimate, samples.weight)
            estimate = with_margin(estimate, history.confidence, smoothing, history.kappa, limits)
        wanted = self._active(history, estimate, options)
        if self._expects_gaps(history, samples.samples > 1):
            wanted |= estimate.within_scatter(*limits)
        return Pending(history, samples, estimate, wanted)

    def _expects_gaps(self, history: History, repeated: bool) -> bool:
        """Whether other observations, or steps with none, may need a row that looks inactive."""
        return self.fn is None and (history.irregular or repeated)

    def _starting_point(self, sample: Sample) -> tuple[History, Pending | None]:
        if self.pending:
            return self.pending.history, self.pending
        if self.history is not None and self.history.shape == sample.shape:
            return self.history, None
        return History.new(sample.shape, self.settings.memory, place_of(sample.values)), None

    def _routed(self, pending: Pending, context: Context) -> Pending:
        history, params, width = pending.history, context.params, self.differentiator.width
        room = context.free_bytes / max(width * params.dtype.itemsize, 1)
        rows, is_sampled = len(pending.wanted), bool(history.smoothing)
        can_stall = history.choice.route == FREE and not (is_sampled or self.settings.rows)
        is_outside = can_stall and history.is_outside
        load = Load(self._load_of(pending), width, rows, room, is_outside, is_sampled)
        first = not history.steps and pending.samples.samples == 1
        choice = choose(history.choice, load, self.settings, context.options, first)
        if choice == history.choice:
            return pending
        place = self._routes[choice.route].place(params)
        moves = place != history.place
        # A new route would discard this step's gradients. Only the free one cannot wait.
        if pending.samples.samples > 1 and not (moves and choice.route == FREE):
            return pending
        history = history._replace(choice=choice)
        return self._moved(pending, history, place) if moves else pending._replace(history=history)

    def _load_of(self, pending: Pending) -> float:
        return number_of(pending.wanted)

    def _moved(self, pending: Pending, history: History, place: Place) -> Pending:
        return pending.at(history.at(place), place)

    def _extended(self, trial: Trial, sample: Sample, params: Parameters) -> Trial:
        force = trial.force
        if trial.multipliers.any():
            traced = self.differentiator.trace(sample, params, [force], False)
            force = self.differentiator.vjp(traced, trial.multipliers * (sample.weight > 0), force)
        return Trial(trial.multipliers, SampleMean.of(sample, trial.samples), force)

    def _active(self, history: History, estimate: Estimate, options: Options) -> Array:
        lower, upper = self.limits(history.shape, history.place)
        if history.confidence:
            lower, upper = lower + estimate.margin, upper - estimate.margin
        binding = history.multipliers.binding
        active = estimate.active(options.active_set, lower, upper, history.smoothing, binding)
        return active if self.forced is None else active | self.forced

    def _check(self, sample: Sample) -> None:
        sample.check(self.name)
        last = self.latest
        if last is None or last.shape == sample.shape:
            return
        change = f"Constraint {self.name!r} changed shape from {last.shape} to {sample.shape}"
        if self.is_measured or self.trial or self.settings.memory or self.settings.refresh > 1:
            raise ConstraintError(
                f"{change}, so its rows cannot be averaged. Keep one shape, and pass mask= for "
                "rows that a batch cannot measure. For one row an example, use rows= and index=."
            )
        if not self.differentiator.checked:
            self.warn_once("shape", f"{change} since the checkpoint, so its rows start anew.")
