"""A constraint that autograd differentiates: samples come in, and a linearisation goes out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._autodiff.gradients import Gradients
from .._core import constants
from .._core.errors import CGMWarning, ConstraintError, NonFiniteError
from .._core.options import Options
from .._core.parameters import Parameters, Workspace
from .._qp.dense import excess
from .bounds import Shapes
from .complaints import judge
from .cut import Cut
from .differentiator import Differentiator
from .estimate import Estimate
from .history import History, Report
from .samples import Sample, SampleMean
from .state import ConstraintState, Reading, Summary

# From this size a new unsmoothed observation overwrites the last one instead of lying beside it.
_OVERWRITE_BYTES = 2**20


class Context(NamedTuple):
    """What a measurement needs to know of the optimizer."""

    params: Parameters
    options: Options
    uses_scaler: bool
    free_bytes: float


class Pending(NamedTuple):
    """Samples that no step has used yet. Gradients are still this rank's own."""

    shape: tuple[int, ...]
    samples: SampleMean
    estimate: Estimate
    wanted: ndarray
    """Rows whose gradients are worth keeping."""
    gradients: Gradients | None = None
    renewed: int | None = None
    """With `refresh`, the stored row whose turn it was."""
    force: Gradients | None = None
    """With `refresh`, Jᵀλ̄ of the rows that were measured but not differentiated."""
    in_force: ndarray | None = None
    """Those rows."""


class Trial(NamedTuple):
    """Samples at a trial point, and Jᵀλ there. With no multipliers they are ignored."""

    multipliers: ndarray | None
    samples: SampleMean | None = None
    force: Gradients | None = None


class RowModel(NamedTuple):
    """A constraint's values and gradients, ready for a step."""

    history: History
    """With the new measurements in it."""
    lower: ndarray
    upper: ndarray
    active: ndarray
    complaint: str | None


