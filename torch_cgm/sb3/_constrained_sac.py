"""SAC under limits on the expected cost of an episode."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import ndarray

from .._optimizer.constrained import Constrained
from ._agent import CostLimit, Limiting
from ._cost_sac import CostSAC, Transitions

SWING_WINDOWS = 10


class ConstrainedSAC(Limiting, CostSAC):
    """SAC whose actor's optimizer holds limits on an episode's expected, undiscounted cost.

    With c a step's cost, Q its critic and L the mean length of an episode, each limit is

        L · mean(c + Q(s, π(s)) − Q(s, a)) ≤ limit,   over the last few episodes.

    The Q-values add what the policy has changed since then, so that the value answers each step at
    once. Its gradient is that of L · mean Q(s, π(s)) over the replay buffer, as the loss's is.

    Args:
        cost_limit: a number for `info["cost"]`, or a dict from `info` keys to limits.
        confidence: aim inside each limit by this quantile of the measured cost's swings, and by at
            most half the limit. None aims at the limit itself.
        sac_arguments: those of SAC.
    """

    def __init__(
        self,
        policy: Any,
        env: Any,
        cost_limit: CostLimit = None,
        *,
        confidence: float | None = 0.9,
        **sac_arguments: Any,
    ) -> None:
        self.cost_limit, self.confidence = cost_limit, confidence
        super().__init__(policy, env, **sac_arguments)

    def _setup_model(self) -> None:
        super()._setup_model()
        self.actor.optimizer = self._constrained(self.actor.optimizer)

    def _prepare_restraint(self, episode_cost: ndarray, recent: int) -> None:
        optimizer, limits = self.actor.optimizer, self._limit_array()
        assert isinstance(optimizer, Constrained)
        episodes = self._episodes
        error = np.hypot(
            self._swing(recent), episode_cost * episodes.length_error / episodes.length
        )
        # An aim that no policy can reach, such as a cost below zero, makes the policy stand still.
        margins = np.minimum(self._quantile() * error, abs(limits) / 2)
        self._aim(optimizer, limits - margins)

    def _restrain_actor(self, batch: Transitions, episode_cost: ndarray, recent: int) -> None:
        optimizer, length = self.actor.optimizer, self._episodes.length
        assert isinstance(optimizer, Constrained)
        with torch.no_grad():
            observations, actions, *_ = self._sample(len(batch.costs), recent)
            change = self._cost_to_go(observations) - self._cost_to_go(observations, actions)
        values = episode_cost + length * change.mean(0).cpu().numpy()
        surrogates = length * self._cost_to_go(batch.observations).mean(0)
        for key, value, surrogate in zip(self._cost_keys, values, surrogates):
            optimizer.constraints[key].observe(value, surrogate)
        self._log_multipliers(optimizer)

    def _swing(self, window: int) -> ndarray | float:
        """The measured cost's usual change between windows of steps.

        For normal errors that is about their standard deviation. Unlike the scatter of single
        episodes, it shows the critic's errors too, which move all of a window's episodes at once.
        """
        buffer: Any = self.replay_buffer
        windows = min(buffer.cost_steps // window, SWING_WINDOWS)
        if windows < 2:
            return 0.0
        costs = self._latest_costs(windows * window).reshape(windows, -1, len(self._cost_keys))
        changes = np.diff(costs.mean(1, dtype=float), axis=0)
        return self._episodes.length * np.median(abs(changes), axis=0)
