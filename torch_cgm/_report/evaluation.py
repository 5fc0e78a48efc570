"""Reports from held-out batches, and from training's own measurements."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from .._arrays import moved
from .._constraints.differentiated import RowConstraint
from .._constraints.indexed import checked_index
from .._constraints.registry import Registry
from .._errors import ArgumentError, CGMError, ConstraintError
from .._rows.identity import FEW_ROWS
from .._rows.samples import Given, Observation
from .._sets.constraint import SetConstraint
from .._settings import check_number
from .._torch import fsdp
from .._torch.private import overridden
from ..rates import Rate
from . import stretch
from .intervals import Interval, Sums
from .pools import Pool, exactly
from .report import Finding, Measured, Report

Tolerance = float | Mapping[str, float] | None


class Evaluation(Report):
    """A report that is filled while `evaluating()` lasts."""

    def __init__(self, registry: Registry, confidence: float) -> None:
        super().__init__(confidence)
        self._registry: Registry | None = registry
        self._pools: dict[str, Pool] = {}
        self._visits: dict[str, list[tuple[ndarray, ndarray]]] = {}
        """For rows by index, each batch's ids and values."""
        self._last_outcomes: dict[str, torch.Tensor] = {}

    def measure(self) -> None:
        """Call every closure once. For those that draw a batch, call this as often as needed."""
        if self._registry is None:
            raise CGMError("measure() works only inside its evaluating() block.")
        self._call(self._registry.rows)

    def _call(self, constraints: list[RowConstraint]) -> None:
        assert self._registry is not None
        params = self._registry.parameters()
        with fsdp.no_copies_left(params.index_of if params.ranks.several else None):
            for constraint in constraints:
                if constraint.fn is not None:
                    # It may need autograd itself, as a bound on a slope does.
                    with torch.inference_mode(False), torch.enable_grad():
                        given = Given.of(constraint.fn())
                    self._listen(constraint, given)

    def _listen(self, constraint: RowConstraint, given: Given) -> None:
        assert self._registry is not None
        name, rate = constraint.name, given.measurement
        if isinstance(rate, Rate) and not constraint.settings.rows:
            # A closure on a fixed batch would count the same examples again.
            last, self._last_outcomes[name] = self._last_outcomes.get(name), rate.surrogate.detach()
            if constraint.fn is None or last is None or not torch.equal(last, rate.surrogate):
                self._add(name, Pool.of_rate(rate))
            return
        if given.surrogate is None and not isinstance(given.values, torch.Tensor):
            given = given._replace(values=torch.from_numpy(np.array(given.values, dtype=float)))
        if given.ids is not None and not constraint.settings.rows:
            constraint.observation(given, self._registry.parameters())  # It says what is wrong.
        shape, values, _, weights = Observation.of(name, given)
        x = moved(values, None).astype(float)
        w = np.ones(len(x)) if weights is None else moved(weights.detach(), None).astype(float)
        if not ((w >= 0) & (w < np.inf)).all():
            raise ConstraintError(f"Constraint {name!r} needs finite, non-negative weights.")
        if count := constraint.settings.rows:
            ids = checked_index(name, given.ids, shape, count).cpu().numpy()
            self._visits.setdefault(name, []).append((ids[w > 0], x[w > 0]))
            return
        is_plain = given.surrogate is None and weights is None
        self._add(name, Pool(shape, Sums.of(x[None], w[None]), 1, not is_plain))

    def _add(self, name: str, pool: Pool) -> None:
        assert self._registry is not None
        constraint, last = self._registry.states[name], self._pools.get(name)
        if last and last.shape != pool.shape and _holds_each(constraint, pool):
            last, pool = _widened(last, pool), _widened(pool, last)
        self._pools[name] = last.plus(pool, name) if last else pool

    def _finish(self, tolerance: Tolerance) -> None:
        assert (registry := self._registry) is not None
        params = registry.parameters()
        devices = [] if params.device.type != "cuda" else [params.device]
        # Training must go on as if these had not drawn their batches.
        with torch.random.fork_rng(devices):
            self._call([each for each in registry.rows if each.name not in self._pools])
            # A second call shows whether a closure is exact, where training has not.
            once = (
                each for each in registry.rows if each.fn and self._pools[each.name].batches < 2
            )
            self._call([each for each in once if _is_exact(each, self._pools[each.name]) is None])
        own = self._pools, self._visits
        self._pools, self._visits, self._last_outcomes = {}, {}, {}
        for pools, visits in params.ranks.gathered(own):
            for name in pools.keys() & registry.states.keys():
                self._add(name, pools[name])
            for name, batches in visits.items():
                self._visits.setdefault(name, []).extend(batches)
        for constraint in registry.rows:
            if count := constraint.settings.rows:
                self._pools[constraint.name] = _by_index(
                    self._visits.get(constraint.name, []), count
                )
        self._findings = _findings(registry, self._pools, self.confidence, tolerance, is_now=True)
        self._pools, self._visits = {}, {}


@contextmanager
def evaluating(registry: Registry, confidence: float, tolerance: Tolerance) -> Iterator[Evaluation]:
    if registry.listener:
        raise CGMError("evaluating() cannot run inside another, or inside a step's closure.")
    report = Evaluation(registry, _checked(registry, confidence, tolerance))
    try:
        with overridden(registry, listener=report._listen):
            yield report
            report._finish(tolerance)
    finally:
        report._registry = None