class RowState(ConstraintState):
    def __init__(
        self, name: str, fn: Callable[[], Tensor] | None, smoothing: float, refresh: int
    ) -> None:
        super().__init__(name)
        self.kind = "observed" if fn is None else "closure"
        self.fn, self.smoothing, self.refresh = fn, smoothing, refresh
        self.differentiator = Differentiator(name)
        self.history: History | None = None
        self.warned: set[str] = set()
        self._limits: tuple[object, ndarray, ndarray] | None = None
        self.discard()

    def discard(self) -> None:
        """Forget all that belongs to the step in hand."""
        self.pending: Pending | None = None
        self.deferred_error: NonFiniteError | None = None
        self.trial: Trial | None = None
        self.forced: ndarray | None = None
        """Rows to treat as active whatever the rule says."""

    def limits(self, shape: tuple[int, ...]) -> tuple[ndarray, ndarray]:
        """Each row's lower and upper bound."""
        key = shape, self.bounds.version()
        if self._limits is None or self._limits[0] != key:
            lower, upper = (b.expand(shape).numpy().flatten() for b in self.bounds.checked([shape]))
            self._limits = key, lower, upper
        return self._limits[1], self._limits[2]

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
        history, earlier = self._history_for(sample.shape), self.pending
        samples = SampleMean.of(sample, earlier.samples if earlier else None)
        learning = history.multipliers.binding & context.options.learns
        estimate = history.estimate.measured(samples, self.smoothing, history.pace, learning)
        wanted = self._active(history, estimate, context.options)
        if self.fn is None and (history.irregular or earlier):
            # Other observations, or steps with none, may need a row that looks inactive now.
            wanted |= estimate.within_scatter(*self.limits(sample.shape))
        pending = Pending(sample.shape, samples, estimate, wanted)
        if earlier:
            wanted[earlier.gradients.rows if earlier.gradients else []] = True
            pending = earlier._replace(samples=samples, estimate=estimate, wanted=wanted)
        self.pending = self._differentiated(pending, history, sample, context)

    def _differentiated(
        self, pending: Pending, history: History, sample: Sample, context: Context
    ) -> Pending:
        partial, params = pending.gradients, context.params
        fresh, stored = pending.wanted & (sample.weight > 0), history.stored_rows()
        weights = None
        if self.refresh > 1:
            reused = fresh & stored
            if pending.samples.samples == 1:
                pending = pending._replace(renewed=history.due(reused, self.refresh))
            fresh &= ~reused | (np.arange(len(fresh)) == pending.renewed)
            weights = reused * history.multipliers.held
        needs_force = weights is not None and weights.any()
        unchecked = not self.differentiator.checked and sample.weight.any()
        if not (fresh.any() or needs_force or unchecked):
            return pending

        previous = [history.gradients, partial, pending.force]
        graph, support = self.differentiator.trace(sample, params, previous, context.uses_scaler)
        if fresh.any():
            kept = fresh | (pending.wanted & stored)
            if partial:
                kept[partial.rows] = True
            self._give_up_superseded_gradients(kept, fresh)
            rows = self.differentiator.rows(graph, support, sample, kept, fresh, context.free_bytes)
            rows = rows.absorb(partial, partial.mass, params) if partial else rows
            pending = pending._replace(gradients=rows)
        if weights is not None and needs_force:
            force = self.differentiator.vjp(graph, support, sample, weights, pending.force)
            covered = reused if pending.in_force is None else reused | pending.in_force
            pending = pending._replace(force=force, in_force=covered)
        return pending

    def _extended(self, trial: Trial, sample: Sample, params: Parameters) -> Trial:
        force = trial.force
        if trial.multipliers is not None and trial.multipliers.any():
            graph, support = self.differentiator.trace(sample, params, [force], False)
            weights = np.where(sample.weight > 0, trial.multipliers, 0.0)
            force = self.differentiator.vjp(graph, support, sample, weights, force)
        return Trial(trial.multipliers, SampleMean.of(sample, trial.samples), force)

    def _give_up_superseded_gradients(self, kept: ndarray, fresh: ndarray) -> None:
        if self.smoothing or self.refresh > 1 or not self.history or not self.history.gradients:
            return
        old = self.history.gradients.matrix
        if old.nbytes >= _OVERWRITE_BYTES and np.array_equal(kept, fresh):
            self.differentiator.spare = old
            self.history = self.history._replace(gradients=None)

    def support(self) -> set[int]:
        """The parameters that the next linearisation touches."""
        if self.deferred_error is not None:
            raise self.deferred_error
        if self.pending is None:
            return set(
                self.history.gradients.support if self.history and self.history.gradients else ()
            )
        parts = [self.pending.gradients, self.pending.force]
        history = self._history_for(self.pending.shape)
        if (self.pending.wanted & history.stored_rows()).any():
            parts.append(history.gradients)
        return {index for part in parts if part for index in part.support}

    def linearise(
        self, params: Parameters, options: Options, work: Workspace | None
    ) -> RowModel | None:
        """Use up the pending samples, and add Jᵀλ̄ to the workspace's force.

        With no samples, carry on from the last measurement.
        """
        pending, self.pending = self.pending, None
        history = self._history_for(pending.shape) if pending else self.history
        if history is None:
            return None
        if pending:
            history = self._merged(history, pending, params, work)
        else:
            history = history._replace(irregular=True)
            if history.gradients and work:
                history.gradients.add_to_(work, history.multipliers.held)
        estimate, (lower, upper) = history.estimate, self.limits(history.shape)
        missed = np.where(estimate.mass > 0, excess(estimate.value, lower, upper), 0.0)
        report = Report(estimate.value, missed, np.abs(estimate.slack(lower, upper)))
        certain = estimate.beyond_noise(missed, self.smoothing)
        watchdog = history.watchdog.watch(history.steps, estimate.value, certain, lower, upper)
        history, complaint = judge(
            history._replace(report=report, watchdog=watchdog), lower, upper, options
        )
        history = history._replace(cut=_usable_cut(history, lower, upper))
        return RowModel(history, lower, upper, self._active(history, estimate, options), complaint)

    def _merged(
        self, history: History, pending: Pending, params: Parameters, work: Workspace | None
    ) -> History:
        """The force comes from each row's newest gradient: the base optimizer averages it."""
        fresh, stored = pending.gradients, history.gradients
        held = history.multipliers.held * pending.wanted
        if pending.force and work and pending.in_force is not None:
            params.ranks.average_gradients_(pending.force.matrix)
            pending.force.add_to_(work, np.ones(1))
            held = np.where(pending.in_force, 0.0, held)
        renewed = np.zeros(len(held), dtype=bool)
        if fresh and work:
            params.ranks.average_gradients_(fresh.matrix)
            renewed[fresh.rows] = fresh.mass > 0
            fresh.add_to_(work, held * renewed)
        if stored and work:
            stored.add_to_(work, held * ~renewed)

        # Gradients go stale faster than values, which are moved along.
        memory = min(self.smoothing, constants.GRADIENT_MEMORY)
        if fresh and stored:
            faded = np.where(renewed, memory**history.estimate.age, 1.0)[stored.rows]
            fresh = fresh.absorb(stored, stored.mass * faded, params)
        rows = fresh or (stored and stored.only(pending.wanted))
        if rows and pending.force:
            weights = history.multipliers.held * pending.in_force
            rows = rows.matching(pending.force, weights, 1 - memory, params)
        return history._replace(
            estimate=pending.estimate,
            gradients=rows,
            irregular=pending.samples.samples != 1,
            renewal=history.renewal
            if pending.renewed is None
            else (pending.renewed, history.steps),
        )

    def commit(self, history: History) -> None:
        """Keep what a step made of the linearisation's history."""
        kept = history.gradients if self.fn is None or self.smoothing or self.refresh > 1 else None
        last = self.history.gradients if self.history else None
        retired = last if kept else history.gradients or last
        if retired and retired is not kept:
            self.differentiator.spare = retired.matrix
        self.differentiator.stored_bytes = kept.matrix.nbytes if kept else 0
        self.history = history._replace(gradients=kept)

    def _active(self, history: History, estimate: Estimate, options: Options) -> ndarray:
        lower, upper = self.limits(history.shape)
        binding = history.multipliers.binding
        active = estimate.active(options.active_set, lower, upper, self.smoothing, binding)
        return active if self.forced is None else active | self.forced

    def _history_for(self, shape: tuple[int, ...]) -> History:
        if self.history is not None and self.history.shape == shape:
            return self.history
        return History.new(shape)

    def _check(self, sample: Sample) -> None:
        sample.check(self.name)
        last = self.pending or self.history
        if last is None or last.shape == sample.shape:
            return
        change = f"Constraint {self.name!r} changed shape from {last.shape} to {sample.shape}"
        if self.pending or self.trial or self.smoothing or self.refresh > 1:
            raise ConstraintError(
                f"{change}, so its rows cannot be averaged. Keep one shape, and pass mask= for "
                "rows that a batch cannot measure."
            )
        if not self.differentiator.checked:
            self.warn_once("shape", f"{change} since the checkpoint, so its rows start anew.")

    def reading(self, what: Reading, params: Parameters) -> Tensor | None:
        if self.history is None:
            return None
        report = self.history.report
        arrays = {"value": report.value, "multiplier": self.history.multipliers.solved}
        array = np.abs(report.excess) if what == "violation" else arrays[what]
        return torch.tensor(array, dtype=params.dtype, device=params.device).view(
            self.history.shape
        )

    def summary(self, params: Parameters) -> Summary | None:
        if self.history is None:
            return None
        if not math.prod(self.history.shape):
            return Summary(0.0, 0.0, 0.0)
        report, multiplier = self.history.report, self.history.multipliers.solved
        size = np.abs(multiplier)
        return Summary(
            float(np.abs(report.excess).max()),
            float(multiplier[size.argmax()]),
            float(np.fmin(size, report.slack).max()),
        )

    def shapes(self, params: Parameters) -> Shapes:
        return [self.history.shape] if self.history and self.smoothing else []

    def settings(self) -> dict[str, Any]:
        """The arguments of `add_constraint` that a checkpoint must agree with."""
        return {"smoothing": self.smoothing, "refresh": self.refresh}

    def save(self, params: Parameters) -> dict[str, Any]:
        history = self.history and self.history.save(params)
        own = {"warned": sorted(self.warned), "history": history}
        return super().save(params) | self.settings() | own

    def differences(self, saved: dict[str, Any]) -> list[str]:
        if found := super().differences(saved):
            return found
        ours = self.settings()
        theirs = {key: saved[key] for key in ours}
        if self.history and saved["history"]:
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
        self.history = saved["history"] and History.load(saved["history"], params)


def _usable_cut(history: History, lower: ndarray, upper: ndarray) -> Cut | None:
    """A cut needs new values of its rows, and the bounds that it was made for."""
    cut, rows = history.cut, history.gradients
    if not (cut and rows and rows.support == cut.gradient.support):
        return None
    bounds = np.where(cut.weights > 0, upper, lower)
    usable = (history.estimate.age == 0) & np.isfinite(bounds)
    rounding = 4 * torch.finfo(rows.matrix.dtype).eps * history.watchdog.peak.max()
    return (
        cut
        if usable[cut.weights != 0].all() and cut.holds(history.estimate.value, rounding)
        else None
    )
