"""The dense route: one gradient for each active row."""

from __future__ import annotations

import numpy as np
import torch

from .._core import constants
from .._core.arrays import some
from .._core.parameters import Parameters, Workspace
from .cut import Cut
from .differentiator import Differentiator, Traced
from .history import History
from .pending import Pending


def differentiate(
    pending: Pending, traced: Traced, differentiator: Differentiator, free_bytes: float
) -> Pending:
    history, partial, params = pending.history, pending.gradients, traced.graph.params
    fresh, stored = pending.wanted & (traced.sample.weight > 0), history.stored_rows()
    if (refresh := history.route.refresh) > 1:
        reused = fresh & stored
        if pending.samples.samples == 1:
            pending = pending._replace(renewed=history.due(reused, refresh))
        fresh &= ~reused | (np.arange(len(fresh)) == pending.renewed)
        if (weights := reused * history.multipliers.held).any():
            force = differentiator.vjp(traced, weights, pending.force)
            covered = reused if pending.in_force is None else reused | pending.in_force
            pending = pending._replace(force=force, in_force=covered)
    if not some(fresh):
        return pending
    kept = fresh | (pending.wanted & stored)
    if partial:
        kept[partial.rows] = True
    rows = differentiator.rows(traced, kept, fresh, free_bytes)
    return pending._replace(
        gradients=rows.absorb(partial, partial.mass, params) if partial else rows
    )


def merge(
    pending: Pending, differentiator: Differentiator, params: Parameters, work: Workspace
) -> History:
    """Add Jᵀλ̄ to the workspace's force, and average new gradients with the stored ones.

    The force takes the newest gradients, so that it damps the base step as a penalty would.
    """
    history = pending.history
    fresh, stored = pending.gradients, history.gradients
    held = history.multipliers.held * pending.wanted
    if pending.force:
        params.ranks.average_gradients_(pending.force.matrix)
        pending.force.add_to_(work, np.ones(1))
        held = np.where(pending.in_force, 0.0, held)
    # Gradients go stale faster than values, which are moved along.
    memory = min(history.smoothing, constants.GRADIENT_MEMORY)
    renewed = np.zeros(len(held), dtype=bool)
    if fresh:
        params.ranks.average_gradients_(fresh.matrix)
        renewed[fresh.rows] = fresh.mass > 0
        fresh.add_to_(work, held * renewed)
    if stored:
        stored.add_to_(work, held * ~renewed)
    if fresh and stored:
        faded = np.where(renewed, memory**history.estimate.age, 1.0)[stored.rows]
        fresh = fresh.absorb(stored, stored.mass * faded, params)
    rows = fresh or (stored and stored.only(pending.wanted))
    if rows and pending.force:
        rows = differentiator.copy_of(rows) if rows is stored else rows
        weights = history.multipliers.held * pending.in_force
        rows = rows.matched_(pending.force, weights, 1 - memory, params)
    renewal = history.renewal if pending.renewed is None else (pending.renewed, history.steps)
    return history._replace(gradients=rows, renewal=renewal)


def usable_cut(history: History, lower: np.ndarray, upper: np.ndarray) -> Cut | None:
    """A cut needs new values of its rows, and the bounds that it was made for."""
    cut, rows = history.cut, history.gradients
    if not (cut and rows and rows.support == cut.gradient.support):
        return None
    usable = (history.estimate.age == 0) & np.isfinite(np.where(cut.weights > 0, upper, lower))
    rounding = 4 * torch.finfo(rows.matrix.dtype).eps * history.watchdog.peak.max()
    holds = usable[cut.weights != 0].all() and cut.holds(history.estimate.value, rounding)
    return cut if holds else None
