"""A constraint that autograd differentiates: samples come in, and a linearisation goes out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._constraint.bounds import Shapes
from .._constraint.settings import Settings
from .._constraint.state import ConstraintState, Reading, Summary
from .._core import constants
from .._core.arrays import Array, Place, moved, place_of, some
from .._core.devices import relocated
from .._core.errors import ArgumentError, CGMWarning, ConstraintError
from .._core.options import Options
from .._core.parameters import Parameters
from .._estimate.filter import Estimate
from .._estimate.margins import aims, with_error
from .._measure.samples import Given, Observation, Sample, SampleMean, check_observation
from .._measure.spoiled import Spoiled
from .._measure.terms import Term, new_term, tally
from .._routes.choice import DENSE, FREE, STORED, Load, choose, given_route
from .._routes.dense_rows import DenseRows
from .._routes.differentiator import Differentiator, Traced
from .._routes.free_rows import FreeRows
from .._routes.history import History, Rest
from .._routes.pending import Context, Pending, Trial
from .._routes.route import Force, Route, RowModel, Solved
from .._routes.stored_rows import StoredRows
from .._warnings.complaints import Seen
from . import resting
from .readings import Shown, reported
from .saving import differences, load_history, save_history

# For so many steps running a row may conflict with others before the user is told.
_PATIENCE = 20


class RowState(ConstraintState):
    def __init__(self, name: str, fn: Callable[[], Tensor] | None, settings: Settings) -> None:
        super().__init__(name)
        self.kind = "observed" if fn is None else "closure"
        self.fn, self.settings, self.smoothing = fn, settings, settings.memory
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
    def is_resting(self) -> bool:
        return self.pooled is not None

    @property
    def _rested(self) -> int:
        """The steps that it has sat out since its last QP."""
        return self.history.rest.steps if self.history and self.history.rest else 0

    @property
    def is_sampled(self) -> bool:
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
        if may_rest and self.history and self.history.rest and not self.pending:
            self.pooled = SampleMean.of(sample, self.pooled or self.history.rest.samples)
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
        history, measured = pending.history, sample.weight > 0
        if not some(measured & pending.wanted if self.differentiator.checked else measured):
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
        entries = len(history.gradients.rows) * self.differentiator.width
        if entries <= constants.DENSE_ENTRIES or self.route_of(history).averages_gradients():
            return pending
        self.history = last._replace(gradients=None, weightings=None)
        return pending._replace(history=history._replace(gradients=None, weightings=None))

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
            anew = history.estimate._replace(peak_noise=0 * history.estimate.mass)
            history = history._replace(confidence=self.settings.confidence, estimate=anew)
        modelled = options.learns and self.route_of(history).modelled_rows(history)
        estimate = history.estimate.measured(samples, self.smoothing, modelled, 1 + self._rested)
        if history.confidence:
            estimate = with_error(estimate, history.estimate, samples.weight)
        wanted = self._active(history, estimate, options)
        if self._expects_gaps(history, samples.samples > 1):
            wanted |= estimate.within_scatter(*self.limits(history.shape, history.place))
        return Pending(history, samples, estimate, wanted)

    def _expects_gaps(self, history: History, repeated: bool) -> bool:
        """Whether other observations, or steps with none, may need a row that looks inactive."""
        return self.fn is None and (history.irregular or repeated)

    def _starting_point(self, sample: Sample) -> tuple[History, Pending | None]:
        if self.pending:
            return self.pending.history, self.pending
        if self.history is not None and self.history.shape == sample.shape:
            return self.history, None
        return History.new(sample.shape, self.smoothing, place_of(sample.values)), None

    def _routed(self, pending: Pending, context: Context) -> Pending:
        history, params, width = pending.history, context.params, self.differentiator.width
        room = context.free_bytes / max(width * params.dtype.itemsize, 1)
        is_outside = history.watch.watchdog.is_outside
        load = Load(self._load_of(pending), width, len(pending.wanted), room, is_outside)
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
        return float(pending.wanted.sum())

    def _moved(self, pending: Pending, history: History, place: Place) -> Pending:
        return pending.at(history.at(place), place)

    def _extended(self, trial: Trial, sample: Sample, params: Parameters) -> Trial:
        force = trial.force
        if trial.multipliers.any():
            traced = self.differentiator.trace(sample, params, [force], False)
            force = self.differentiator.vjp(traced, trial.multipliers * (sample.weight > 0), force)
        return Trial(trial.multipliers, SampleMean.of(sample, trial.samples), force)

    def _tallied(self, history: History, params: Parameters, scaled: bool) -> tuple[History, Array]:
        """With the weight of this step's terms, and the multipliers whose force they carried."""
        if not self.terms:
            return history, None
        multipliers = history.multipliers
        weight, carried = tally(self.name, self.terms, multipliers.held, params.ranks, scaled)
        multipliers = multipliers.weighed(weight, history.gradient_memory)
        return history._replace(multipliers=multipliers), carried

    def rest(self, params: Parameters, uses_scaler: bool) -> tuple[History, list[Force]]:
        """Its history after a step that it sits out, and its force unless terms carry it all."""
        assert self.history and self.history.rest and self.pooled
        history, carried = self._tallied(self.history, params, uses_scaler)
        rest = self.history.rest
        rest = rest._replace(steps=rest.steps + 1, samples=self.pooled._replace(samples=0))
        is_whole = carried is history.multipliers.held
        forces = [] if is_whole else self.route_of(history).forces(history, None, carried)
        return history._replace(rest=rest, rested=history.rested + 1), forces

    def linearise(
        self, params: Parameters, options: Options, uses_scaler: bool
    ) -> tuple[RowModel, list[Force]] | None:
        """Its values and its force. With no samples, it carries on from the last measurement."""
        if self.pending is None and self.history and self.history.rest:
            history, pooled = resting.woken(self.history, self.route_of(self.history), None, params)
            self.pending = pooled and self._estimated(history, pooled, options)
        if (pending := self.pending) is not None:
            irregular = pending.samples.samples != 1
            history = pending.history._replace(estimate=pending.estimate, irregular=irregular)
            for matrix in self.new_gradients():
                params.ranks.average_gradients_(matrix)
        elif self.history is not None:
            history = self.history._replace(irregular=True, rest=None)
            if not history.gradients and some(history.multipliers.solved):
                self.warn_once(
                    "no gradient",
                    f"Constraint {self.name!r} has not been observed since a step that failed or "
                    "was skipped, so it has no gradient, and is not enforced. Observe it again.",
                )
        else:
            self.warn_once(
                "unobserved",
                f"Constraint {self.name!r} has never been observed, so this step does not enforce "
                "it. Call its term() or observe() before backward() and outside no_grad(), or "
                "give it a closure.",
            )
            return None
        history, carried = self._tallied(history, params, uses_scaler)
        route, (lower, upper) = self.route_of(history), self.limits(history.shape, history.place)
        history = self._watched(reported(history, pending, lower, upper), options)
        active = self._active(history, history.estimate, options)
        model = RowModel(history, route, lower, upper, active, carried, self._rested)
        return model, route.forces(history, pending, carried)

    def new_gradients(self) -> list[Tensor]:
        parts = [self.pending.gradients, self.pending.force] if self.pending else []
        return [part.matrix for part in parts if part]

    def with_gradients(self, model: RowModel, params: Parameters, in_place: bool) -> RowModel:
        """Use up the pending samples. If `in_place`, the last step's gradients go with them."""
        pending, self.pending = self.pending, None
        if pending is None:
            return model
        if in_place and self.history:
            self.history = self.history._replace(gradients=None, weightings=None, lag=None)
        return model._replace(history=model.route.merge(model, pending, params, in_place))

    def _watched(self, history: History, options: Options) -> History:
        is_whole, last = not self.settings.rows, self.history
        by_row = is_whole and self.route_of(history).keeps_rows
        # A closure's value is always current, so only the loop's can answer late.
        can_lag = self.fn is None and last and (last.shape, last.place) == (history.shape, None)
        seen = Seen(
            history.estimate,
            history.report.excess,
            *self.limits(history.shape, history.place),
            history.smoothing,
            history.steps,
            history.pace,
            can_end=options.learns,
            irregular=history.irregular,
            distance=history.trust.distance if by_row else None,
            is_whole=is_whole,
            before=(last.report.value, last.estimate) if last and can_lag else None,
        )
        watch, complaint = history.watch.watched(seen)
        if complaint:
            self.warn_once(complaint.topic, f"Constraint {self.name!r} {complaint.text}.")
        return history._replace(watch=watch)

    def may_warn_of_conflict(self, model: RowModel, options: Options) -> bool:
        """With no trust region each step is meant to be exact, so the first that is not is news."""
        lasted = model.history.conflicts + 1 >= _PATIENCE or options.restore_factor == math.inf
        return lasted and "unmet" not in self.warned

    def advanced(
        self, model: RowModel, solved: Solved | None, follow: float, options: Options
    ) -> History:
        if solved:
            return model.route.advance(model, solved)
        history, zeros = model.history, 0 * model.history.scale
        follow = model.route.follow_rate(model, follow, options.learns)
        return history._replace(
            estimate=history.estimate.stepped(zeros, zeros),
            multipliers=history.multipliers.following(zeros, zeros, follow),
        )

    def ready_to_rest(
        self, history: History, model: RowModel, solved: Solved | None, params: Parameters
    ) -> History:
        """Call this after the parameters have moved."""
        if not (self.terms and self.smoothing) or self.settings.rows:
            return history
        if not (length := resting.rest_length(history, model, solved)):
            return history
        level, active = resting.level_of(history, params), model.route.count_active(model)
        return history._replace(rest=Rest(level, active, length))

    def commit(self, history: History) -> None:
        """Keep what a step made of the linearisation's history."""
        kept = history.gradients if self.route_of(history).keeps_gradients() else None
        self.differentiator.stored_bytes = kept.matrix.nbytes if kept else 0
        self.history = history if kept else history._replace(gradients=None, weightings=None)

    def visit_share(self, history: History) -> float:
        """The share of steps on which a row pushes. The rarer, the harder it must push then."""
        return 1.0

    def _active(self, history: History, estimate: Estimate, options: Options) -> Array:
        lower, upper = self.limits(history.shape, history.place)
        if history.confidence:
            lower, upper = aims(lower, upper, history.margin(estimate, history.pace))
        binding = history.multipliers.binding
        active = estimate.active(options.active_set, lower, upper, self.smoothing, binding)
        return active if self.forced is None else active | self.forced

    def _check(self, sample: Sample) -> None:
        sample.check(self.name)
        last = self.latest
        if last is None or last.shape == sample.shape:
            return
        change = f"Constraint {self.name!r} changed shape from {last.shape} to {sample.shape}"
        if self.pending or self.trial or self.smoothing or self.settings.refresh > 1:
            raise ConstraintError(
                f"{change}, so its rows cannot be averaged. Keep one shape, and pass mask= for "
                "rows that a batch cannot measure. For one row an example, use rows= and index=."
            )
        if not self.differentiator.checked:
            self.warn_once("shape", f"{change} since the checkpoint, so its rows start anew.")

    def shown(self) -> Shown | None:
        history = self.history
        return history and Shown(history.shape, history.report, history.multipliers.solved)

    def reading(self, what: Reading, params: Parameters) -> Tensor | None:
        return shown.reading(what, params) if (shown := self.shown()) else None

    def summary(self, params: Parameters) -> Summary | None:
        if not ((shown := self.shown()) and (history := self.history)):
            return None
        if not math.prod(shown.shape):
            return Summary(0.0, 0.0, 0.0)
        margin = self._widest_margin(history) if history.confidence else math.nan
        return shown.summary(history.sample_violation if self.smoothing else math.nan, margin)

    def _widest_margin(self, history: History) -> float:
        return float(history.margin(history.estimate, history.pace).max())

    def shapes(self, params: Parameters) -> Shapes:
        return [self.history.shape] if self.history and self.smoothing else []

    def save(self, params: Parameters) -> dict[str, Any]:
        history = self.history and save_history(self.history, params)
        own = {"warned": sorted(self.warned), "history": history}
        return super().save(params) | self.settings._asdict() | own

    def differences(self, saved: dict[str, Any]) -> list[str]:
        shape = None if self.settings.rows else self.history and self.history.shape
        return super().differences(saved) or differences(self.name, self.settings, shape, saved)

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        super().load(saved, params)
        self.discard()
        self.warned = set(saved["warned"])
        history = saved["history"]
        self.history = history and load_history(history | {"smoothing": self.smoothing}, params)
