"""The rows of the QP: those that have gradients, stacked in the order of their constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._autodiff.gradients import Gradients
from .._constraint import free_rows
from .._constraint.cut import Cut
from .._constraint.pending import RowModel
from .._constraint.rows import RowState
from .._constraint.trust import Trust
from .._core import constants
from .._core.arrays import some
from .._core.options import Options
from .._qp.projection import Range
from .rates import Rates


class Block(NamedTuple):
    """One constraint's part of the stack: some rows and perhaps a cut, or its weightings."""

    gradients: Gradients
    cut: Cut | None
    start: int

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


class Rows(NamedTuple):
    """Arrays have one entry for each stacked row."""

    blocks: dict[RowState, Block]
    above_lower: ndarray
    below_upper: ndarray
    """The room to each bound, which is negative where that bound is violated."""
    active: ndarray
    smoothing: ndarray
    fresh: ndarray
    """Whether the row has been measured since the last step."""
    visiting: ndarray
    """Whether the row is in force only on the steps that measure it."""
    sampled_equality: ndarray
    held: ndarray
    last_multipliers: ndarray
    drift: ndarray
    margin: ndarray
    violation: ndarray
    trust: Trust

    @classmethod
    def stack(cls, models: dict[RowState, RowModel], pace: float) -> Rows:
        blocks, tables, start = {}, [], 0
        for state, model in models.items():
            history = model.history
            if not (gradients := history.gradients):
                continue
            if history.route.is_free:
                tables.append(_free_table(state, model, gradients.rows, pace))
            else:
                tables.append(_table(state, model, gradients.rows, pace))
            blocks[state] = Block(gradients, history.cut, start)
            start += tables[-1].shape[1]
        if not tables:
            return _NO_ROWS
        return cls.of_table(blocks, tables[0] if len(tables) == 1 else np.hstack(tables))

    @classmethod
    def of_table(cls, blocks: dict[RowState, Block], table: ndarray) -> Rows:
        columns = {name: row > 0 if name in _FLAGS else row for name, row in zip(_COLUMNS, table)}
        return cls(blocks=blocks, trust=Trust(*table[len(_COLUMNS) :]), **columns)

    def bounds(self, rates: Rates, options: Options, restoring: float | None) -> Range:
        """Bounds on J·Δ: remove the share κ of a violation, or use up that share of a slack.

        `restoring` overrides κ for violated rows.
        """
        width = self.above_lower + self.below_upper
        rooms = np.array([self.above_lower, self.below_upper]) - np.minimum(self.margin, width / 2)
        kappa = np.where(self.smoothing, rates.sampled_kappa, rates.kappa)
        if options.alpha is None and some(self.visiting):
            kappa = np.where(self.visiting, constants.VISIT_BOOST * rates.kappa, kappa)
        inward = kappa if restoring is None else restoring
        outside = (rooms <= 0) | (width == 0)
        counted = rooms < np.inf
        if options.active_set == "violated":
            counted &= outside
        # An inactive row whose gradient happens to be at hand is only kept from being crossed.
        outward = np.where(self.active & (not options.adaptive), kappa, 1.0)
        shares = np.where(outside, inward, outward)
        below, above = np.multiply(shares, rooms, out=np.full_like(rooms, np.inf), where=counted)
        return -below, above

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


_COLUMNS = Rows._fields[1:-1]
_FLAGS = ("active", "fresh", "visiting", "sampled_equality")
_NO_ROWS = Rows.of_table({}, np.zeros((len(_COLUMNS) + len(Trust._fields), 0)))


def _table(state: RowState, model: RowModel, rows: ndarray, pace: float) -> ndarray:
    """The fields of `Rows` for one block, one above the other."""
    history, estimate, zeros = model.history, model.history.estimate, np.zeros(len(model.lower))
    columns = {
        "above_lower": estimate.value - model.lower,
        "below_upper": model.upper - estimate.value,
        "active": model.active,
        "smoothing": zeros + state.smoothing,
        "fresh": estimate.age == 0,
        "visiting": zeros,
        "sampled_equality": (model.lower == model.upper) * state.smoothing,
        "held": history.multipliers.held,
        "last_multipliers": history.multipliers.solved,
        "drift": history.drift(pace),
        "margin": history.margin(estimate, pace),
        "violation": abs(history.report.excess),
    }
    table = np.array([*map(columns.__getitem__, _COLUMNS), *history.trust])
    if not (cut := history.cut):
        return table if len(rows) == len(zeros) else table[:, rows]
    room = cut.room(model.lower, model.upper)
    own = {
        "above_lower": np.inf,
        "below_upper": room,
        "active": 1.0,
        "fresh": 1.0,
        "violation": max(-room, 0.0),
    }
    # The cut is trusted as far as the row that weighs most in it.
    trust = table[len(_COLUMNS) :, np.abs(cut.weights).argmax()]
    return np.column_stack([table[:, rows], [*(own.get(name, 0.0) for name in _COLUMNS), *trust]])


def _free_table(state: RowState, model: RowModel, rows: ndarray, pace: float) -> ndarray:
    """The same for weightings, which share one trust."""
    history = model.history
    assert history.weightings is not None
    above_lower, below_upper, violation = free_rows.rooms(history, model.lower, model.upper, pace)
    columns = {
        "above_lower": above_lower,
        "below_upper": below_upper,
        "active": 1.0,
        "smoothing": state.smoothing,
        "fresh": history.weightings.age == 0,
        "visiting": history.weightings.is_partial
        and not state.smoothing
        or bool(state.settings.rows),
        "held": history.weightings.held,
        "last_multipliers": history.weightings.held,
        "violation": violation,
    }
    table = np.zeros((len(_COLUMNS) + len(Trust._fields), len(rows)))
    for row, values in zip(table, [*(columns.get(name, 0.0) for name in _COLUMNS), *history.trust]):
        row[:] = values
    return table
