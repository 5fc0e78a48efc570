"""A constraint that autograd differentiates, from each sample to the step's outcome."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _constants as constants
from .._arrays import Array, Place, count, moved, namespace, packed, place_of, some
from .._bounds import Shapes
from .._errors import ArgumentError, CGMWarning, ConstraintError
from .._parameters import Parameters, size_of
from .._rows.dense import DenseRows
from .._rows.detection import Detector
from .._rows.differentiator import Context, Differentiator
from .._rows.free import FreeRows
from .._rows.records import Force, Outcome, Rates
from .._rows.routes import FREE, STORED, Choice, Load
from .._rows.rows import Report, Rows
from .._rows.samples import Given, Observation, Sample, SampleMean
from .._rows.skipping import Skip
from .._rows.terms import Term, new_term, tally
from .._settings import Options, Settings
from .._state import ConstraintState, Reading, Summary
from .._torch.devices import relocated
from .._torch.dropped_batches import Spoiled
from .._warnings.complaints import Watch

# For so many steps running a row may conflict with others before the user is told.
_PATIENCE = 20


class RowConstraint(ConstraintState):
    """Between steps it is given samples, by `take`. A step then calls `linearise`, `merge` and
    `update`, or in their place `skip_qp` and `count_skip`.
    """

    active_rows = 0
    _is_said_sampled = False

    def __init__(self, name: str, fn: Callable[[], Tensor] | None, settings: Settings) -> None:
        super().__init__(name)
        self.fn, self.settings = fn, settings
        self.kind = "observed" if fn is None else "closure"
        self.differentiator = Differentiator(name)
        self.warned: set[str] = set()
        self._limits: tuple[object, Array, Array] | None = None
        self.rows: Rows | None = None
        """As the last step left them."""
        self._start_anew()
        self.discard()

    def _start_anew(self) -> None:
        self.choice, self.detector = Choice.given(self.settings), Detector()
        self.watch: Watch | None = None
        self.skip: Skip | None = None
        self.skipped_qps = 0
        self.notes: dict[str, Any] = {}
        """Plain data that reports keep of its steps."""
        self.conflicts = 0
        """For how many steps running the QP could do nothing for a violated row."""

    def discard(self) -> None:
        """Forget all that belongs to the step in hand."""
        self.draft: Rows | None = None
        self.pooled: SampleMean | None = None
        """If it skips this step's QP, the samples since its last one."""
        self.terms: list[Term] = []
        self.spoiled: Spoiled | None = None
        self.forced: Array = None
        """Rows to treat as active whatever the rule says."""
        self._choice, self._detector, self._watch = self.choice, self.detector, self.watch
        self.differentiator.passes = 0

    @property
    def is_measured(self) -> bool:
        """Whether it has been measured since the last step."""
        return bool(self.draft or self.pooled)

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            warnings.warn(message, CGMWarning, stacklevel=2)
            self.warned.add(topic)

    # Between steps.

    def observation(self, given: Given, params: Parameters) -> Observation:
        """Check what the user gave, on this rank alone."""
        if given.ids is not None:
            raise ArgumentError(
                f"Constraint {self.name!r} takes no index. Add it with rows=, the number of "
                "examples."
            )
        self._is_said_sampled = bool(given.measurement) and self.settings.smoothing is None
        return Observation.of(self.name, given)

    def facts(self, shape: tuple[int, ...]) -> list[object]:
        """What must be equal on all ranks for them to choose the same rows."""
        return [self.name, shape, self.bounds.digest(), *self.settings]

    def aligned(self, observation: Observation, params: Parameters) -> Observation:
        """The observation with one entry for each of the rows in hand."""
        return observation

    def place(self, params: Parameters) -> Place:
        """Where the next sample should go."""
        return (params.device, params.dtype) if self._choice.route == FREE else None

    def limits(self, shape: tuple[int, ...], place: Place) -> tuple[Array, Array]:
        """Each row's lower and upper bound."""
        key = shape, place, self.bounds.version()
        if self._limits is None or self._limits[0] != key:
            lower, upper = (b.expand(shape).flatten().clone() for b in self.bounds.checked([shape]))
            self._limits = key, moved(lower, place), moved(upper, place)
        return self._limits[1], self._limits[2]

    def take(self, sample: Sample, context: Context, may_skip: bool = False) -> None:
        """Add a sample, and differentiate the rows that matter while its graph exists."""
        self.check(sample)
        is_same = self.rows and self.rows.shape == sample.shape
        if may_skip and self.skip and is_same and not self.draft:
            self.pooled = SampleMean.of(sample, self.pooled or self.skip.samples)
            return
        rows = self._drafted(sample.shape, context.params)
        if self._is_said_sampled and context.options.learns:
            rows.smoothing = constants.AUTO_SMOOTHING
        self._measure(rows, SampleMean.of(sample, rows.samples), context.options)
        tape, differentiator = None, self.differentiator
        if some(sample.weight * rows.wanted if differentiator.is_checked else sample.weight):
            tape = differentiator.trace(sample, context, [*rows.parts(), *rows.new_gradients()])
        rows, choice = self._routed(rows, context)
        if tape and some(rows.wanted):
            tape.sample = sample if place_of(sample.values) == rows.place else sample.at(rows.place)
            rows.differentiate(tape)
        self.draft, self._choice, self.pooled = rows, choice, None

    def term(self, sample: Sample, context: Context) -> Tensor:
        """For the sample just taken: a zero whose gradient is its part of Jᵀλ̄."""
        rows = self.draft or self.rows
        assert rows is not None
        if place_of(sample.values) != rows.place:
            sample = sample.at(rows.place)
        _, held, _, usual = rows.multipliers
        held = held * rows.wanted if self.draft else held
        # Exact free rows' force is partly kept from earlier steps. Their QP would not know the true
        # one that a term put in its place, and would wind the multipliers up.
        sign = context.sign if rows.smoothing or rows.has_own_gradients else 0.0
        zero, term = new_term(sample, held, usual, sign, context.params.ranks)
        self.terms.append(term)
        return zero

    def check(self, sample: Sample, against: Rows | None = None) -> None:
        self.check_names(sample.shape)
        sample.check(self.name, self.settings)
        last, settings = against or self.draft or self.rows, self.settings
        if last is None or last.shape == sample.shape:
            return
        change = f"Constraint {self.name!r} changed shape from {last.shape} to {sample.shape}"
        if self.is_measured or against or settings.memory or settings.refresh > 1:
            raise ConstraintError(
                f"{change}, so its rows cannot be averaged. Keep one shape, and pass mask= for "
                "rows that a batch cannot measure. For one row an example, use rows= and index=."
            )
        if not self.differentiator.is_checked:
            self.warn_once("shape", f"{change} since the checkpoint, so its rows start anew.")

    def check_names(self, shape: tuple[int, ...]) -> None:
        if (names := self.settings.row_names) is not None and len(names) != math.prod(shape):
            raise ArgumentError(
                f"Constraint {self.name!r} has {math.prod(shape)} rows, but {len(names)} row_names."
            )

    def _drafted(self, shape: tuple[int, ...], params: Parameters) -> Rows:
        """A copy of this step's rows, so that a sample which fails leaves them as they were."""
        if self.draft:
            return self.draft.copy()
        if not (self.rows and self.rows.shape == shape):
            return self._blank(shape, params).draft()
        draft = self.rows.draft()
        if self.skip:
            self.skip.wake(draft, self.pooled, params)
        return draft

    def _blank(self, shape: tuple[int, ...], params: Parameters) -> Rows:
        kind = FreeRows if self._choice.route == FREE else DenseRows
        return kind(shape, self.settings, self.place(params))

    def _measure(self, rows: Rows, samples: SampleMean, options: Options) -> None:
        limits = rows.lower, rows.upper = self.limits(rows.shape, rows.place)
        rows.measure(samples, options)
        if self.forced is not None:
            rows.active, rows.wanted = rows.active | self.forced, rows.wanted | self.forced
        # Other observations, or steps with none, may need a row that looks inactive now.
        if not (self.fn or self.settings.rows) and (rows.irregular or samples.samples > 1):
            rows.wanted = rows.wanted | rows.estimate.within_scatter(*limits)

    def _routed(self, rows: Rows, context: Context) -> tuple[Rows, Choice]:
        params, width, last = context.params, self.differentiator.width, self._choice
        is_outside = False
        if self.watch and last.route == FREE and not (rows.smoothing or self.settings.rows):
            is_outside = some(abs(rows.report.excess) > 1e-3 * self.watch.peak)
        room = context.free_bytes / max(width * params.dtype.itemsize, 1)
        size, is_later = max(width, rows.count, 1), bool(rows.samples and rows.samples.samples > 1)
        load = Load(self._load_of(rows), size, room, is_outside, bool(rows.smoothing))
        choice = last.next(load, self.settings, context.options, not (rows.steps or is_later))
        turns_free = choice.route == FREE and last.route != FREE
        # A new route would discard this step's gradients. Only the free one cannot wait.
        if is_later and not turns_free:
            return rows, last
        if turns_free:
            rows = self._moved(rows, FreeRows, (params.device, params.dtype))
        elif last.route == FREE and choice.route != FREE:
            rows = self._moved(rows, DenseRows, None)
        if isinstance(rows, DenseRows):
            rows.is_stored = choice.route == STORED
        return rows, choice

    def _load_of(self, rows: Rows) -> float:
        return count(rows.wanted)

    def _moved(self, rows: Rows, kind: type[Rows], place: Place) -> Rows:
        rows = rows.on_route(kind, place)
        rows.lower, rows.upper = self.limits(rows.shape, place)
        return rows

    # In a step.

    def linearise(self, params: Parameters, options: Options, loss_scale: float) -> Rows | None:
        """Its rows for this step. With no samples, it carries on from the last measurement."""
        rows, self.draft = self.draft, None
        if rows is None and self.rows is None:
            self.warn_once(
                "unobserved",
                f"Constraint {self.name!r} has never been observed, so this step does not enforce "
                "it. Call its term() or observe() before backward() and outside no_grad(), or "
                "give it a closure.",
            )
            return None
        if rows is None and self.rows:
            rows = self._drafted(self.rows.shape, params)
            if rows.samples:
                self._measure(rows, rows.samples, options)
        assert rows is not None
        lower, upper = self.limits(rows.shape, rows.place)
        if not rows.samples or lower is not rows.lower:
            wanted, rows.lower, rows.upper = rows.samples and rows.wanted, lower, upper
            rows.choose_active(options)
            rows.wanted = rows.wanted if wanted is None else wanted
        for gradients in rows.new_gradients():
            params.ranks.average_gradients_(gradients.matrix)
        self._tally(rows, params, loss_scale)
        rows.linearise()
        self._watch = self._watched(rows, options)
        return rows

    def _watched(self, rows: Rows, options: Options) -> Watch:
        settings, continues = self.settings, self._continues(rows)
        watch = self.watch if self.watch and rows.steps else Watch.new(rows)
        if rows.steps and not (continues or settings.rows):
            watch = watch.moved_to(rows)
        # A closure's value is always current, so only the loop's can answer late.
        before = self.rows if continues and not (self.fn or settings.rows) else None
        steps = rows.steps and rows.steps + self.skipped_qps
        watch, complaints = watch.watched(rows, before, steps, can_end=options.learns)
        for topic, text in complaints.items():
            self.warn_once(topic, f"Constraint {self.name!r} {text}.")
        return watch

    def is_violated(self, rows: Rows) -> Array:
        """The rows that are further outside than rounding or noise explains."""
        assert self._watch is not None
        missed = rows.estimate.beyond_noise(rows.report.excess, rows.smoothing)
        return abs(missed) > self._watch.watchdog.tolerance(rows.lower, rows.upper, missed)

    def _tally(self, rows: Rows, params: Parameters, loss_scale: float) -> None:
        if self.terms:
            given = rows.multipliers.held, params.ranks, loss_scale, bool(rows.smoothing)
            weight, rows.carried = tally(self.name, self.terms, *given)
            rows.multipliers = rows.multipliers.weighed(weight, rows.gradient_memory)

    def may_warn_of_conflict(self, options: Options) -> bool:
        """With no trust region each step is meant to be exact, so the first that is not is news."""
        has_lasted = self.conflicts + 1 >= _PATIENCE or options.restore_factor == math.inf
        return has_lasted and "unmet" not in self.warned

    def merge(self, rows: Rows, params: Parameters, is_final: bool) -> None:
        """Once a step `is_final` it cannot fail, so the last one's gradients can go."""
        detector = self.detector
        if not self._continues(rows):
            detector = Detector(detector.evidence) if rows.steps else Detector()
        if rows.samples:
            if is_final and self.rows:
                self.rows.forget_gradients()
                self.detector = Detector(detector.evidence)
            peak = self._watch.peak if self._watch and getattr(rows, "cut", None) else 0.0
            # A linear row lies on its cut, so this must be well above the error of a long sum.
            rows.merge(params, is_final, 64 * torch.finfo(params.dtype).eps * peak)
            detector = detector.compared(rows, params) if detector.baseline else detector
        self._detector = detector

    def _continues(self, rows: Rows) -> bool:
        """Whether these are the last step's rows, on the same route."""
        return bool(self.rows and rows.steps and type(rows) is type(self.rows))

    def update(
        self,
        rows: Rows,
        outcome: Outcome | None,
        rates: Rates,
        params: Parameters,
        options: Options,
    ) -> None:
        """Keep what the step has made of its rows."""
        settings, self.skipped_qps = self.settings, rows.steps and self.skipped_qps
        self.choice, self.detector, self.watch = self._choice, self._detector, self._watch
        self.skip = None
        rows.update(outcome, rates, options)
        # Rows that stay outside may contradict each other. Then λ̄'s force is only noise.
        may_skip = rows.smoothing and self.terms and not settings.rows
        if may_skip and not (self.watch and some(self.watch.watchdog.earlier)):
            self.skip = Skip.after(rows, outcome, params)
        if settings.smoothing is None and options.learns and not (rows.smoothing or settings.rows):
            self.detector = self.detector.concluded(rows, outcome)
        self.active_rows = rows.count_active()
        rows.put_away(is_observed=self.fn is None)
        self.differentiator.stored_bytes = rows.gradients.matrix.nbytes if rows.gradients else 0
        self.rows = self._kept(rows)

    def _kept(self, rows: Rows) -> Rows:
        return rows

    def skip_qp(self, params: Parameters, loss_scale: float) -> tuple[Rows, list[Force]]:
        """Its rows after a step without them, and their force unless terms have carried it all."""
        assert self.rows is not None
        self._tally(rows := self.rows.draft(), params, loss_scale)
        return rows, [] if rows.carried is rows.multipliers.held else rows.forces()

    def count_skip(self, rows: Rows, is_last: bool) -> None:
        assert self.skip and self.pooled
        level, self.active_rows, length, steps, _ = self.skip
        samples = SampleMean(*self.pooled[:3], 0)
        self.skip = Skip(level, self.active_rows, 0 if is_last else length, steps + 1, samples)
        self.rows, self.skipped_qps = rows, self.skipped_qps + 1

    def visit_share(self, rows: Rows) -> float:
        """The share of steps on which a row pushes. The rarer, the harder it must push then."""
        return 1.0

    # After a step.

    def shown(self) -> tuple[tuple[int, ...], Report, Array, Array] | None:
        """The shape, the report, the multipliers and the margins of all rows."""
        if not (rows := self.rows):
            return None
        return rows.shape, rows.report, rows.multipliers.solved, rows.estimate.margin

    def reading(self, what: Reading, params: Parameters) -> Tensor | None:
        if not (shown := self.shown()):
            return None
        shape, (value, violation, _), multiplier, _ = shown
        array = {"value": value, "violation": violation, "multiplier": multiplier}[what]
        tensor = moved(array, (params.device, params.dtype)).view(shape)
        return tensor.abs() if what == "violation" else tensor.clone()

    def summary(self, params: Parameters) -> Summary | None:
        if not ((shown := self.shown()) and self.rows):
            return None
        _, report, multiplier, margin = shown
        if not len(size := abs(multiplier)):
            return Summary(0.0, 0.0, 0.0)
        xp, (lower, upper) = namespace(size), self.bounds.shared()
        known = report.value[~xp.isnan(report.value)] if len(size) > 1 else size[:0]
        has_margin = self.settings.confidence or (margin is not None and some(margin))
        return Summary(
            lower=lower,
            upper=upper,
            lowest=float(known.min()) if len(known) else math.nan,
            highest=float(known.max()) if len(known) else math.nan,
            violation=float(abs(report.excess).max()),
            multiplier=float(multiplier[size.argmax()]),
            complementarity=float(xp.fmin(size, report.slack).max()),
            value=float(report.value[0]) if len(size) == 1 else math.nan,
            sample_violation=self.rows.sample_violation if self.rows.smoothing else math.nan,
            margin=float(margin.max()) if has_margin else math.nan,
        )

    def shapes(self, params: Parameters) -> Shapes:
        return [self.rows.shape] if self.rows and self.settings.memory else []

    def relocate(self, params: Parameters) -> None:
        """Follow a model that has moved."""
        for rows in filter(None, (self.rows, self.draft)):
            rows.relocate(params)
        self.detector, self.watch, self.skip = (
            relocated(part, params.device, params.dtype)
            for part in (self.detector, self.watch, self.skip)
        )

    def save(self, params: Parameters) -> dict[str, Any]:
        history = self.rows and self.rows.save(params) | self.detector.save(params)
        if history:
            parts = {"choice": self.choice, "watch": self.watch, "rest": self.skip}
            history |= {name: packed(part) for name, part in parts.items()}
            history |= {"rested": self.skipped_qps, "conflicts": self.conflicts}
        own = {"warned": sorted(self.warned), "history": history, "notes": packed(self.notes)}
        return super().save(params) | self.settings._asdict() | own

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        super().load(saved, params)
        self._start_anew()
        self.warned, self.rows = set(saved["warned"]), None
        self.notes = dict(saved.get("notes", {}))
        if history := saved["history"]:
            self.choice = self._choice = Choice(**history["choice"])
            rows = self.rows = self._blank(tuple(history["shape"]), params)
            rows.load(history, params)
            self.detector = Detector.load(history, rows, params)
            self.watch, self.skip = (
                Watch.load(history["watch"], rows),
                Skip.load(history["rest"], rows),
            )
            self.skipped_qps, self.conflicts = history.get("rested", 0), history.get("conflicts", 0)
        self.discard()

    def differences(self, saved: dict[str, Any], params: Parameters) -> list[str]:
        if found := super().differences(saved, params):
            return found
        # A resumed run may choose its route and its confidence anew.
        pairs = {key: (getattr(self.settings, key), saved[key]) for key in ("refresh", "rows")}
        smoothing, history = (self.settings.smoothing, saved["smoothing"]), saved["history"] or {}
        if None not in smoothing and not ("auto" in smoothing and all(smoothing)):
            pairs["smoothing"] = smoothing
        if self.rows and history and not self.settings.rows:
            pairs["shape"] = self.rows.shape, tuple(history["shape"])
        found = [f"{key} {a} here and {b} there" for key, (a, b) in pairs.items() if a != b]
        cut, baseline = history.get("cut") or {}, history.get("baseline") or {}
        parts = (
            history.get("gradients"),
            history.get("lag"),
            cut.get("gradient"),
            baseline.get("position"),
        )
        if gradients := next(filter(None, parts), None):
            found += [
                f"gradients for {params.describe(index)}, of size {ours} here and {size} there"
                for index, size in zip(gradients["support"], gradients["sizes"])
                if size != (ours := size_of(params.tensors[index]))
            ]
        return [f"{self.name!r} has {text}" for text in found]
