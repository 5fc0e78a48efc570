"""Constraints that autograd differentiates: closures, and values the loop observes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._errors import CGMWarning, ConstraintError, NonFiniteError
from .._parameters import Parameters
from .._qp.dense import excess
from .differentiator import Differentiator
from .estimate import Estimate
from .gradients import Gradients
from .handle import Constraint, Summary
from .history import History
from .measurement import Pending, Pool, Pull, Reading, Report, as_tensor
from .samples import Sample, check_offer, read_offers

if TYPE_CHECKING:
    from .registry import Registry

# A stored row is renewed too rarely to bear a long memory.
_LONGEST_REFRESH_MEMORY = 0.8
# From this size a new unsmoothed observation overwrites the last one instead of lying beside it.
_OVERWRITE_BYTES = 2**22


class Trial(NamedTuple):
    """Samples at a trial point. With no multipliers they are ignored."""

    multipliers: ndarray | None
    pool: Pool | None = None
    pull: Pull | None = None


class FunctionConstraint(Constraint):
    def __init__(
        self,
        registry: Registry,
        name: str,
        fn: Callable[[], Tensor] | None,
        smoothing: float,
        refresh: int,
    ) -> None:
        super().__init__(registry, name)
        self.kind = "observed" if fn is None else "closure"
        self._fn, self._smoothing, self._refresh = fn, smoothing, refresh
        self._history: History | None = None
        self._pending: Pending | None = None
        self._poison: NonFiniteError | None = None
        self._trial: Trial | None = None
        self._forced: ndarray | None = None
        self._warned: set[str] = set()
        self._differentiator = Differentiator(name)
        self._limits_cache: tuple[object, ndarray, ndarray] | None = None

    @property
    def value(self) -> Tensor | None:
        return self._history and self._show(self._history.report.value)

    @property
    def violation(self) -> Tensor | None:
        return self._history and self._show(np.abs(self._history.report.excess))

    @property
    def multiplier(self) -> Tensor | None:
        return self._history and self._show(self._history.estimate.multiplier)

    # Its control flow depends on its data, so torch.compile must not trace it.
    @torch._disable_dynamo
    def observe(
        self,
        values: Tensor | float,
        surrogate: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        weight: Tensor | float | None = None,
    ) -> None:
        if self._fn is not None:
            super().observe(values)
        if self._registry.constraints.get(self.name) is not self:
            raise ConstraintError(f"Constraint {self.name!r} was removed. Add it again to use it.")
        self._registry.forget_skipped_step()
        params = self._registry.parameters()
        with params.ranks.together(f"observing constraint {self.name!r}") as facts:
            offer = check_offer(self.name, values, surrogate, mask, weight)
            facts += self._facts(offer.shape, params)
        try:
            with torch.no_grad():
                self._take(read_offers([offer], params.ranks)[0], params)
        except NonFiniteError as error:
            # The step raises it, unless GradScaler skips that step for the same overflow.
            self._poison = error.with_traceback(None)

    def _take(self, sample: Sample, params: Parameters) -> None:
        """Add a sample, and differentiate the rows that matter while its graph exists."""
        if self._trial is not None and self._trial.multipliers is None:
            return
        self._check(sample)
        if self._trial is not None:
            return self._take_trial(self._trial, sample, params)
        history, earlier = self._history_for(sample.shape), self._pending
        pool = Pool.of(sample, earlier and earlier.pool)
        estimate = history.estimate.measured(pool.mean, pool.weight, pool.spread, self._smoothing)
        wanted = self._active(estimate, sample.shape)
        if self._fn is None and (history.irregular or earlier):
            # Other observations, or steps with none, may need a row that looks inactive now.
            wanted = wanted | estimate.within_scatter(*self._limits(sample.shape))
        partial = earlier and earlier.gradients
        if partial:
            wanted[partial.rows] = True

        seen = sample.weight > 0
        stored = history.stored_rows()
        fresh, renewed, weights = wanted & seen, None, None
        if self._refresh > 1:
            renewed = earlier.renewed if earlier else history.due(fresh & stored, self._refresh)
            weights = np.where(fresh & stored, estimate.multiplier, 0.0)
            fresh &= ~stored | (np.arange(len(fresh)) == renewed)
        pulls = weights is not None and weights.any()

        gradients, pull = partial, earlier and earlier.pull
        if fresh.any() or pulls or (seen.any() and not self._differentiator.checked):
            previous = [history.gradients, partial, pull and pull.product]
            scaled = self._registry.uses_scaler
            graph, support = self._differentiator.trace(sample, params, previous, scaled)
            if fresh.any():
                held = fresh | (wanted & stored)
                if partial:
                    held[partial.rows] = True
                self._give_up_gradients_if_superseded(held, fresh)
                free = self._registry.free_bytes(self)
                gradients = self._differentiator.rows(graph, support, sample, held, fresh, free)
                if partial:
                    gradients = gradients.absorb(partial, partial.mass, params)
            if pulls and weights is not None:
                pull = self._differentiator.pull(graph, support, sample, weights).joined(
                    pull, params
                )
        self._pending = Pending(sample.shape, pool, estimate, wanted, renewed, gradients, pull)

    def _take_trial(self, trial: Trial, sample: Sample, params: Parameters) -> None:
        pull = trial.pull
        if trial.multipliers is not None and trial.multipliers.any():
            previous = [pull and pull.product]
            graph, support = self._differentiator.trace(sample, params, previous, False)
            weights = np.where(sample.weight > 0, trial.multipliers, 0.0)
            pull = self._differentiator.pull(graph, support, sample, weights).joined(pull, params)
        self._trial = trial._replace(pool=Pool.of(sample, trial.pool), pull=pull)

    def _give_up_gradients_if_superseded(self, held: ndarray, fresh: ndarray) -> None:
        old = self._history and self._history.gradients
        if not (self._history and old) or self._smoothing or (held & ~fresh).any():
            return
        if old.matrix.nbytes >= _OVERWRITE_BYTES and self._refresh == 1:
            self._differentiator.spare = old.matrix
            self._history = self._history._replace(gradients=None)

    def _read(self, params: Parameters) -> Reading | None:
        """Use up the pending samples. With none, carry on from the last measurement."""
        pending, self._pending = self._pending, None
        if self._poison is not None:
            raise self._poison
        if pending is None:
            if self._history is None:
                return None
            shape, estimate = self._history.shape, self._history.estimate
            active = self._active(estimate, shape)
            return Reading(shape, estimate, *self._limits(shape), active, self._history.gradients)

        history = self._history_for(pending.shape)
        gradients, stored = pending.gradients, history.gradients
        if gradients is None:
            gradients = stored and stored.only(pending.wanted)
        else:
            params.ranks.average_gradients_(gradients.matrix)
            if stored:
                gradients = gradients.absorb(stored, self._aged(history, stored, gradients), params)
        correction = (
            pending.pull.correction(gradients, params) if pending.pull and gradients else None
        )
        return Reading(
            pending.shape,
            pending.estimate,
            *self._limits(pending.shape),
            self._active(pending.estimate, pending.shape),
            gradients,
            correction,
            pending.pool.samples,
            pending.renewed,
        )

    def _aged(self, history: History, stored: Gradients, fresh: Gradients) -> ndarray:
        """The weight left to each stored row beside its new measurement, if it has one."""
        renewed = np.zeros(len(history.estimate.age), dtype=bool)
        renewed[fresh.rows] = fresh.mass > 0
        memory = self._smoothing ** history.estimate.age[stored.rows]
        if self._refresh > 1:
            memory = np.minimum(memory, _LONGEST_REFRESH_MEMORY)
        return stored.mass * np.where(renewed[stored.rows], memory, 1.0)

    def _commit(self, reading: Reading, multiplier: ndarray, change: ndarray, eps: float) -> None:
        history, estimate = self._history_for(reading.shape), reading.estimate
        missed = np.where(
            estimate.mass > 0, excess(estimate.value, reading.lower, reading.upper), 0
        )
        slack = np.abs(np.where(multiplier > 0, reading.upper, reading.lower) - estimate.value)
        watchdog, complaint = history.watchdog.watch(history.steps, estimate, missed, 100 * eps)

        kept = reading.gradients
        if self._fn is not None and not self._smoothing and self._refresh == 1:
            kept = None
        retired = history.gradients if kept else reading.gradients or history.gradients
        if retired and retired is not kept:
            self._differentiator.spare = retired.matrix
        self._differentiator.held_bytes = kept.matrix.nbytes if kept else 0
        self._history = History(
            shape=reading.shape,
            estimate=estimate.stepped(change, multiplier),
            gradients=kept,
            report=Report(estimate.value, missed, slack),
            watchdog=watchdog,
            steps=history.steps + 1,
            irregular=reading.samples != 1,
            renewal=history.renewal
            if reading.renewed is None
            else (reading.renewed, history.steps),
        )
        if complaint:
            self._warn_once("unmet", f"Constraint {self.name!r} {complaint}.")

    def _discard(self) -> None:
        self._pending = self._poison = self._trial = self._forced = None

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            warnings.warn(message, CGMWarning, stacklevel=2)
            self._warned.add(topic)

    def _active(self, estimate: Estimate, shape: tuple[int, ...]) -> ndarray:
        rule = self._registry.options.active_set
        active = estimate.active(rule, *self._limits(shape), self._smoothing)
        return active if self._forced is None else active | self._forced

    def _check(self, sample: Sample) -> None:
        if not np.isfinite(sample.values).all():
            row = np.flatnonzero(~np.isfinite(sample.values))[0]
            raise NonFiniteError(
                f"Constraint {self.name!r} has the non-finite value {sample.values[row]} in row "
                f"{row}. Guard its logs, roots and divisions against NaN and infinity, or pass "
                "mask= for rows that a batch cannot measure."
            )
        if not ((sample.weight >= 0) & (sample.weight < np.inf)).all():
            raise ConstraintError(f"Constraint {self.name!r} needs finite, non-negative weights.")
        if self._pending is not None:
            expected = self._pending.shape
        elif self._history is not None:
            expected = self._history.shape
        else:
            return
        if sample.shape == expected:
            return
        change = f"Constraint {self.name!r} changed shape from {expected} to {sample.shape}"
        if self._pending or self._trial or self._smoothing or self._refresh > 1:
            raise ConstraintError(
                f"{change}, so its rows cannot be averaged. Keep one shape, and pass mask= for "
                "rows that a batch cannot measure."
            )
        if not self._differentiator.checked:
            self._warn_once("shape", f"{change} since the checkpoint, so its rows start anew.")

    def _history_for(self, shape: tuple[int, ...]) -> History:
        if self._history is not None and self._history.shape == shape:
            return self._history
        return History.new(shape)

    def _limits(self, shape: tuple[int, ...]) -> tuple[ndarray, ndarray]:
        key = shape, self._bounds_version()
        if self._limits_cache is None or self._limits_cache[0] != key:
            bounds = self._check_bounds(self._lower, self._upper, [shape])
            lower, upper = (bound.expand(shape).numpy().flatten() for bound in bounds)
            self._limits_cache = key, lower, upper
        return self._limits_cache[1:]

    def _facts(self, shape: tuple[int, ...], params: Parameters) -> list[object]:
        """What must be equal on all ranks for them to choose the same rows."""
        limits = np.stack(self._limits(shape)) if params.ranks.size > 1 else np.zeros(0)
        return [self.name, shape, hash(tuple(limits.flat)), self._smoothing, self._refresh]

    def _show(self, array: ndarray) -> Tensor:
        assert self._history is not None
        return as_tensor(array, self._history.shape, self._registry.parameters())

    def _shapes(self) -> list[tuple[int, ...]]:
        return [self._history.shape] if self._history and self._smoothing else []

    def _summary(self) -> Summary | None:
        if self._history is None:
            return None
        if not math.prod(self._history.shape):
            return Summary(0.0, 0.0, 0.0)
        report, multiplier = self._history.report, self._history.estimate.multiplier
        size = np.abs(multiplier)
        return Summary(
            float(np.abs(report.excess).max()),
            float(multiplier[size.argmax()]),
            float(np.fmin(size, report.slack).max()),
        )

    def _save(self) -> dict[str, Any]:
        params = self._registry.parameters()
        return super()._save() | {
            "smoothing": self._smoothing,
            "refresh": self._refresh,
            "warned": sorted(self._warned),
            "history": self._history and self._history.save(params),
        }

    def _differences(self, saved: dict[str, Any]) -> list[str]:
        if found := super()._differences(saved):
            return found
        ours: dict[str, Any] = {"smoothing": self._smoothing, "refresh": self._refresh}
        theirs = {key: saved[key] for key in ours}
        if self._history and saved["history"]:
            ours["shape"], theirs["shape"] = self._history.shape, tuple(saved["history"]["shape"])
        return [
            f"{self.name!r} has {key} {ours[key]} here and {theirs[key]} there"
            for key in ours
            if ours[key] != theirs[key]
        ]

    def _load(self, saved: dict[str, Any]) -> None:
        super()._load(saved)
        self._discard()
        self._warned = set(saved["warned"])
        params = self._registry.parameters()
        self._history = saved["history"] and History.load(saved["history"], params)
