"""What to tell the user of a constraint that training is not meeting."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from .._core.arrays import Array, moved, namespace, some, without_nan
from .._core.options import Options
from .estimate import Estimate
from .history import History
from .lateness import Lateness
from .watchdog import MOSTLY, window_of

STALE_AFTER = 2000
# Shares of the starting lr at which a decay has had its chance to help, and is over.
_DECAYED, _SPENT = 0.25, 0.01
_FALLING = 0.9
_JUMP = 0.2
# A bound within these shares of the parameters' length is all but met, and not by rounding error.
_NEAR = 1e-4, 0.03
# A bound that seems this many such lengths away lies beyond a plateau.
_FLAT = 1.0


def watched(
    history: History,
    before: History | None,
    lower: Array,
    upper: Array,
    options: Options,
    by_row: bool,
) -> tuple[History, str | None]:
    """Show the watchdog this step's measurements, which `history` includes and `before` does not.

    Unless it can follow the rows one by one, it sets the worst against the largest bound.
    """
    value, missed = history.estimate.value, history.report.excess
    if history.route.is_free or some(missed):
        missed = history.estimate.beyond_noise(missed, history.smoothing)
    if not len(value):
        return history, None
    if history.route.is_free or not by_row:
        xp = namespace(value)
        sizes = [
            xp.nan_to_num(abs(each), posinf=0.0).max() for each in (value, missed, lower, upper)
        ]
        value, missed, lower, upper = moved(xp.stack(sizes), None)[:, None]
        lower = upper = np.maximum(lower, upper)
    window = window_of(history.smoothing)
    watchdog = history.watchdog.watch(history.steps, window, value, missed, lower, upper)
    history, complaint = _judge(history._replace(watchdog=watchdog), lower, upper, options, by_row)
    is_watched = by_row and history.place is None
    if is_watched and before and before.place is None and before.shape == history.shape:
        history = _with_lateness(history, before, missed, lower, upper)
        complaint = _late(history.lateness) or complaint
    return history, complaint


def _with_lateness(
    history: History, before: History, missed: ndarray, lower: ndarray, upper: ndarray
) -> History:
    if not (some(missed) or some(history.lateness.side)):
        return history
    estimate, counted = history.estimate, missed * history.watchdog.counts(lower, upper, missed)
    # A smoothed equality is left to swing, and in a GAN its swings look like late answers.
    counted *= (lower < upper) | (not history.smoothing)
    change = without_nan(estimate.value - before.report.value)
    unexplained = without_nan(estimate.value - before.estimate.value + before.estimate.drift)
    lateness = history.lateness.watch(counted, change, unexplained, estimate.innovation)
    return history._replace(lateness=lateness)


def _judge(
    history: History, lower: ndarray, upper: ndarray, options: Options, by_row: bool
) -> tuple[History, str | None]:
    window = window_of(history.smoothing)
    watchdog, pace, steps = history.watchdog, history.pace, history.steps % window + 1
    highest = max(history.highest_pace, pace) if history.steps else 0.0
    # The theorems' schedules and adaptive steps lower lr without coming to an end.
    falling = pace < _FALLING * highest and options.learns
    complaint = None
    if steps == window:
        highest = pace
        if by_row and not history.route.is_free:
            complaint = _degenerate(history, lower == upper)
        if not (complaint or (falling and pace > _DECAYED)):
            complaint = _unmet(history, watchdog.stalled(window, lower, upper))
    elif steps == 1 and history.steps and by_row:
        complaint = _unmeasured(history.estimate)
    elif falling and pace < _SPENT and steps >= window // 10:
        complaint = _unmet(history, watchdog.outside >= steps)
    if highest != history.highest_pace:
        history = history._replace(highest_pace=highest)
    return history, complaint


def _degenerate(history: History, equal: ndarray) -> str | None:
    """An exact value that jumps by much of its distance from the bound, and yet never crosses."""
    estimate, watchdog = history.estimate, history.watchdog
    jumpy = (estimate.scatter > _JUMP * watchdog.level) & (estimate.square == 0)
    one_sided = np.abs(watchdog.side) >= MOSTLY * window_of(history.smoothing)
    near = (history.trust.distance > _NEAR[0]) & (history.trust.distance < _NEAR[1])
    failing = equal & jumpy & one_sided & near
    if history.irregular or not (len(failing) and failing.all()):
        return None
    return (
        "keeps nearing its bound from one side only. Its gradient seems to vanish there, so no "
        "multiplier exists, and training may stall far from the optimum. Make it an inequality, "
        "and tighten a loose bound over the run"
    )


def _unmet(history: History, rows: ndarray) -> str | None:
    if not rows.any():
        return None
    which = f" (rows {_some(rows)})" if len(rows) > 1 else ""
    advice = (
        "Check that the bounds can be met, and that the value does not answer the steps late. Then "
        "decay lr, or raise it if the violation is falling slowly"
    )
    distance = history.trust.distance
    if not history.route.is_free and len(distance) == len(rows) and distance[rows].max() > _FLAT:
        advice = (
            "Its gradient has all but vanished, as where a softmax or a sigmoid is saturated. If "
            "the bounds can be met, scale the saturated logits or their weights down, to a tenth "
            "say, or add the constraint before training"
        )
    worst = history.watchdog.level[rows].max()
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
