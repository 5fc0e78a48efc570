"""A constraint that autograd differentiates: samples come in, and a linearisation goes out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._core import constants
from .._core.arrays import Array, Place, excess, moved, namespace, place_of, some, without_nan
from .._core.devices import relocated
from .._core.errors import ArgumentError, CGMWarning, ConstraintError, NonFiniteError
from .._core.options import Options
from .._core.parameters import Parameters, Workspace
from . import dense_rows, free_rows
from .bounds import Shapes
from .complaints import watched
from .differentiator import Differentiator, Traced
from .estimate import Estimate
from .history import History, Report
from .margins import aims, with_error
from .pending import Context, Pending, RowModel, Trial
from .routes import Load, Settings, next_route
from .samples import Given, Observation, Sample, SampleMean, check_observation
from .saving import load_history, save_history
from .state import ConstraintState, Reading, Summary


class RowState(ConstraintState):
    is_watched_by_row = True

    def __init__(self, name: str, fn: Callable[[], Tensor] | None, settings: Settings) -> None:
        super().__init__(name)
        self.kind = "observed" if fn is None else "closure"
        self.fn, self.settings, self.smoothing = fn, settings, settings.memory
        self.differentiator = Differentiator(name)
        self.history: History | None = None
        self.warned: set[str] = set()
        self._limits: tuple[object, Array, Array] | None = None
        self.discard()

    def discard(self) -> None:
        """Forget all that belongs to the step in hand."""
        self.pending: Pending | None = None
        self.deferred_error: NonFiniteError | None = None
        self.error_age = 0
        """Calls of `zero_grad` since that error."""
        self.trial: Trial | None = None
        self.forced: Array = None
        """Rows to treat as active whatever the rule says."""
        self.differentiator.passes = 0

    def relocate(self, params: Parameters) -> None:
        self.history, self.pending = (
            relocated(each, params.device, params.dtype) for each in (self.history, self.pending)
        )
        self.differentiator.spare = None

    def place(self, params: Parameters) -> Place:
        """Where the next sample should go."""
        last = self.pending.history if self.pending else self.history
        is_free = last.route.is_free if last else self.settings.jacobian == "free"
        return (params.device, params.dtype) if is_free else None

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
        return check_observation(self.name, given)

    def aligned(self, observation: Observation, params: Parameters) -> Observation:
        """The observation with one entry for each of the rows in hand."""
        return observation

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            warnings.warn(message, CGMWarning, stacklevel=2)
            self.warned.add(topic)

    def take(self, sample: Sample, context: Context) -> None:
        """Add a sample, and differentiate the rows that matter while its graph exists."""
        if self.trial is not None and self.trial.multipliers is None:
            return
        self._check(sample)
        if self.trial is not None:
            self.trial = self._extended(self.trial, sample, context.params)
            return
        pending, traced = self._pooled(sample, context.options), None
        history, measured = pending.history, sample.weight > 0
        if some(measured & pending.wanted if self.differentiator.checked else measured):
            previous = [history.gradients, history.lag, pending.gradients, pending.force]
            traced = self.differentiator.trace(
                sample, context.params, previous, context.uses_scaler
            )
        pending = self._routed(pending, context)
        if traced and some(pending.wanted):
            pending = self._differentiated(pending, traced, context.free_bytes)
        self.pending = pending

    def _pooled(self, sample: Sample, options: Options) -> Pending:
        history, earlier = self._starting_point(sample)
        if history.confidence != self.settings.confidence:
            anew = history.estimate._replace(peak_noise=0 * history.estimate.mass)
            history = history._replace(confidence=self.settings.confidence, estimate=anew)
        samples = SampleMean.of(sample, earlier.samples if earlier else None)
        modelled = options.learns and history.modelled_rows()
        estimate = history.estimate.measured(samples, self.smoothing, modelled)
        if history.confidence:
            estimate = with_error(estimate, history.estimate, samples.weight)
        wanted = self._active(history, estimate, options)
        if self._expects_gaps(history, earlier is not None):
            wanted |= estimate.within_scatter(*self.limits(history.shape, history.place))
        if earlier is None:
            return Pending(history, samples, estimate, wanted)
        if earlier.gradients and not history.route.is_free:
            wanted[earlier.gradients.rows] = True
        return earlier._replace(samples=samples, estimate=estimate, wanted=wanted)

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
        load = Load(self._load_of(pending), width, len(pending.wanted), room, history.is_outside)
        first = not history.steps and pending.samples.samples == 1
        route = next_route(history.route, load, self.settings, context.options, first)
        # Within a step, gradients already taken hold the route, unless the rows outgrow it.
        if route == history.route or (
            pending.samples.samples > 1 and route.is_free <= history.route.is_free
        ):
            return pending
        if route.is_free == history.route.is_free:
            return pending._replace(history=history._replace(route=route))
        place = (params.device, params.dtype) if route.is_free else None
        return self._moved(pending, history._replace(route=route), place)

    def _load_of(self, pending: Pending) -> float:
        return float(pending.wanted.sum())

    def _moved(self, pending: Pending, history: History, place: Place) -> Pending:
        return pending.at(history.at(place), place)

    def _differentiated(self, pending: Pending, traced: Traced, free_bytes: float) -> Pending:
        history = pending.history
        if place_of(traced.sample.values) != history.place:
            traced = traced._replace(sample=traced.sample.at(history.place))
        if history.route.is_free:
            limits = self.limits(history.shape, history.place)
            return free_rows.differentiate(pending, traced, self.differentiator, limits)
        return dense_rows.differentiate(pending, traced, self.differentiator, free_bytes)

    def _extended(self, trial: Trial, sample: Sample, params: Parameters) -> Trial:
        force = trial.force
        if trial.multipliers.any():
            traced = self.differentiator.trace(sample, params, [force], False)
            force = self.differentiator.vjp(traced, trial.multipliers * (sample.weight > 0), force)
        return Trial(trial.multipliers, SampleMean.of(sample, trial.samples), force)

    def support(self) -> set[int]:
        """The parameters that the next linearisation touches."""
        if self.deferred_error is not None:
            raise self.deferred_error
        if self.pending is None:
            parts = [self.history.gradients if self.history else None]
        else:
            history, parts = self.pending.history, [self.pending.gradients, self.pending.force]
            stored = None if history.route.is_free else history.gradients
            if stored and some(self.pending.wanted[stored.rows]):
                parts.append(stored)
        return {index for part in parts if part for index in part.support}

    def linearise(
        self, params: Parameters, options: Options, work: Workspace | None
    ) -> RowModel | None:
        """Use up the pending samples, and add Jᵀλ̄ to the workspace's force.

        With no samples, carry on from the last measurement.
        """
        pending, self.pending = self.pending, None
        if pending is not None:
            history = self._merged(pending, params, work)
        elif self.history is not None:
            history = self.history._replace(irregular=True)
            if history.gradients and work and not history.route.is_free:
                history.gradients.add_to_(work, history.multipliers.held)
        else:
            return None
        if work:
            free_rows.add_force_(history, work)
        estimate, (lower, upper) = history.estimate, self.limits(history.shape, history.place)
        history = self._reported(history, pending, lower, upper)
        # Only a reported value can be out of date.
        before = self.history if self.fn is None else None
        history, complaint = watched(history, before, lower, upper, options, self.is_watched_by_row)
        if history.cut:
            history = history._replace(cut=dense_rows.usable_cut(history, lower, upper))
        return RowModel(history, lower, upper, self._active(history, estimate, options), complaint)

    def _reported(
        self, history: History, pending: Pending | None, lower: Array, upper: Array
    ) -> History:
        estimate, worst = history.estimate, history.sample_violation
        missed = without_nan(excess(estimate.value, lower, upper))
        if pending and self.smoothing and len(missed):
            worst = float(without_nan(abs(excess(pending.samples.mean, lower, upper))).max())
        report = Report(estimate.value, missed, abs(estimate.slack(lower, upper)))
        return history._replace(report=report, sample_violation=worst)

    def _merged(self, pending: Pending, params: Parameters, work: Workspace | None) -> History:
        if pending.history.route.is_free:
            history = free_rows.merge(pending, params)
        elif work:
            history = dense_rows.merge(pending, self.differentiator, params, work)
        else:
            history = pending.history._replace(gradients=None)
        return history._replace(estimate=pending.estimate, irregular=pending.samples.samples != 1)

    def commit(self, history: History) -> None:
        """Keep what a step made of the linearisation's history."""
        kept = history.gradients if self.fn is None or history.averages_gradients else None
        last = self.history.gradients if self.history else None
        retired = last if kept else history.gradients or last
        if retired and not (kept and retired.matrix is kept.matrix):
            self.differentiator.spare = retired.matrix
        self.differentiator.stored_bytes = kept.matrix.nbytes if kept else 0
        self.history = history._replace(
            gradients=kept, weightings=history.weightings if kept else None
        )

    def visit_share(self, history: History) -> float:
        """The share of steps on which a row pushes. The rarer, the harder it must push then."""
        return 1.0

    def follow_rate(self, history: History, usual: float) -> float:
        is_rough = history.route.is_free or self.smoothing
        return min(usual, constants.ROUGH_FOLLOW_RATE) if is_rough else usual

    def _active(self, history: History, estimate: Estimate, options: Options) -> Array:
        lower, upper = self.limits(history.shape, history.place)
        if history.confidence:
            lower, upper = aims(lower, upper, history.margin(estimate, history.pace))
        binding = history.multipliers.binding
        active = estimate.active(options.active_set, lower, upper, self.smoothing, binding)
        return active if self.forced is None else active | self.forced

    def _check(self, sample: Sample) -> None:
        sample.check(self.name)
        last = self.pending.history if self.pending else self.history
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

    def shown(self) -> tuple[tuple[int, ...], Report, Array] | None:
        """The rows' shape, what they showed at the last step, and their multipliers."""
        return self.history and (
            self.history.shape,
            self.history.report,
            self.history.multipliers.solved,
        )

    def reading(self, what: Reading, params: Parameters) -> Tensor | None:
        if (shown := self.shown()) is None:
            return None
        shape, report, multiplier = shown
        array = {"value": report.value, "violation": report.excess, "multiplier": multiplier}[what]
        tensor = moved(array, (params.device, params.dtype)).view(shape)
        return tensor.abs() if what == "violation" else tensor.clone()

    def summary(self, params: Parameters) -> Summary | None:
        if (shown := self.shown()) is None or self.history is None:
            return None
        shape, report, multiplier = shown
        if not math.prod(shape):
            return Summary(0.0, 0.0, 0.0)
        size = abs(multiplier)
        return Summary(
            violation=float(abs(report.excess).max()),
            multiplier=float(multiplier[size.argmax()]),
            complementarity=float(namespace(size).fmin(size, report.slack).max()),
            value=float(report.value[0]) if len(size) == 1 else math.nan,
            sample_violation=self.history.sample_violation if self.smoothing else math.nan,
            margin=self._widest_margin(self.history) if self.history.confidence else math.nan,
        )

    def _widest_margin(self, history: History) -> float:
        return float(history.margin(history.estimate, history.pace).max())

    def shapes(self, params: Parameters) -> Shapes:
        return [self.history.shape] if self.history and self.smoothing else []

    def save(self, params: Parameters) -> dict[str, Any]:
        history = self.history and save_history(self.history, params)
        own = {"warned": sorted(self.warned), "history": history}
        return super().save(params) | self.settings._asdict() | own

    def differences(self, saved: dict[str, Any]) -> list[str]:
        if found := super().differences(saved):
            return found
        # A resumed run may choose its route and its confidence anew.
        ours = {key: getattr(self.settings, key) for key in ("smoothing", "refresh", "rows")}
        theirs = {key: saved[key] for key in ours}
        if "auto" in (pair := (ours["smoothing"], theirs["smoothing"])) and all(pair):
            del ours["smoothing"]
        if self.history and saved["history"] and not self.settings.rows:
            ours["shape"], theirs["shape"] = self.history.shape, tuple(saved["history"]["shape"])
        return [
            f"{self.name!r} has {key} {ours[key]} here and {theirs[key]} there"
            for key in ours
            if ours[key] != theirs[key]
        ]

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        super().load(saved, params)
        self.discard()
        self.warned = set(saved["warned"])
        history = saved["history"]
        self.history = history and load_history(history | {"smoothing": self.smoothing}, params)
