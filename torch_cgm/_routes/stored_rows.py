"""The stored route: each active row keeps a gradient, and they are renewed in turn.

Jᵀλ̄ is still the true one, from a term or from one backward pass, so resting points are solutions.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from .._core.arrays import Array
from .._core.parameters import Parameters
from .dense_rows import DenseRows
from .differentiator import Traced
from .history import History
from .pending import Context, Pending
from .route import RowModel


class StoredRows(DenseRows):
    @property
    def _is_stale(self) -> bool:
        """Rows that are renewed more seldom than one a step need a secant update in between."""
        return self.settings.refresh > 1

    def averages_gradients(self, history: History) -> bool:
        return True

    def follow_rate(self, usual: float, learns: bool) -> float:
        # Stored gradients are stale, so multipliers are held even where the options hold none.
        return usual

    def differentiate(
        self, pending: Pending, traced: Traced, limits: tuple[Array, Array], context: Context
    ) -> Pending:
        history, measured = pending.history, pending.wanted & (traced.sample.weight > 0)
        reused = measured & history.stored_rows()
        if pending.samples.samples == 1:
            pending = pending._replace(renewed=self._due(history, reused))
        if self._is_stale or not context.sign:
            pending = self._with_force(pending, traced, reused)
        chosen = measured & (~reused | (np.arange(len(reused)) == pending.renewed))
        return self._renewed(pending, traced, chosen, context)

    def with_room(self, pending: Pending, rested: int) -> Pending:
        return pending

    def _due(self, history: History, candidates: ndarray) -> int | None:
        """The row whose turn it is to be renewed, if it is time."""
        last_row, last_step = history.renewal
        rows = np.flatnonzero(candidates)
        if history.steps - last_step < self.settings.refresh or not len(rows):
            return None
        return int(rows[np.searchsorted(rows, last_row, side="right") % len(rows)])

    def merge(
        self, model: RowModel, pending: Pending, params: Parameters, in_place: bool
    ) -> History:
        history = super().merge(model, pending, params, in_place)
        if pending.renewed is not None:
            history = history._replace(renewal=(pending.renewed, history.steps))
        if not ((rows := history.gradients) and pending.force and self._is_stale):
            return history
        if not in_place:
            rows = rows._replace(matrix=rows.matrix.clone())
        weights = history.multipliers.held * pending.in_force
        # At the rate of one step's mean, rows this stale make plain SGD diverge.
        rate = 1 - history.gradient_memory**self.settings.refresh
        return history._replace(gradients=rows.matched_(pending.force, weights, rate, params))
