"""The rows of the QP: those that have gradients, stacked in the order of their constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._autodiff.gradients import Gradients
from .._core import constants
from .._core.arrays import some
from .._core.options import Options
from .._estimate.trust import Trust
from .._qp.projection import Range
from .._routes.cut import Cut
from .._routes.route import COLUMNS, RowModel, Table
from .._rows.row_state import RowState
from .rates import Rates


class Block(NamedTuple):
    """One constraint's part of the stack: some rows and perhaps a cut, or its weightings."""

    gradients: Gradients
    cut: Cut | None
    start: int

    @property
    def parts(self) -> list[Gradients]:
        return [self.gradients, self.cut.gradient] if self.cut else [self.gradients]

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.gradients.rows))

    @property
    def whole(self) -> slice:
        return slice(self.start, self.rows.stop + bool(self.cut))

    def spread(self, stacked: ndarray, count: int) -> ndarray:
        """The rows' stacked numbers among all `count` rows of the constraint."""
        result = np.zeros(count)
        result[self.gradients.rows] = stacked[self.rows]
        return result


class Stack(NamedTuple):
    """Arrays have one entry for each stacked row."""

    blocks: dict[RowState, Block]
    above_lower: ndarray
    below_upper: ndarray
    """The room to each bound, which is negative where that bound is violated."""
    active: ndarray
    smoothing: ndarray
    rested: ndarray
    """How many steps the row has just sat out. This one makes up for them."""
    strayed: ndarray
    """What those steps and their drift have added to the row."""
    fresh: ndarray
    """Whether the row has been measured since the last step."""
    visiting: ndarray
    """Whether the row is in force only on the steps that measure it."""
    sampled_equality: ndarray
    unheeded: ndarray
    """The share of J·u that the QP is not to cancel."""
    held: ndarray
    carried: ndarray
    """The multipliers whose force terms have put into the field."""
    last_multipliers: ndarray
    drift: ndarray
    margin: ndarray
    violation: ndarray
    trust: Trust

    @classmethod
    def of(cls, models: dict[RowState, RowModel], pace: float) -> Stack:
        blocks, tables, start = {}, [], 0
        for state, model in models.items():
            if gradients := model.history.gradients:
                tables.append(model.route.table(model, pace))
                blocks[state] = Block(gradients, model.history.cut, start)
                start += len(tables[-1][0])
        if not tables:
            return NO_ROWS
        return cls.of_table(blocks, tables[0] if len(tables) == 1 else np.hstack(tables))

    @classmethod
    def of_table(cls, blocks: dict[RowState, Block], table: Table) -> Stack:
        rows = zip(COLUMNS, table)
        columns = {name: np.asarray(row, bool) if name in _FLAGS else row for name, row in rows}
        return cls(blocks=blocks, trust=Trust(*table[len(COLUMNS) :]), **columns)

    def bounds(self, rates: Rates, options: Options, restoring: float | None) -> Range:
        """Bounds on J·Δ: remove the share κ of a violation, or use up that share of a slack.

        After a rest they are on its move and Δ together. `restoring` overrides κ for violated rows.
        """
        width = self.above_lower + self.below_upper
        rooms = np.array([self.above_lower, self.below_upper])
        if some(self.margin):
            rooms -= np.minimum(self.margin, width / 4.0)
        kappa = np.where(self.smoothing, rates.sampled_kappa, rates.kappa)
        if options.alpha is None and some(self.visiting):
            kappa = np.where(self.visiting, constants.VISIT_BOOST * rates.kappa, kappa)
        if some(self.rested):
            kappa = 1 - (1 - kappa) ** (1 + self.rested)
            rooms -= [self.strayed, -self.strayed]
        outside = (rooms <= 0.0) | (width == 0.0)
        if options.active_set == "violated":
            rooms[~outside] = np.inf
        # An inactive row whose gradient happens to be at hand is only kept from being crossed.
        outward = 1.0 if options.adaptive else np.where(self.active, kappa, 1.0)
        shares = np.where(outside, kappa if restoring is None else restoring, outward)
        np.multiply(shares, rooms, out=rooms, where=rooms < np.inf)
        return -rooms[0], rooms[1]

    def drift_within(self, most: ndarray) -> ndarray:
        """The drifts, cut to `most`. A cut's is that of its rows, so that they agree."""
        offsets = np.minimum(np.maximum(self.drift, -most), most)
        for block in self.blocks.values():
            if block.cut:
                at = block.rows.stop
                offsets[at] = block.cut.weights[block.gradients.rows] @ offsets[block.rows]
                if abs(offsets[at]) > most[at]:
                    offsets[block.whole] *= most[at] / abs(offsets[at])
        return offsets

    def owners(self, chosen: ndarray) -> list[RowState]:
        return [state for state, block in self.blocks.items() if chosen[block.whole].any()]


_FLAGS = ("active", "fresh", "visiting", "sampled_equality")
NO_ROWS = Stack.of_table({}, np.zeros((len(COLUMNS) + len(Trust._fields), 0)))
