"""What to tell the user of a constraint that training is not meeting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._core.arrays import Array, moved, namespace, some
from .._estimate.filter import Estimate
from .lateness import Lateness
from .watchdog import MOSTLY, Watchdog, window_of

STALE_AFTER = 2000
# Shares of the starting lr at which a decay has had its chance to help, and is over.
_DECAYED, _SPENT = 0.25, 0.01
_FALLING = 0.9
_JUMP = 0.2
# A bound within these shares of the parameters' length is all but met, and not by rounding error.
_NEAR = 1e-4, 0.03
# A bound that seems this many such lengths away lies beyond a plateau.
_FLAT = 1.0


class Complaint(NamedTuple):
    topic: str
    """A constraint warns once of each."""
    text: str


class Seen(NamedTuple):
    """A constraint as a step finds it."""

    estimate: Estimate
    missed: Array
    lower: Array
    upper: Array
    smoothing: float
    steps: int
    pace: float
    can_end: bool
    """The theorems' schedules and adaptive steps lower lr without coming to an end."""
    irregular: bool
    distance: ndarray | None
    """How far each bound seemed. None where the rows cannot be followed one by one."""
    is_whole: bool
    """Whether these are all of its rows."""
    before: tuple[Array, Estimate] | None
    """The last step's values, and what it expected, where a value can be out of date."""


class Watch(NamedTuple):
    watchdog: Watchdog
    lateness: Lateness
    highest_pace: float = 0.0
    """In the watchdog's current window."""

    @classmethod
    def new(cls, rows: int) -> Watch:
        return cls(Watchdog.new(rows), Lateness.new(rows))

    def regrouped(self, rows: int, forgives: bool) -> Watch:
        """With the worst row's record for each. If it `forgives`, this window counts for none."""
        worst = Watchdog(*(np.full(rows, field.max(initial=0.0)) for field in self.watchdog))
        if forgives:
            worst = worst._replace(outside=np.zeros(rows), side=np.zeros(rows))
        return Watch(worst, Lateness.new(rows), self.highest_pace)

    def watched(self, seen: Seen) -> tuple[Watch, Complaint | None]:
        """Unless it can follow the rows one by one, it sets the worst against the largest bound."""
        value, missed, lower, upper = seen.estimate.value, seen.missed, seen.lower, seen.upper
        if not len(value):
            return self, None
        if seen.distance is None or some(missed):
            missed = seen.estimate.beyond_noise(missed, seen.smoothing)
        if seen.distance is None:
            xp = namespace(value)
            sizes = xp.nan_to_num(abs(xp.stack([value, missed, lower, upper])), posinf=0.0)
            value, missed, lower, upper = moved(xp.amax(sizes, 1), None)[:, None]
            lower = upper = np.maximum(lower, upper)
            seen = seen._replace(lower=lower, upper=upper)
        window, counts = window_of(seen.smoothing), self.watchdog.counts(lower, upper, missed)
        watchdog = self.watchdog.watch(seen.steps, window, value, missed, counts)
        highest = max(self.highest_pace, seen.pace) if seen.steps else 0.0
        lateness = _lateness(self.lateness, missed, counts, seen)
        unmet = _judge(watchdog, highest, seen)
        watch = Watch(watchdog, lateness, highest if (seen.steps + 1) % window else seen.pace)
        if late := _late(lateness):
            return watch, Complaint("late", late)
        return watch, Complaint("unmet", unmet) if unmet else None


def _lateness(last: Lateness, missed: ndarray, counts: ndarray, seen: Seen) -> Lateness:
    if seen.before is None or seen.distance is None or not (some(counts) or some(last.side)):
        return last
    (value, expected), estimate = seen.before, seen.estimate
    if seen.smoothing:
        # A smoothed equality is left to swing, and in a GAN its swings look like late answers.
        counts = counts & (seen.lower < seen.upper)
    unexplained = estimate.value - expected.value + expected.drift
    return last.watch(missed * counts, estimate.value - value, unexplained, estimate.innovation)


def _judge(watchdog: Watchdog, highest_pace: float, seen: Seen) -> str | None:
    window = window_of(seen.smoothing)
    steps = seen.steps % window + 1
    falling = seen.pace < _FALLING * highest_pace and seen.can_end
    if steps == window:
        if (complaint := _degenerate(watchdog, seen)) or (falling and seen.pace > _DECAYED):
            return complaint
        return _unmet(watchdog, seen, watchdog.stalled(window, seen.lower, seen.upper))
    if steps == 1 and seen.steps and seen.is_whole:
        return _unmeasured(seen.estimate)
    if falling and seen.pace < _SPENT and steps >= window // 10:
        return _unmet(watchdog, seen, watchdog.outside >= steps)
    return None


def _degenerate(watchdog: Watchdog, seen: Seen) -> str | None:
    """An exact value that jumps by much of its distance from the bound, and yet never crosses."""
    if seen.distance is None or seen.irregular:
        return None
    jumpy = (seen.estimate.scatter > _JUMP * watchdog.level) & (seen.estimate.square == 0)
    one_sided = np.abs(watchdog.side) >= MOSTLY * window_of(seen.smoothing)
    near = (seen.distance > _NEAR[0]) & (seen.distance < _NEAR[1])
    if not ((seen.lower == seen.upper) & jumpy & one_sided & near).all():
        return None
    return (
        "keeps nearing its bound from one side only. Its gradient seems to vanish there, so no "
        "multiplier exists, and training may stall far from the optimum. Make it an inequality, "
        "and tighten a loose bound over the run"
    )


def _unmet(watchdog: Watchdog, seen: Seen, rows: ndarray) -> str | None:
    if not rows.any():
        return None
    which = f" (rows {_some(rows)})" if len(rows) > 1 else ""
    advice = (
        "Check that the bounds can be met, and that the value does not answer the steps late. Then "
        "decay lr, or raise it if the violation is falling slowly"
    )
    if seen.distance is not None and seen.distance[rows].max() > _FLAT:
        advice = (
            "Its gradient has all but vanished, as where a softmax or a sigmoid is saturated. If "
            "the bounds can be met, scale the saturated logits or their weights down, to a tenth "
            "say, or add the constraint before training"
        )
    worst = watchdog.level[rows].max()
    return f"has stayed violated with little progress, by up to {worst:.3g}{which}. {advice}"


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
