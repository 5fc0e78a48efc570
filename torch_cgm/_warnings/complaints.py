"""What to tell the user of a constraint that training is not meeting."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .. import _constants as constants
from .._arrays import Array, excess, moved, namespace, nonzero, some, without_nan
from .._rows.identity import FEW_ROWS, is_tied
from .._rows.rows import Rows
from .lateness import Lateness
from .watchdog import Watchdog

STALE_AFTER = 2000
# A window lasts so many steps, or spans of a long memory, and holds at least so many measurements.
_WINDOW, _WINDOW_SPANS, _FEWEST = 200, 10, 8
# Shares of the highest lr at which a decay has had its chance to help, and is over.
_DECAYED, _SPENT = 0.25, 0.01
_STEADY = 30.0
_FALLING = 0.1
_JUMP = 0.15
# The share of its largest value beyond which an equality's violation is no mere swing.
_SWING = 0.25
# A bound within these shares of the parameters' length is all but met, and not by rounding error.
_NEAR = 1e-4, 0.03
# A bound that seems this many such lengths away lies beyond a plateau.
_FLAT = 1.0
# A row has collapsed when its value has shrunk to this share of its largest, and the way to its
# bound only to this share of the longest. Any power up to the fourth gets nearer than that.
_SHRUNK, _NO_NEARER = 1e-7, 0.01
# The share of its room by which noise may leave a row outside without a warning.
# As lr decays, the weights themselves average over more steps.
_TOO_NOISY, _TOO_NOISY_IN_DECAY = 0.5, 2.0


class Watch(NamedTuple):
    watchdog: Watchdog
    lateness: Lateness
    start: int = 0
    pace: float = 0.0
    """The step at which the current window began, and its highest pace."""
    measurements: int = 0
    windows: int = 0
    """How many have ended."""
    farthest: float = 1.0
    """The longest way to a bound so far, in lengths of the parameters, and at least 1."""

    @classmethod
    def new(cls, rows: Rows) -> Watch:
        """Rows by index come and go, so they are watched as one, on the host."""
        count, place = (1, None) if rows.settings.rows else (rows.count, rows.place)
        return cls(Watchdog.new(count, place), Lateness.new(0 if place else count))

    @classmethod
    def load(cls, saved: dict[str, Any], rows: Rows) -> Watch:
        """What is not there stays as it starts."""
        new, place = cls.new(rows), None if rows.settings.rows else rows.place
        watchdog = moved(new.watchdog._replace(**saved["watchdog"]), place)
        lateness = moved(new.lateness._replace(**saved.get("lateness", {})), None)
        return cls(**saved | {"watchdog": watchdog, "lateness": lateness})

    @property
    def peak(self) -> float:
        """The largest size that any row's value has had."""
        return float(self.watchdog.peak.max()) if len(self.watchdog.peak) else 0.0

    def moved_to(self, rows: Rows) -> Watch:
        """On another route, which starts with a clean record."""
        watchdog, lateness, *_ = Watch.new(rows)
        watchdog = watchdog._replace(peak=moved(self.watchdog.peak, rows.place))
        return Watch(watchdog, lateness, self.start + self.measurements, windows=self.windows)

    def watched(
        self, rows: Rows, before: Rows | None, steps: int, can_end: bool
    ) -> tuple[Watch, dict[str, str]]:
        """Take in the `rows` as a step has found them. Also gives complaints by topic.

        `before` is how the last step left them, where a value can be out of date. The theorems'
        schedules and adaptive steps lower lr without coming to an end, unlike one that `can_end`.
        """
        if not rows.count:
            return self, {}
        watchdog, lateness, is_whole = self.watchdog, self.lateness, not rows.settings.rows
        found: dict[str, str] = {}
        values, lower, upper = _rows_to_watch(rows)
        if values is not None:
            watchdog = watchdog.measured(values, lower, upper)
        if before and rows.has_own_gradients:
            lateness = _lateness(lateness, watchdog, rows, before)
            found |= _about("late", _late(lateness))
        farthest = max(self.farthest, distance := float(rows.trust.distance.max()))
        if is_whole and rows.has_own_gradients and distance > _NO_NEARER * farthest:
            found |= _about("collapse", _collapsed(watchdog, rows, farthest))
        if is_whole and steps >= _WINDOW and steps % _WINDOW <= rows.skipped:
            found |= _about("unmeasured", _unmeasured(rows))
        count, pace = self.measurements + (values is not None), max(self.pace, rows.pace)
        length = steps + 1 - self.start
        is_over = length >= max(_WINDOW, _WINDOW_SPANS / (1 - rows.smoothing) - 0.5)
        # No step says that it is the last, so a window also ends whenever lr has halved. Rows by
        # index take longer than that to be visited.
        is_over |= can_end and is_whole and rows.pace <= pace / 2
        if not is_over or count < _FEWEST:
            return Watch(watchdog, lateness, self.start, pace, count, self.windows, farthest), found
        fallen = 1 - rows.pace / pace if can_end and pace else 0.0
        is_falling, is_ending = fallen > _FALLING, can_end and rows.pace < _DECAYED
        following, stalled = watchdog.closed(lower, upper, self.windows, fallen, is_ending)
        if is_falling and rows.pace > _SPENT and not rows.smoothing:
            # Steps that throw an exact row about are what the rest of the decay will cure.
            stalled &= following.earlier > _STEADY * watchdog.scatter
        if rows.smoothing and length < _WINDOW / 2:
            # So short a window may see only one side of a sampled equality's swing.
            stalled &= (lower < upper) | (following.earlier > _SWING * watchdog.peak)
        if steps >= _WINDOW / 2 and not (is_falling and rows.pace > _DECAYED):
            found |= _about("unmet", _unmet(following.earlier, stalled, rows))
        if steps >= _WINDOW / 2 and is_whole:
            found |= _about("noise", _too_noisy(rows, fallen > 0))
        if length >= _WINDOW and is_whole:
            found |= _about("unmet", _degenerate(watchdog, rows))
            change = watchdog.last - self.watchdog.last
            found |= _about("noise", _shuffled(change, rows))
        window = steps + 1, rows.pace, 0, self.windows + 1
        return Watch(following, lateness, *window, farthest), found


