"""What to tell the user of a constraint that training is not meeting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._core.arrays import Array, Place, excess, moved, namespace, some, without_nan
from .._estimate.detection import FEW_ROWS, is_tied
from .._estimate.filter import Estimate
from .lateness import Lateness
from .watchdog import Watchdog

STALE_AFTER = 2000
# A window lasts so many steps, or spans of a long memory, and holds at least so many measurements.
_WINDOW, _WINDOW_SPANS, _FEWEST = 200, 10, 8
# Shares of the highest lr at which a decay has had its chance to help, and is over.
_DECAYED, _SPENT = 0.25, 0.01
_STEADY = 30.0
_FALLING = 0.1
_JUMP = 0.2
# A bound within these shares of the parameters' length is all but met, and not by rounding error.
_NEAR = 1e-4, 0.03
# A bound that seems this many such lengths away lies beyond a plateau.
_FLAT = 1.0
# With noise of so many half-widths, even the longest memory errs by more than a band is wide.
_TOO_NOISY = 30.0


class Seen(NamedTuple):
    """A constraint as a step finds it."""

    estimate: Estimate
    measured: Array
    """NaN for rows that were not, or None if none was."""
    missed: Array
    lower: Array
    upper: Array
    held: Array
    smoothing: float
    steps: int
    rested: int
    """The last of those steps, which it has sat out."""
    pace: float
    can_end: bool
    """The theorems' schedules and adaptive steps lower lr without coming to an end."""
    distance: ndarray | None
    """How far each bound seemed, where each row has a gradient."""
    is_whole: bool
    """Whether these are all of its rows."""
    before: tuple[Array, Estimate] | None
    """The last step's values, and what it expected, where a value can be out of date."""


class Watch(NamedTuple):
    watchdog: Watchdog
    lateness: Lateness
    start: int = 0
    pace: float = 0.0
    """The step at which the current window began, and its highest pace."""
    measurements: int = 0
    windows: int = 0
    """How many have ended."""

    @classmethod
    def new(cls, rows: int, place: Place = None) -> Watch:
        return cls(Watchdog.new(rows, place), Lateness.new(rows if place is None else 0))

    def at(self, place: Place) -> Watch:
        """On another route, which starts with a clean record."""
        watch = Watch.new(len(self.watchdog.peak), place)
        watchdog = watch.watchdog._replace(peak=moved(self.watchdog.peak, place))
        return watch._replace(
            watchdog=watchdog, start=self.start + self.measurements, windows=self.windows
        )

    def watched(self, seen: Seen) -> tuple[Watch, dict[str, str]]:
        """Also gives complaints by topic. A constraint warns once of each."""
        if not len(seen.missed):
            return self, {}
        watchdog, found = self.watchdog, {}
        values, lower, upper = _rows_to_watch(seen)
        if values is not None:
            watchdog = watchdog.measured(values, lower, upper)
        lateness = _lateness(self.lateness, watchdog, seen)
        if late := _late(lateness):
            found["late"] = late
        count, pace = self.measurements + (values is not None), max(self.pace, seen.pace)
        length = seen.steps + 1 - self.start
        # No step says that it is the last, so a window also ends whenever lr has halved.
        is_over = length >= max(_WINDOW, _WINDOW_SPANS / (1 - seen.smoothing) - 0.5)
        # Rows by index take longer than that to be visited.
        is_over |= seen.can_end and seen.is_whole and seen.pace <= pace / 2
        if seen.is_whole and seen.steps >= _WINDOW and seen.steps % _WINDOW <= seen.rested:
            found |= _about("unmeasured", _unmeasured(seen.estimate))
        if not is_over or count < _FEWEST:
            return Watch(watchdog, lateness, self.start, pace, count, self.windows), found
        fallen = 1 - seen.pace / pace if seen.can_end and pace else 0.0
        is_falling = fallen > _FALLING
        is_ending = seen.can_end and seen.pace < _DECAYED
        following, stalled = watchdog.closed(lower, upper, self.windows, fallen, is_ending)
        if is_falling and seen.pace > _SPENT and not seen.smoothing:
            # Steps that throw an exact row about are what the rest of the decay will cure.
            stalled &= following.earlier > _STEADY * watchdog.scatter
        if seen.smoothing and length < _WINDOW / 2:
            # So short a window may see only one side of a sampled equality's swing.
            stalled &= lower < upper
        if seen.steps >= _WINDOW / 2 and not (is_falling and seen.pace > _DECAYED):
            found |= _about("unmet", _unmet(following.earlier, stalled, seen))
        if length >= _WINDOW and seen.is_whole:
            found |= _about("unmet", _degenerate(watchdog, seen))
            change = watchdog.last - self.watchdog.last
            found |= _about("noise", _shuffled(change, seen) or _too_noisy(seen))
        return Watch(following, lateness, seen.steps + 1, seen.pace, 0, self.windows + 1), found


def _about(topic: str, text: str | None) -> dict[str, str]:
    return {topic: text} if text else {}


