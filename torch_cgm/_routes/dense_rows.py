"""The dense route: one gradient for each active row, at every step."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import ndarray

from .._core.arrays import Array, every, number_of, some
from .._core.parameters import Parameters
from .._estimate.trust import Trust
from .cut import Cut
from .differentiator import Traced
from .history import History
from .pending import Context, Pending
from .route import COLUMNS, Force, Route, RowModel, Solved, Table


class DenseRows(Route):
    def averages_gradients(self, history: History) -> bool:
        return bool(history.smoothing)

    def follow_rate(self, usual: float, learns: bool) -> float:
        return learns * usual

    def modelled_rows(self, history: History) -> ndarray:
        return history.multipliers.binding | history.stored_rows()

    def differentiate(
        self, pending: Pending, traced: Traced, limits: tuple[Array, Array], context: Context
    ) -> Pending:
        measured = pending.wanted & (traced.sample.weight > 0)
        if pending.holds_mean and not context.sign:
            pending = self._with_force(pending, traced, measured)
        return self._renewed(pending, traced, measured, context)

    def with_room(self, pending: Pending, rested: int) -> Pending:
        history = pending.history
        if not (self.averages_gradients(history) and (mean := history.gradients)):
            return super().with_room(pending, rested)
        if len(mean.rows) == 1:
            return pending
        mean = mean._replace(mass=mean.mass * _fading(history, rested)[mean.rows])
        pending = pending._replace(gradients=mean.only(pending.wanted), holds_mean=True)
        return super().with_room(pending, rested)

    def _with_force(self, pending: Pending, traced: Traced, rows: ndarray) -> Pending:
        if not some(weights := rows * pending.history.multipliers.held):
            return pending
        force = self.differentiator.vjp(traced, weights, pending.force)
        covered = rows if pending.in_force is None else rows | pending.in_force
        return pending._replace(force=force, in_force=covered)

    def _renewed(
        self, pending: Pending, traced: Traced, chosen: ndarray, context: Context
    ) -> Pending:
        if not some(chosen):
            return pending
        kept = number_of(chosen | (pending.wanted & pending.history.stored_rows()))
        mean = pending.gradients
        for group in self.differentiator.groups(chosen.nonzero()[0], mean):
            rows = self.differentiator.rows(traced, group, kept, context.free_bytes)
            mean = mean.joined(mean.mass, rows, context.params, in_place=True) if mean else rows
            del rows
        return pending._replace(gradients=mean)

    def forces(self, history: History, pending: Pending | None, carried: Array) -> list[Force]:
        held, found = history.multipliers.held, []
        carried = np.zeros(len(held)) if carried is None else carried
        left = pending.wanted.copy() if pending else np.ones(len(held), dtype=bool)
        # If terms have carried only a part, that can be made up only by the rows' own gradients.
        is_carried = some(carried * left)
        if pending and pending.force and (not is_carried or every((carried == held)[left])):
            found.append(Force(pending.force, np.ones(1), np.full(1, float(is_carried))))
            held, carried = held * ~pending.in_force, carried * ~pending.in_force
        for gradients in (pending and pending.gradients, history.gradients):
            if gradients and some(own := left[rows := gradients.rows]):
                found.append(Force(gradients, held[rows] * own, carried[rows] * own))
                left[rows] = False
        return found

    def merge(
        self, model: RowModel, pending: Pending, params: Parameters, in_place: bool
    ) -> History:
        history, rows, stored = model.history, pending.gradients, pending.history.gradients
        wanted = pending.wanted
        if rows and stored:
            fading = _fading(pending.history, model.rested)
            if len(rows.rows) < len(wanted):
                fading[np.setdiff1d(stored.rows, rows.rows, assume_unique=True)] = 1.0
            mass = stored.mass * fading[stored.rows]
            rows = stored.joined(mass, rows, params, in_place, wanted)
        history = history._replace(gradients=rows or (stored and stored.only(wanted)))
        return history._replace(cut=_usable_cut(history, model)) if history.cut else history

    def table(self, model: RowModel, pace: float) -> Table:
        history, estimate, zeros = model.history, model.history.estimate, np.zeros(len(model.lower))
        assert history.gradients is not None
        equality = unheeded = zeros
        if history.smoothing and some(is_equality := model.lower == model.upper):
            # Where another player undoes each move, J·u foretells little, and would only swing λ.
            equality, unheeded = is_equality, is_equality * estimate.lost_memory(history.smoothing)
        columns = {
            "above_lower": estimate.value - model.lower,
            "below_upper": model.upper - estimate.value,
            "active": model.active,
            "smoothing": zeros + history.smoothing,
            "rested": zeros + model.rested,
            "strayed": model.strayed if model.rested else zeros,
            "fresh": estimate.age == 0,
            "visiting": zeros,
            "sampled_equality": equality,
            "unheeded": unheeded,
            "held": history.multipliers.held,
            "carried": zeros if model.carried is None else model.carried,
            "last_multipliers": history.multipliers.solved,
            "drift": history.drift(pace),
            "margin": estimate.margin,
            "violation": abs(history.report.excess),
        }
        whole, rows = [*map(columns.__getitem__, COLUMNS), *history.trust], history.gradients.rows
        if not (cut := history.cut):
            return whole if len(rows) == len(zeros) else np.array(whole)[:, rows]
        table = np.array(whole)
        room = cut.room(model.lower, model.upper)
        own = {
            "above_lower": np.inf,
            "below_upper": room,
            "active": 1.0,
            "fresh": 1.0,
            "violation": max(-room, 0.0),
        }
        # The cut is trusted as far as the row that weighs most in it.
        trust = table[len(COLUMNS) :, np.abs(cut.weights).argmax()]
        return np.column_stack(
            [table[:, rows], [*(own.get(name, 0.0) for name in COLUMNS), *trust]]
        )

    def advance(self, model: RowModel, solved: Solved) -> History:
        history, count, cut = model.history, len(model.lower), None
        assert history.gradients is not None
        rows = history.gradients.rows
        stacked: Any = [
            solved.multipliers,
            solved.held,
            solved.reached,
            solved.drift,
            *solved.trust,
        ]
        if not len(solved.held) == len(rows) == count:
            whole = np.array([*np.zeros((4, count)), *history.trust])
            whole[:, rows] = np.array(stacked)[:, : len(rows)]
            stacked = whole
        multipliers, held, change, drift, *trust = stacked
        if solved.needs_cut and not (self.averages_gradients(history) or self.settings.rows):
            cut, multipliers = _next_cut(model, solved, multipliers, change)
        return history._replace(
            estimate=history.estimate.stepped(change, drift),
            multipliers=history.multipliers.following(
                multipliers, held, solved.follow, 1 + model.rested
            ),
            trust=Trust(*trust),
            # Conflicting rows share the shortfall. A cut repeats its rows, and would favour them.
            cut=None if solved.has_shortfall else cut,
        )

    def change_of_rows(self, history: History, reached: ndarray) -> ndarray:
        assert history.gradients is not None
        change = np.zeros(len(history.scale))
        change[history.gradients.rows] = reached[: len(history.gradients.rows)]
        return change

    def binding_combination(self, history: History, usable: Array) -> tuple[ndarray, Array]:
        assert history.gradients is not None
        weights = history.multipliers.held * (usable & history.stored_rows())
        return weights[history.gradients.rows], weights

    def count_active(self, model: RowModel) -> int:
        gradients = model.history.gradients
        return number_of(model.active[gradients.rows]) if gradients else 0


def _fading(history: History, rested: int) -> ndarray:
    """The share of its mass that each row's mean gradient keeps when a new one joins it."""
    # A value is moved along with each step and a gradient is not, so it fades faster.
    # A rest brings no gradients, and counting it would leave a mean of only two or three.
    return history.gradient_memory ** (history.estimate.age / (1 + rested))