def _about(topic: str, text: str | None) -> dict[str, str]:
    return {topic: text} if text else {}


def _rows_to_watch(rows: Rows) -> tuple[Array, Array, Array]:
    """Rows by index come and go, so the worst of each batch stands for them."""
    if not rows.settings.rows:
        return rows.samples and rows.samples.mean, rows.lower, rows.upper
    row = abs(rows.estimate.beyond_noise(rows.report.excess, rows.smoothing)).argmax()[None]
    picked = rows.estimate.value, rows.lower, rows.upper, rows.report.excess
    value, lower, upper, missed = moved(namespace(row).stack([a[row] for a in picked]), None)
    # Mirrored, so that misses on the two sides of a band do not cancel.
    return (-value, -upper, -lower) if missed < 0 else (value, lower, upper)


def _lateness(last: Lateness, watchdog: Watchdog, rows: Rows, before: Rows) -> Lateness:
    if not (some(rows.report.excess) or some(last.side)):
        return last
    value, expected, estimate = before.report.value, before.estimate, rows.estimate
    missed = estimate.beyond_noise(rows.report.excess, rows.smoothing)
    counts = abs(missed) > watchdog.tolerance(rows.lower, rows.upper, missed)
    if rows.smoothing:
        # A smoothed equality is left to swing, and in a GAN its swings look like late answers.
        counts &= rows.lower < rows.upper
    unexplained = estimate.value - expected.value + expected.drift
    return last.watch(missed * counts, estimate.value - value, unexplained, estimate.innovation)


def _degenerate(watchdog: Watchdog, rows: Rows) -> str | None:
    """An exact value that jumps by much of its distance from the bound, and yet never crosses."""
    if rows.smoothing or not rows.has_own_gradients or (watchdog.samples < _WINDOW).any():
        return None
    # Both are root mean squares, or the way in from the start would count only as jumps.
    jumpy = watchdog.scatter > _JUMP * (watchdog.squares / watchdog.samples) ** 0.5
    one_sided = abs(watchdog.signs) >= 0.9 * watchdog.samples
    near = (rows.trust.distance > _NEAR[0]) & (rows.trust.distance < _NEAR[1])
    if not ((rows.lower == rows.upper) & jumpy & one_sided & near).all():
        return None
    return (
        "keeps nearing its bound from one side only. Its gradient seems to vanish there, so no "
        "multiplier exists, and training may stall far from the optimum. Make it an inequality, "
        "and tighten a loose bound over the run"
    )


def _collapsed(watchdog: Watchdog, rows: Rows, farthest: float) -> str | None:
    size = np.maximum(abs(rows.report.value), rows.trust.violation)
    if not some((size < _SHRUNK * watchdog.peak) & (rows.trust.distance > _NO_NEARER * farthest)):
        return None
    return (
        "is being met by saturating the model: its value and its gradient are vanishing together. "
        "If it is a ratio that was multiplied out, such as a precision, keep the division. "
        "Otherwise move the bound off zero"
    )


