"""What the latest episodes show: their mean length, and how much their costs scatter."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import ndarray

from .._errors import ConstraintError, NonFiniteError

# Statistics rest on at least this many episodes, and a steady length on so many times as many.
FEWEST_EPISODES, _POOLING = 8, 10


class Episodes:
    def __init__(self, costs: int, lengths: list[int], totals: list[list[float]]) -> None:
        self.lengths, self.totals = lengths, totals
        """Of those that have ended, oldest first. The lists are the agent's, which saves them."""
        self.ages, self._running = np.zeros(0, dtype=int), np.zeros((0, costs))

    def restart(self, environments: int) -> None:
        self.ages = np.zeros(environments, dtype=int)
        self._running = np.zeros((environments, self._running.shape[1]))

    def add(self, costs: ndarray, dones: ndarray) -> None:
        """One step of each environment."""
        self.ages, self._running = self.ages + 1, self._running + costs
        if (ended := np.asarray(dones) > 0).any():
            self.lengths += self.ages[ended].tolist()
            self.totals += self._running[ended].tolist()
            self.ages[ended] = self._running[ended] = 0

    def keep(self, count: int) -> None:
        """Forget all but the latest `count`, and earlier lengths while their mean is the same."""
        count = max(count, FEWEST_EPISODES)
        latest, pool = self.lengths[-count:], self.lengths[-count * _POOLING :]
        if pool and abs(np.mean(latest) - np.mean(pool)) > 2 * np.std(latest) / math.sqrt(count):
            pool = latest
        self.lengths[:], self.totals[:] = pool, self.totals[-count:]

    @property
    def length(self) -> float:
        # An episode that has outlasted all of those shows that their mean is out of date.
        running = self.ages[self.ages > max(self.lengths, default=0)]
        lengths = [*self.lengths, *running.tolist()]
        return sum(lengths) / len(lengths) if lengths else 1.0

    def covering(self, steps: float) -> int:
        """At least so many steps, and whole episodes, so that no phase of one counts twice."""
        length = self.length
        return round(math.ceil(steps / length - 1e-9) * length)

    def standard_error(self, episodes: float) -> ndarray | float:
        """Of each cost per step, measured over so many episodes, times the mean length."""
        if len(self.totals) < 2:
            return 0.0
        totals, lengths = np.array(self.totals), np.array(self.lengths[-len(self.totals) :])
        rate = totals.sum(0) / lengths.sum()
        # Differences leave out the policy's own progress.
        scatter = np.square(np.diff(totals - np.outer(lengths, rate), axis=0)).mean(0) / 2
        return np.sqrt(scatter / max(episodes, 1) + (rate * self.length_error) ** 2)

    @property
    def length_error(self) -> float:
        """The standard error of the mean length."""
        return math.sqrt(np.var(self.lengths) / len(self.lengths)) if self.lengths else 0.0


def read_cost(info: dict[str, Any], key: str) -> float:
    if key not in info:
        raise ConstraintError(
            f"A step's info has no {key!r}; its keys are {sorted(map(str, info))}. Report the cost "
            "at every step, also when it is zero. CostFromFunction and FromSafetyGymnasium add it."
        )
    given = info[key]
    try:
        cost = float(given if isinstance(given, float | int) else np.asarray(given).item() + 0)
    except (TypeError, ValueError) as error:
        raise ConstraintError(f"info[{key!r}] must be one number, not {given!r}.") from error
    if not math.isfinite(cost):
        raise NonFiniteError(f"info[{key!r}] is {cost}. The environment must give finite costs.")
    return cost
