"""Follows a differentiated constraint: samples come in, a reading goes to the step."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy import ndarray

from .._errors import CGMWarning, ConstraintError, NonFiniteError
from .._parameters import Parameters
from .differentiator import Differentiator
from .estimate import Estimate
from .gradients import Gradients
from .history import History
from .measurement import Pending, Pool, Pull, Reading
from .samples import Sample

if TYPE_CHECKING:
    from .registry import Registry

Limits = Callable[[tuple[int, ...]], tuple[ndarray, ndarray]]

# Gradients go stale faster than values, which are moved along. Where momentum allows, and for
# rows that `refresh` renews only now and then, their memory is cut to this.
_SHORT_MEMORY = 0.8
# From this size a new unsmoothed observation overwrites the last one instead of lying beside it.
_OVERWRITE_BYTES = 2**20


class Trial(NamedTuple):
    """Samples at a trial point. With no multipliers they are ignored."""

    multipliers: ndarray | None
    pool: Pool | None = None
    pull: Pull | None = None


class Tracker:
    def __init__(
        self,
        registry: Registry,
        name: str,
        limits: Limits,
        observed: bool,
        smoothing: float,
        refresh: int,
    ) -> None:
        self.name, self.smoothing, self.refresh = name, smoothing, refresh
        self._registry, self._limits, self._observed = registry, limits, observed
        self.differentiator = Differentiator(name)
        self.history: History | None = None
        self.warned: set[str] = set()
        self.discard()

    def discard(self) -> None:
        """Forget all that belongs to the step in hand."""
        self.pending: Pending | None = None
        self.poison: NonFiniteError | None = None
        self.trial: Trial | None = None
        self.forced: ndarray | None = None
        """Rows to treat as active whatever the rule says."""

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            warnings.warn(message, CGMWarning, stacklevel=2)
            self.warned.add(topic)

    def take(self, sample: Sample, params: Parameters) -> None:
        """Add a sample, and differentiate the rows that matter while its graph exists."""
        if self.trial is not None and self.trial.multipliers is None:
            return
        self._check(sample)
        if self.trial is not None:
            self.trial = self._extended(self.trial, sample, params)
            return
        history, earlier = self._history_for(sample.shape), self.pending
        pool = Pool.of(sample, earlier and earlier.pool)
        estimate = history.estimate.measured(*pool[:3], self.smoothing, history.pace)
        wanted = self._active(estimate, sample.shape)
        if self._observed and (history.irregular or earlier):
            # Other observations, or steps with none, may need a row that looks inactive now.
            wanted |= estimate.within_scatter(*self._limits(sample.shape))
        if earlier and earlier.gradients:
            wanted[earlier.gradients.rows] = True
        pending = Pending(sample.shape, pool, estimate, wanted, *(earlier[4:] if earlier else ()))
        self.pending = self._differentiated(pending, history, sample, params)

    def _differentiated(
        self, pending: Pending, history: History, sample: Sample, params: Parameters
    ) -> Pending:
        partial, pull, renewed = pending.gradients, pending.pull, pending.renewed
        fresh = pending.wanted & (sample.weight > 0)
        stored, current = history.stored_rows()
        weights = None
        if self.refresh > 1:
            reused = fresh & current
            if pending.pool.samples == 1:
                renewed = history.due(reused, self.refresh)
            fresh &= ~reused | (np.arange(len(fresh)) == renewed)
            weights = reused * pending.estimate.multiplier
            weights = weights if weights.any() else None
        renews = fresh.any()
        unchecked = not self.differentiator.checked and sample.weight.any()
        if not renews and weights is None and not unchecked:
            return pending

        previous = [history.gradients, partial, pull and pull.product]
        scaled = self._registry.uses_scaler
        graph, support = self.differentiator.trace(sample, params, previous, scaled)
        gradients = partial
        if renews:
            held = fresh | (pending.wanted & stored)
            if partial:
                held[partial.rows] = True
            self._give_up_superseded_gradients(held, fresh)
            free = self._registry.free_bytes(self)
            gradients = self.differentiator.rows(graph, support, sample, held, fresh, free)
            if partial:
                gradients = gradients.absorb(partial, partial.mass, params)
        if weights is not None:
            pull = self.differentiator.pull(graph, support, sample, weights).joined(pull, params)
        return Pending(*pending[:4], renewed, gradients, pull)

    def _extended(self, trial: Trial, sample: Sample, params: Parameters) -> Trial:
        pull = trial.pull
        if trial.multipliers is not None and trial.multipliers.any():
            previous = [pull and pull.product]
            graph, support = self.differentiator.trace(sample, params, previous, False)
            weights = np.where(sample.weight > 0, trial.multipliers, 0.0)
            pull = self.differentiator.pull(graph, support, sample, weights).joined(pull, params)
        return Trial(trial.multipliers, Pool.of(sample, trial.pool), pull)

    def _give_up_superseded_gradients(self, held: ndarray, fresh: ndarray) -> None:
        if self.smoothing or self.refresh > 1 or not self.history or not self.history.gradients:
            return
        old = self.history.gradients.matrix
        if old.nbytes >= _OVERWRITE_BYTES and np.array_equal(held, fresh):
            self.differentiator.spare = old
            self.history = self.history._replace(gradients=None)

    def read(self, params: Parameters, momentum: float) -> Reading | None:
        """Use up the pending samples. With none, carry on from the last measurement."""
        pending, self.pending = self.pending, None
        if self.poison is not None:
            raise self.poison
        if pending is None:
            if self.history is None:
                return None
            return self._reading(self.history.shape, self.history.estimate, self.history.gradients)

        history = self._history_for(pending.shape)
        gradients, stored = pending.gradients, history.gradients
        if gradients is None:
            gradients = stored and stored.only(pending.wanted)
        else:
            params.ranks.average_gradients_(gradients.matrix)
            if stored:
                mass = self._faded(history.estimate.age, stored, gradients, momentum)
                gradients = gradients.absorb(stored, mass, params)
        correction = None
        if pending.pull and gradients:
            correction = pending.pull.correction(gradients, params)
        reading = self._reading(pending.shape, pending.estimate, gradients)
        return Reading(*reading[:6], correction, pending.pool.samples, pending.renewed)

    def _reading(
        self, shape: tuple[int, ...], estimate: Estimate, gradients: Gradients | None
    ) -> Reading:
        active = self._active(estimate, shape)
        return Reading(shape, estimate, *self._limits(shape), active, gradients)

    def _faded(self, age: ndarray, stored: Gradients, fresh: Gradients, momentum: float) -> ndarray:
        """The weight left to each stored row beside its new measurement, if it has one.

        A force that lags more than the field it balances lets the row drift far outside its bound,
        so gradients remember no longer than the base rule's momentum does.
        """
        renewed = np.zeros(len(age), dtype=bool)
        renewed[fresh.rows] = fresh.mass > 0
        if self.refresh > 1:
            memory = np.minimum(self.smoothing**age, _SHORT_MEMORY)
        else:
            memory = min(self.smoothing, max(momentum, _SHORT_MEMORY)) ** age
        return stored.mass * np.where(renewed, memory, 1.0)[stored.rows]

    def commit(
        self, reading: Reading, multiplier: ndarray, change: ndarray, pace: float, eps: float
    ) -> str | None:
        """Record a step that moved the rows by J·Δ = `change`. Returns the watchdog's complaint."""
        history, estimate = self._history_for(reading.shape), reading.estimate
        report = reading.report()
        watchdog, complaint = history.watchdog.watch(history.steps, estimate, report.excess, eps)

        kept = reading.gradients
        if not (self._observed or self.smoothing or self.refresh > 1):
            kept = None
        retired = history.gradients if kept else reading.gradients or history.gradients
        if retired and retired is not kept:
            self.differentiator.spare = retired.matrix
        self.differentiator.held_bytes = kept.matrix.nbytes if kept else 0
        renewal = history.renewal if reading.renewed is None else (reading.renewed, history.steps)
        self.history = History(
            shape=reading.shape,
            estimate=estimate.stepped(change + estimate.creep(self.smoothing, pace), multiplier),
            gradients=kept,
            report=report,
            watchdog=watchdog,
            steps=history.steps + 1,
            pace=pace,
            irregular=reading.samples != 1,
            renewal=renewal,
        )
        return complaint

    def expire_rows(self) -> None:
        """With `refresh`, have the next measurement replace every stored row."""
        if self.refresh > 1 and self.history and (rows := self.history.gradients):
            expired = rows._replace(mass=np.zeros_like(rows.mass))
            self.history = self.history._replace(gradients=expired)

    def _active(self, estimate: Estimate, shape: tuple[int, ...]) -> ndarray:
        rule = self._registry.options.active_set
        active = estimate.active(rule, *self._limits(shape), self.smoothing)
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
