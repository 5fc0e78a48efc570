"""The constraints' first-order model at the current point."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from ._constraints.gradients import Gradients
from ._constraints.measurement import Correction, Reading
from ._constraints.registry import Registry
from ._constraints.tracker import Tracker
from ._errors import NonFiniteError
from ._parameters import Layout, Parameters
from ._qp.jacobian import Jacobian


class Linearisation:
    """The rows that have gradients, stacked in the order their constraints were added."""

    def __init__(
        self, registry: Registry, params: Parameters, momentum: float, pace: float
    ) -> None:
        registry.measure_closures(params)
        self._params = params
        self._only_violated_side = registry.options.active_set == "violated"
        self.readings: dict[Tracker, Reading] = {}
        self.unobserved: list[Tracker] = []
        self.blocks: list[tuple[Tracker, Gradients]] = []
        columns = [np.zeros((6, 0))]
        for tracker in registry.trackers:
            reading = tracker.read(params, momentum)
            if reading is None:
                self.unobserved.append(tracker)
                continue
            self.readings[tracker] = reading
            if reading.gradients:
                self.blocks.append((tracker, reading.gradients))
                estimate, steps = reading.estimate, tracker.history.steps if tracker.history else 0
                table = [
                    estimate.value - reading.lower,
                    reading.upper - estimate.value,
                    reading.active,
                    estimate.multiplier,
                    estimate.creep(tracker.smoothing, pace),
                    estimate.margin(tracker.smoothing, pace, steps),
                ]
                columns.append(np.array(table)[:, reading.gradients.rows])
        stacked = np.concatenate(columns, axis=1)
        self.rooms = stacked[:2]
        """How far each row is above its lower bound, and below its upper one."""
        self.active, self.last_multipliers = stacked[2] > 0, stacked[3]
        self._creep, self._margin = stacked[4:]
        self.is_cautious = bool(stacked[4:].any())
        self.support = {index for _, gradients in self.blocks for index in gradients.support}

    @property
    def is_violated(self) -> bool:
        return bool((self.rooms < 0).any())

    @property
    def is_stored(self) -> bool:
        """Whether all rows are of the kind that `refresh` keeps from step to step."""
        return all(tracker.refresh > 1 for tracker, _ in self.blocks)

    @property
    def is_unrenewed(self) -> bool:
        """Whether every block is the very one that the last step used."""
        return all(t.history and t.history.gradients is rows for t, rows in self.blocks)

    @property
    def corrections(self) -> list[Correction]:
        return [reading.correction for reading in self.readings.values() if reading.correction]

    def jacobian(self, layout: Layout) -> Jacobian:
        ranks = self._params.ranks
        blocks = [(g.matrix, layout.runs(g.support)) for _, g in self.blocks]
        return Jacobian(blocks, layout.width, ranks.sum_shards if ranks.sharded else None)

    def bounds(
        self, restoring: float, approaching: float, cautious: bool
    ) -> tuple[ndarray, ndarray]:
        """Bounds on J·Δ: remove one share of a violation, use up at most another of a slack.

        If `cautious`, smoothed rows also keep their margin and offset their creep.
        """
        rooms, width = self.rooms, self.rooms[0] + self.rooms[1]
        if cautious:
            rooms = rooms - np.minimum(self._margin, width / 2)
        counted = rooms < np.inf
        if self._only_violated_side:
            approaching = restoring
            counted &= (rooms <= 0) | (width == 0)
        # An inactive row whose gradient happens to be at hand is only kept from being crossed.
        shares = np.where(
            (rooms <= 0) | (width == 0), restoring, np.maximum(approaching, ~self.active)
        )
        below, above = np.multiply(shares, rooms, out=np.full_like(rooms, np.inf), where=counted)
        return (-below - self._creep, above - self._creep) if cautious else (-below, above)

    def split(self, stacked: ndarray) -> dict[Tracker, ndarray]:
        """One number per stacked row as an array per constraint, zero for its other rows."""
        result = {c: np.zeros(len(reading.lower)) for c, reading in self.readings.items()}
        for tracker, gradients, part in self._parts(stacked):
            result[tracker][gradients.rows] = part
        return result

    def owners(self, chosen: ndarray) -> list[Tracker]:
        return [tracker for tracker, _, part in self._parts(chosen) if part.any()]

    def check_finite(self, lengths: ndarray, drift: ndarray) -> None:
        if np.isfinite(lengths + drift).all():
            return
        if np.isfinite(lengths).all():
            raise NonFiniteError("The step overflows. Lower lr, or clip the gradients.")
        names = ", ".join(repr(owner.name) for owner in self.owners(~np.isfinite(lengths)))
        raise NonFiniteError(
            f"The gradient of constraint {names} holds a NaN or an infinity. Smooth it where it "
            "has no derivative (add an epsilon under a root, or bound the square instead), and "
            "make masked rows finite."
        )

    def _parts(self, stacked: ndarray) -> Iterator[tuple[Tracker, Gradients, ndarray]]:
        start = 0
        for tracker, gradients in self.blocks:
            yield tracker, gradients, stacked[start : start + len(gradients.rows)]
            start += len(gradients.rows)
