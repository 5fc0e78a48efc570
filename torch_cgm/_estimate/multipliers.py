"""A constraint's multipliers: the last QP's, and the running mean that is held between steps."""

from __future__ import annotations

from typing import NamedTuple

from .._core import constants
from .._core.arrays import Array, namespace


class Multipliers(NamedTuple):
    """One entry per row."""

    solved: Array
    """λ."""
    held: Array
    """λ̄, whose force the base optimizer sees."""
    idle: Array
    """Steps since λ was last other than zero."""
    usual_weight: Array
    """The row's recent weight in all of a step's terms together, or 0 where that is unknown."""

    @property
    def binding(self) -> Array:
        return namespace(self.held).logical_or(self.solved, self.held)

    def following(self, solved: Array, used: Array, rate: Array, steps: int = 1) -> Multipliers:
        """After a QP that held `used` and solved for `solved`, on behalf of so many `steps`."""
        idle = (self.idle + steps) * (solved == 0)
        # A mean never reaches zero, and would keep its row active for good.
        held = (used + steps * rate * (solved - used)) * (idle * rate < constants.RELEASE_AFTER)
        return Multipliers(solved, held, idle, self.usual_weight)

    def weighed(self, weight: Array, memory: float) -> Multipliers:
        """After a step whose terms had this weight."""
        usual = self.usual_weight
        rate = (1 - memory * (usual != 0)) * (weight != 0)
        return self._replace(usual_weight=usual + rate * (weight - usual))