def of_training(registry: Registry, confidence: float, tolerance: Tolerance) -> Report:
    report = Report(_checked(registry, confidence, tolerance))
    pools = {each.name: pool for each in registry.rows if (pool := stretch.pool_of(each))}
    report._findings = _findings(registry, pools, report.confidence, tolerance, is_now=False)
    return report


def _checked(registry: Registry, confidence: float, tolerance: Tolerance) -> float:
    for name, own in tolerance.items() if isinstance(tolerance, Mapping) else [(None, tolerance)]:
        if name is not None and name not in registry.states:
            raise ArgumentError(
                f"tolerance names {name!r}, which is no constraint of this optimizer."
            )
        if own is not None:
            check_number("tolerance", own, "[0, inf)")
    return check_number("confidence", confidence, "[0.5, 1)")


def _findings(
    registry: Registry,
    pools: dict[str, Pool],
    confidence: float,
    tolerance: Tolerance,
    is_now: bool,
) -> dict[str, Finding]:
    """`is_now` says that the pools are from an evaluation, and not from training."""
    exact = {each.name: _is_exact(each, pools.get(each.name)) for each in registry.rows}
    if not is_now:
        exact = {name: not pool.suggests_samples for name, pool in pools.items()}
    # Bonferroni's correction, so that the confidence holds for all rows together.
    sampled = sum(math.prod(pool.shape) for name, pool in pools.items() if not exact[name])
    risk, found = (1 - confidence) / max(sampled, 1), {}
    for name, state in registry.states.items():
        if isinstance(state, RowConstraint):
            measured = _of_rows(state, pools.get(name), bool(exact.get(name)), risk)
        else:
            assert isinstance(state, SetConstraint)
            measured = _of_set(state, registry)
        own = tolerance.get(name) if isinstance(tolerance, Mapping) else tolerance
        found[name] = Finding.of(measured, own)
    return found


def _holds_each(constraint: Any, pool: Pool) -> bool:
    """Whether training holds each measurement inside the bounds, and not their mean."""
    settings, rows = constraint.settings, constraint.rows
    if pool.kind != "batches" or (rows.smoothing if rows else settings.memory):
        return bool(settings.rows)
    is_batch = bool(rows) and max([0, *pool.shape, *rows.shape]) > FEW_ROWS
    return (
        bool(settings.rows) or settings.smoothing == 0 or (is_batch and not pool.suggests_samples)
    )


def _is_exact(constraint: RowConstraint, pool: Pool | None) -> bool | None:
    """None if that is not known."""
    if pool is None or _holds_each(constraint, pool):
        return pool is not None
    rows, sums = constraint.rows, pool.sums
    if pool.suggests_samples or (rows.smoothing if rows else constraint.settings.memory):
        return False
    if (sums.highest > sums.lowest).any():
        return False
    evidence = constraint.detector.evidence
    if constraint.fn is None:
        return (evidence.passes > 0 and evidence.misses < 1) or pool.is_constant()
    return True if pool.batches > 1 or (evidence.passes > 0 and evidence.misses < 1) else None


def _of_rows(constraint: RowConstraint, pool: Pool | None, is_exact: bool, risk: float) -> Measured:
    shown, price, names = (
        constraint.shown(),
        stretch.price_of(constraint),
        constraint.settings.row_names,
    )
    bounds = constraint.bounds.checked([pool.shape] if pool else [])
    shape = pool.shape if pool else shown[0] if shown else torch.broadcast_tensors(*bounds)[0].shape
    lower, upper = (each.expand(shape).flatten().numpy() for each in bounds)
    interval: Interval = exactly(np.full(len(lower), np.nan))
    if pool:
        constraint.check_names(shape)
        interval = pool.worst(lower, upper) if is_exact else pool.sampled(risk)
    price = price if price.size == len(lower) else np.array(np.nan)
    names = names if names and len(names) == len(lower) else None
    return Measured(tuple(shape), interval, lower, upper, price, is_exact, names)


def _of_set(constraint: SetConstraint, registry: Registry) -> Measured:
    """One row, its worst violation, since a set has as many as it has weights."""
    params, summary = registry.parameters(), constraint.summary(registry.parameters())
    worst = exactly(np.array([constraint.violation_now(params)]))
    price = np.array(summary.multiplier if summary else np.nan)
    return Measured((), worst, np.array(-np.inf), np.array(0.0), price, True)


def _widened(pool: Pool, other: Pool) -> Pool:
    """Flat, and as long as the longer of the two. An epoch's last batch may be short."""
    count = max(len(pool.sums.w), len(other.sums.w))
    blank = Sums.of(*np.zeros((2, 1, count - len(pool.sums.w))))
    sums = Sums(*map(np.append, pool.sums, blank))
    return Pool((count,), sums, pool.batches, pool.suggests_samples)


def _by_index(visits: list[tuple[ndarray, ndarray]], count: int) -> Pool:
    """As in training, repeated ids are averaged."""
    ids, values = map(np.concatenate, zip((np.zeros(0, int), np.zeros(0)), *visits))
    seen = np.bincount(ids, minlength=count)
    means = np.bincount(ids, values, count) / np.maximum(seen, 1)
    return Pool((count,), Sums.of(means[None], 1.0 * (seen > 0)[None]))