def _usable_cut(history: History, model: RowModel) -> Cut | None:
    """A cut needs new values of its rows, and the bounds that it was made for."""
    cut, rows = history.cut, history.gradients
    if not (cut and rows and rows.support == cut.gradient.support):
        return None
    bounds = np.where(cut.weights > 0, model.upper, model.lower)
    usable = (history.estimate.age == 0) & np.isfinite(bounds)
    rounding = 4 * torch.finfo(rows.matrix.dtype).eps * history.watch.watchdog.peak.max()
    holds = usable[cut.weights != 0].all() and cut.holds(history.estimate.value, rounding)
    return cut if holds else None


def _next_cut(
    model: RowModel, solved: Solved, multipliers: ndarray, change: ndarray
) -> tuple[Cut | None, ndarray]:
    """Also gives the rows' multipliers with their shares of the last cut's."""
    history, last = model.history, model.history.cut
    assert history.gradients is not None
    # An equality is convex on one side at most, so its old gradients bound nothing.
    weights = multipliers * (model.lower < model.upper)
    fresh = Cut.of(history.gradients, weights, history.estimate.value + change)
    if not last or not (multiplier := solved.multipliers[-1]):
        return fresh, multipliers
    moved = last._replace(value=last.value + solved.reached[-1])
    return moved.scaled(multiplier).plus(fresh), multipliers + multiplier * last.weights
