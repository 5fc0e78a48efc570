"""The constraints' first-order model at the current point."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from ._constraints.functional import FunctionConstraint
from ._constraints.gradients import Gradients
from ._constraints.measurement import Reading
from ._constraints.registry import Registry
from ._errors import NonFiniteError
from ._parameters import Layout, Parameters
from ._qp.jacobian import Jacobian


class Linearisation:
    """The rows that have gradients, stacked in the order their constraints were added."""

    def __init__(self, registry: Registry, params: Parameters) -> None:
        registry.measure_closures(params)
        self._params = params
        self._only_violated_side = registry.options.active_set == "violated"
        self.readings: dict[FunctionConstraint, Reading] = {}
        self.unobserved: list[FunctionConstraint] = []
        self.blocks: list[tuple[FunctionConstraint, Gradients]] = []
        columns = [np.zeros((4, 0))]
        for constraint in registry.functions:
            reading = constraint._read(params)
            if reading is None:
                self.unobserved.append(constraint)
                continue
            self.readings[constraint] = reading
            if reading.gradients:
                self.blocks.append((constraint, reading.gradients))
                value, multiplier = reading.estimate.value, reading.estimate.multiplier
                table = [reading.lower - value, reading.upper - value, reading.active, multiplier]
                columns.append(np.array(table)[:, reading.gradients.rows])
        self.to_lower, self.to_upper, active, self.last_multipliers = np.concatenate(
            columns, axis=1
        )
        self.active = active > 0
        self.support = {index for _, gradients in self.blocks for index in gradients.support}

    @property
    def is_violated(self) -> bool:
        return bool((self.to_lower > 0).any() or (self.to_upper < 0).any())

    @property
    def corrections(self) -> list[Gradients]:
        return [reading.correction for reading in self.readings.values() if reading.correction]

    def jacobian(self, layout: Layout) -> Jacobian:
        ranks = self._params.ranks
        blocks = [(g.matrix, layout.runs(g.support)) for _, g in self.blocks]
        return Jacobian(blocks, layout.width, ranks.sum_shards if ranks.sharded else None)

    def bounds(self, restoring: float, approaching: float) -> tuple[ndarray, ndarray]:
        """Bounds on J·Δ: remove one share of a violation, use up at most another of a slack."""
        rooms = np.stack([-self.to_lower, self.to_upper])
        counted = np.isfinite(rooms)
        if self._only_violated_side:
            approaching = restoring
            counted &= (rooms <= 0) | (self.to_lower == self.to_upper)
        # An inactive row whose gradient happens to be at hand is only kept from being crossed.
        shares = np.where(rooms <= 0, restoring, np.where(self.active, approaching, 1.0))
        shares[:, self.to_lower == self.to_upper] = restoring
        rooms = np.where(counted, shares * np.where(counted, rooms, 0.0), np.inf)
        return -rooms[0], rooms[1]

    def split(self, stacked: ndarray) -> dict[FunctionConstraint, ndarray]:
        """One number per stacked row as an array per constraint, zero for its other rows."""
        result = {c: np.zeros(len(reading.lower)) for c, reading in self.readings.items()}
        for constraint, gradients, part in self._parts(stacked):
            result[constraint][gradients.rows] = part
        return result

    def owners(self, chosen: ndarray) -> list[FunctionConstraint]:
        return [constraint for constraint, _, part in self._parts(chosen) if part.any()]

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

    def _parts(self, stacked: ndarray) -> Iterator[tuple[FunctionConstraint, Gradients, ndarray]]:
        start = 0
        for constraint, gradients in self.blocks:
            yield constraint, gradients, stacked[start : start + len(gradients.rows)]
            start += len(gradients.rows)
