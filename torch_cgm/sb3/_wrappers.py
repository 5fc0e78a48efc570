"""Environment wrappers that put a cost into `info`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym

Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class CostFromFunction(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Sets `info[key]` to `cost(observation, action, info)` of the step just taken."""

    def __init__(
        self,
        env: gym.Env,
        cost: Callable[[Any, Any, dict[str, Any]], SupportsFloat],
        key: str = "cost",
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, cost=cost, key=key, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self._cost, self._key = cost, key

    def step(self, action: Any) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = self._cost(observation, action, info)
        return observation, reward, terminated, truncated, info | {self._key: cost}


class FromSafetyGymnasium(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Moves the third of the six values that Safety-Gymnasium's `step` returns to `info[key]`."""

    def __init__(self, env: gym.Env, key: str = "cost") -> None:
        gym.utils.RecordConstructorArgs.__init__(self, key=key)
        gym.Wrapper.__init__(self, env)
        self._key = key

    def step(self, action: Any) -> Step:
        values: Any = self.env.step(action)
        if len(values) != 6:
            raise ValueError(
                f"FromSafetyGymnasium expects step() to return six values, not {len(values)}. An "
                "environment that puts its cost in info needs no wrapper."
            )
        observation, reward, cost, terminated, truncated, info = values
        return observation, reward, terminated, truncated, info | {self._key: cost}