def _unmet(violation: Array, chosen: Array, rows: Rows) -> str | None:
    if not some(chosen):
        return None
    which = f" (rows {_some(chosen, rows)})" if len(chosen) > 1 else ""
    advice = (
        "Check that the bounds can be met. Then decay lr, or if the violation is falling slowly, "
        "raise lr or train for longer"
    )
    if (
        rows.has_own_gradients
        and not rows.settings.rows
        and rows.trust.distance[chosen].max() > _FLAT
    ):
        advice = (
            "Its gradient has all but vanished, as where a softmax or a sigmoid is saturated. If "
            "the bounds can be met, scale the saturated logits or their weights down, to a tenth "
            "say, or add the constraint before training"
        )
    worst = float(violation[chosen].max())
    return f"has stayed violated with little progress, by up to {worst:.3g}{which}. {advice}"


def _shuffled(change: Array, rows: Rows) -> str | None:
    """Many samples are outside, yet nothing pushes, and the rows' means differ only by chance."""
    # With no smoothing given, rows are averaged only once they have proved to keep their identity.
    if not rows.settings.smoothing or len(rows.report.excess) <= FEW_ROWS or not rows.samples:
        return None
    outside = excess(rows.samples.mean, rows.lower, rows.upper)
    chosen = without_nan(outside) != 0, rows.multipliers.held != 0, without_nan(rows.estimate.value)
    is_outside, is_held, value = (moved(each, None) for each in chosen)
    # Shuffled rows are equally noisy. Among groups, one small one must not speak for the rest.
    noise = float(np.median(moved(rows.estimate.noise, None)))
    if is_tied(moved(without_nan(change), None), 0, 0.01):
        return None
    if is_outside.mean() < 0.05 + is_held.mean() or value.var() > 0.1 * noise:
        return None
    return (
        f"is averaged over steps, and so reads as met, though {is_outside.mean():.0%} of this "
        "batch's rows are outside. If they are a shuffled batch's examples, drop smoothing so "
        "that each must hold, or use rows= and index="
    )


def _too_noisy(rows: Rows, is_decaying: bool) -> str | None:
    """Rows are held where their estimates meet a bound, so the worst one's error remains.

    That is taken at the longest memory, since a shorter one is only used where it will do.
    """
    estimate, room = rows.estimate, rows.estimate.room_from_here(rows.lower, rows.upper)
    if not some(held := (rows.lower < rows.upper) & (rows.multipliers.held != 0)):
        return None
    span = max(1 / (1 - rows.smoothing), constants.MOST_PATIENCE / (1 - constants.AUTO_SMOOTHING))
    variance, room = estimate.noise[held] / (2 * span), room[held]
    shares = variance / nonzero(room * room)
    # Only rows that are about as noisy as the noisiest can turn out the worst.
    rivals = max(float(shares.sum()) / (float(shares.max()) or 1.0), 1.0)
    error = (variance * 2 * math.log(2 * rivals)) ** 0.5
    if not some(chosen := error > (_TOO_NOISY_IN_DECAY if is_decaying else _TOO_NOISY) * room):
        return None
    return (
        "is too noisy for its bounds: even averaged over steps, it may end about "
        f"{float(error[chosen].max()):.2g} outside. Measure it on larger batches, or loosen them"
    )


def _late(lateness: Lateness) -> str | None:
    if not some(lateness.since) or not some(chosen := lateness.rows()):
        return None
    return (
        f"answers the steps late: it stayed outside for {lateness.spell[chosen].max():.0f} steps "
        "while its multiplier wound up, and then overshot. Observe a value of the current "
        "parameters, such as the last measurement plus the surrogate's change since then"
    )


def _unmeasured(rows: Rows) -> str | None:
    if ((estimate := rows.estimate).mass == 0).any():
        return (
            "has rows that were masked in every observation "
            f"({_some(estimate.mass == 0, rows)}), so they are not enforced. Use batches that can "
            "measure them"
        )
    if (estimate.age > STALE_AFTER).any():
        return (
            f"has rows last measured over {STALE_AFTER} steps ago, so it is enforced on stale "
            "data. Call observe() more often, or remove() the constraint"
        )
    return None


def _some(chosen: Array, rows: Rows) -> str:
    found = np.flatnonzero(moved(chosen, None))
    return ", ".join(map(rows.settings.row_name, found[:5])) + (", ..." if len(found) > 5 else "")
