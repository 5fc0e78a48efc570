"""What a step leaves each constraint with: moved estimates, multipliers, trust and a cut."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from .._constraint import free_rows
from .._constraint.cut import Cut
from .._constraint.history import History
from .._constraint.pending import RowModel
from .._constraint.rows import RowState
from .._constraint.trust import Trust
from .linearisation import Linearisation
from .rows import Block
from .step import Move
from .update import Update


def advanced(state: RowState, model: RowModel, point: Linearisation, move: Move | None) -> History:
    history, rates = model.history, point.rates
    # Without each row's true gradient, only a held force can be the true one.
    holds = point.options.learns or history.route.is_free or history.route.refresh > 1
    follow = state.follow_rate(history, rates.follow) if holds else 0.0
    block = point.rows.blocks.get(state)
    if move is None or block is None:
        zeros = 0 * history.scale
        multipliers = history.multipliers.following(zeros, zeros, follow)
        history = history._replace(
            estimate=history.estimate.stepped(zeros, zeros), multipliers=multipliers
        )
    elif history.route.is_free:
        history = _free(state, history, point, move, block, follow)
    else:
        history = _dense(state, model, point, move, block, follow)
    kappa = rates.sampled_kappa if state.smoothing else rates.kappa
    return history._replace(steps=history.steps + 1, pace=rates.pace, kappa=kappa)


def _dense(
    state: RowState, model: RowModel, point: Linearisation, move: Move, block: Block, follow: float
) -> History:
    history, rates, cut = model.history, point.rates, None
    stacked = move.update.multipliers, point.rows.held, move.update.reached, move.region.drift
    solved, used, change, drift = (block.spread(each, len(model.lower)) for each in stacked)
    trust: Any = move.region.trust
    if not len(move.region.trust.level) == len(block.gradients.rows) == len(model.lower):
        trust = np.array(history.trust)
        trust[:, block.gradients.rows] = np.array(move.region.trust)[:, block.rows]
    exact = not (history.averages_gradients or state.settings.rows)
    if point.options.learns and exact and not rates.momentum:
        cut, solved = _next_cut(block, model, solved, change, move.update)
    return history._replace(
        estimate=history.estimate.stepped(change, drift),
        multipliers=history.multipliers.following(solved, used, follow),
        trust=Trust(*trust),
        # Among rows that contradict each other, a cut would count its own twice.
        cut=None if cut and move.shortfall[block.whole].any() else cut,
    )


def _free(
    state: RowState, history: History, point: Linearisation, move: Move, block: Block, follow: float
) -> History:
    held, solved = point.rows.held[block.rows], move.update.multipliers[block.rows]
    last = history.multipliers
    multipliers = last.following(
        free_rows.spread(history, solved), free_rows.spread(history, held), follow
    )
    if history.weightings and history.weightings.is_partial:
        measured = history.weightings.weights.any(0)
        multipliers = type(last)(*(new.where(measured, old) for new, old in zip(multipliers, last)))
    change = 0 * history.scale
    if state.smoothing or (state.fn is None and not state.settings.rows):
        change = free_rows.predicted_change(history, move.update.reached[block.rows])
    trust = Trust(*np.array(move.region.trust)[:, block.start + free_rows.VIOLATION, None])
    factor = move.products.factor[block.rows]
    history = free_rows.learned(history, held, solved, factor, follow, point.rates.pace)
    return history._replace(
        estimate=history.estimate.stepped(change, 0 * change), multipliers=multipliers, trust=trust
    )


def _next_cut(
    block: Block, model: RowModel, solved: ndarray, reached: ndarray, update: Update
) -> tuple[Cut | None, ndarray]:
    """Also gives the rows' multipliers with their shares of the last cut's."""
    values = model.history.estimate.value
    # An equality is convex on one side at most, so its old gradients bound nothing.
    fresh = Cut.of(block.gradients, solved * (model.lower < model.upper), values + reached)
    if not block.cut or not (multiplier := update.multipliers[block.rows.stop]):
        return fresh, solved
    last = block.cut._replace(value=block.cut.value + update.reached[block.rows.stop])
    return last.scaled(multiplier).plus(fresh), solved + multiplier * block.cut.weights