def _rows_to_watch(seen: Seen) -> tuple[Array, Array, Array]:
    """Rows by index come and go, so the worst of each batch stands for them."""
    if seen.is_whole:
        return seen.measured, seen.lower, seen.upper
    row = abs(seen.estimate.beyond_noise(seen.missed, seen.smoothing)).argmax()[None]
    picked = seen.estimate.value, seen.lower, seen.upper, seen.missed
    value, lower, upper, missed = moved(namespace(row).stack([a[row] for a in picked]), None)
    # Mirrored, so that misses on the two sides of a band do not cancel.
    return (-value, -upper, -lower) if missed < 0 else (value, lower, upper)


def _lateness(last: Lateness, watchdog: Watchdog, seen: Seen) -> Lateness:
    if seen.before is None or seen.distance is None or not (some(seen.missed) or some(last.side)):
        return last
    (value, expected), estimate = seen.before, seen.estimate
    missed = estimate.beyond_noise(seen.missed, seen.smoothing)
    counts = abs(missed) > watchdog.tolerance(seen.lower, seen.upper, missed)
    if seen.smoothing:
        # A smoothed equality is left to swing, and in a GAN its swings look like late answers.
        counts &= seen.lower < seen.upper
    unexplained = estimate.value - expected.value + expected.drift
    return last.watch(missed * counts, estimate.value - value, unexplained, estimate.innovation)


def _degenerate(watchdog: Watchdog, seen: Seen) -> str | None:
    """An exact value that jumps by much of its distance from the bound, and yet never crosses."""
    if seen.distance is None or seen.smoothing or (watchdog.samples < _WINDOW).any():
        return None
    mean = abs(watchdog.offset) / np.maximum(watchdog.samples, 1)
    jumpy = seen.estimate.scatter > _JUMP * mean
    one_sided = abs(watchdog.signs) >= 0.9 * watchdog.samples
    near = (seen.distance > _NEAR[0]) & (seen.distance < _NEAR[1])
    if not ((seen.lower == seen.upper) & jumpy & one_sided & near).all():
        return None
    return (
        "keeps nearing its bound from one side only. Its gradient seems to vanish there, so no "
        "multiplier exists, and training may stall far from the optimum. Make it an inequality, "
        "and tighten a loose bound over the run"
    )


def _unmet(violation: Array, rows: Array, seen: Seen) -> str | None:
    if not some(rows):
        return None
    which = f" (rows {_some(rows)})" if len(rows) > 1 else ""
    advice = (
        "Check that the bounds can be met. Then decay lr, or if the violation is falling slowly, "
        "raise lr or train for longer"
    )
    if seen.distance is not None and seen.distance[rows].max() > _FLAT:
        advice = (
            "Its gradient has all but vanished, as where a softmax or a sigmoid is saturated. If "
            "the bounds can be met, scale the saturated logits or their weights down, to a tenth "
            "say, or add the constraint before training"
        )
    worst = float(violation[rows].max())
    return f"has stayed violated with little progress, by up to {worst:.3g}{which}. {advice}"


def _shuffled(change: Array, seen: Seen) -> str | None:
    """Many samples are outside, yet nothing pushes, and the rows' means differ only by chance."""
    if not seen.smoothing or len(seen.missed) <= FEW_ROWS or seen.measured is None:
        return None
    outside = excess(seen.measured, seen.lower, seen.upper)
    rows = without_nan(outside) != 0, seen.held != 0, without_nan(seen.estimate.value)
    is_outside, is_held, value = (moved(each, None) for each in rows)
    noise = float(seen.estimate.noise.mean())
    if is_tied(moved(without_nan(change), None), 0, 0.01):
        return None
    if is_outside.mean() < 0.05 + is_held.mean() or value.var() > 0.1 * noise:
        return None
    return (
        f"is averaged over steps, and so reads as met, though {is_outside.mean():.0%} of this "
        "batch's rows are outside. If they are a shuffled batch's examples, drop smoothing so "
        "that each must hold, or use rows= and index="
    )


def _too_noisy(seen: Seen) -> str | None:
    noise, room = seen.estimate.noise**0.5, (seen.upper - seen.lower) / 2
    if not some(rows := (room > 0) & (noise > _TOO_NOISY * room)):
        return None
    return (
        f"is too noisy for its band: one step's measurement errs by {float(noise[rows].max()):.2g}"
        f", over {_TOO_NOISY:.0f} times the half-width, so the run may end outside. Measure it on "
        "larger batches, or widen the band"
    )


def _late(lateness: Lateness) -> str | None:
    if not some(lateness.since) or not some(rows := lateness.rows()):
        return None
    return (
        f"answers the steps late: it stayed outside for {lateness.spell[rows].max():.0f} steps "
        "while its multiplier wound up, and then overshot. Observe a value of the current "
        "parameters, such as the last measurement plus the surrogate's change since then"
    )


def _unmeasured(estimate: Estimate) -> str | None:
    if (estimate.mass == 0).any():
        return (
            f"has rows that were masked in every observation ({_some(estimate.mass == 0)}), "
            "so they are not enforced. Use batches that can measure them"
        )
    if (estimate.age > STALE_AFTER).any():
        return (
            f"has rows last measured over {STALE_AFTER} steps ago, so it is enforced on stale "
            "data. Call observe() more often, or remove() the constraint"
        )
    return None


def _some(rows: Array) -> str:
    found = np.flatnonzero(moved(rows, None))
    return ", ".join(map(str, found[:5])) + (", ..." if len(found) > 5 else "")
