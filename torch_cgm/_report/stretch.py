"""The last stretch of training: each row's mean multiplier, and its measurements."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from .._arrays import moved, without_nan
from .._constraints.differentiated import RowConstraint
from .intervals import Sums
from .pools import Pool

# A step counts in the price as this power of its number, so the last tenth of a run has two thirds.
_PRICE_POWER = 9
# A sampled row's also counts as this power of its lr. At a small one the weights no longer answer
# the estimate's error, which then stays in λ.
_PACE_POWER = 2
# Measurements are kept in so many blocks, each at least so long and this share of the run so far.
# Unlike single steps, which may share a rollout, blocks are close to independent.
_BLOCKS, _SHORTEST_BLOCK, _BLOCK_SHARE = 8, 4, 1 / 32


def note_step(constraint: RowConstraint) -> None:
    """After a step that it has taken part in. Its `notes` hold plain data, and are saved."""
    rows, notes = constraint.rows, constraint.notes
    if rows is None or constraint.settings.rows:
        return
    if rows.steps == 1:
        notes.clear()
    solved, steps = rows.multipliers.solved, 1 + rows.skipped
    total = notes["steps"] = notes.get("steps", 0) + steps
    price = moved(notes.get("price", solved), rows.place)
    kept = (1 - steps / total) ** (1 + _PRICE_POWER)
    weight = (1 - kept) * (rows.pace**_PACE_POWER if rows.smoothing else 1.0)
    mass = notes["mass"] = kept * notes.get("mass", 1.0) + weight
    notes["price"] = price + weight / (mass or 1.0) * (solved - price)
    if not (rows.smoothing and (samples := rows.samples)):
        return
    sums: list[Any] = [without_nan(samples.mean) * samples.weight, samples.weight]
    blocks = notes.get("blocks", [])
    if total < notes.get("block_end", 0):
        *blocks, last = blocks
        sums = [moved(old, rows.place) + new for old, new in zip(last, sums)]
    else:
        notes["block_end"] = total + max(_SHORTEST_BLOCK, int(_BLOCK_SHARE * total))
    notes["blocks"] = [*blocks[-_BLOCKS:], sums]


def price_of(constraint: RowConstraint) -> ndarray:
    """Rows by index show their last visit's multiplier."""
    if "price" in constraint.notes:
        return moved(constraint.notes["price"], None)
    return moved(shown[2], None) if (shown := constraint.shown()) else np.array(np.nan)


def pool_of(constraint: RowConstraint) -> Pool | None:
    """A sampled row's blocks, or the values that an exact one's last step started from."""
    if not ((shown := constraint.shown()) and constraint.rows):
        return None
    shape, report, *_ = shown
    if not constraint.rows.smoothing or constraint.settings.rows:
        values = moved(report.value, None)[None]
        return Pool(shape, Sums.of(values, np.ones_like(values)))
    if not (blocks := constraint.notes.get("blocks")):
        return None
    totals, weights = (np.array([moved(each, None) for each in part]) for part in zip(*blocks))
    return Pool(shape, Sums.of(totals / (weights + (weights == 0)), weights), len(blocks), True)
