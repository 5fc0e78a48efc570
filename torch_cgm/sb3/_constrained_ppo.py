"""PPO under limits on the expected cost of an episode."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._optimizer.constrained import Constrained
from ._agent import CostLimit, Limiting
from ._cost_ppo import CostPPO, Steps

# One gradient does not hold for all of a rollout's updates, so it is taken this many times.
OBSERVATIONS = 5
# The most ordinary steps that a rollout's restoring moves add up to. Clipping does not bound them.
RESTORING_STEPS = 10
# Updates cut the cost on their own rollout by more than on the next. The excess is the median over
# so many rollouts.
OPTIMISM_SPAN = 10


class ConstrainedPPO(Limiting, CostPPO):
    """PPO whose policy's optimizer holds limits on an episode's expected, undiscounted cost.

    With c a step's cost, A its advantage, ρ PPO's probability ratio and L the mean length of an
    episode, each limit is the constraint

        L · mean(c + (ρ − 1) A) ≤ limit,   over the last rollout, or the last whole episodes.

    Args:
        cost_limit: a number for `info["cost"]`, or a dict from `info` keys to limits.
        confidence: aim inside each limit by this quantile of the measured cost's error. None aims
            at the limit itself.
        ppo_arguments: those of PPO.
    """

    def __init__(
        self,
        policy: Any,
        env: Any,
        cost_limit: CostLimit = None,
        *,
        confidence: float | None = 0.9,
        **ppo_arguments: Any,
    ) -> None:
        self.cost_limit, self.confidence = cost_limit, confidence
        super().__init__(policy, env, **ppo_arguments)

    @property
    def _updates(self) -> int:
        return self.n_epochs * math.ceil(self.n_steps * self.n_envs / self.batch_size)

    def _setup_model(self) -> None:
        super()._setup_model()
        # Zeros outvote the first rollouts, whose long moves say little of later ones.
        zeros = [[0.0] * len(self._cost_keys)] * OPTIMISM_SPAN
        self._excesses: list[list[float]] = vars(self).get("_excesses", zeros)
        restoring = min(RESTORING_STEPS / self._updates, 1.0)
        self.policy.optimizer = self._constrained(self.policy.optimizer, restore_limit=restoring)

    def train(self) -> None:
        optimizer, expected = self.policy.optimizer, self._recent and self._cost_of(self._recent)
        assert isinstance(optimizer, Constrained)
        steps, _ = self._assess_rollout()
        if expected is not None:
            excess = (self._cost_of(steps) - expected).tolist()
            self._excesses = [*self._excesses[1:], excess]
        optimism = np.median(self._excesses, axis=0).clip(min=0)
        error = self._episodes.standard_error(len(steps.costs) / self._episodes.length)
        self._aim(optimizer, self._limit_array() - optimism - self._quantile() * error)
        updates, period = itertools.count(), math.ceil(self._updates / OBSERVATIONS)

        def observe_if_due(*_: Any) -> None:
            if next(updates) % period == 0:
                self._observe(optimizer, steps)

        with optimizer.register_step_pre_hook(observe_if_due):
            super().train()
        self._catch_up(steps)
        self._log_multipliers(optimizer)

    def _cost_of(self, steps: Steps) -> ndarray:
        """An episode's, under the current policy."""
        return self._episodes.length * (steps.costs + steps.changes).mean(0).cpu().numpy()

    @torch.enable_grad()
    def _observe(self, optimizer: Constrained, steps: Steps) -> None:
        for part in map(steps.select, steps.parts()):
            costs = part.costs + part.changes + self._effect(part, self._log_probs(part))
            for key, cost in zip(self._cost_keys, self._episodes.length * costs.mean(0)):
                optimizer.constraints[key].observe(cost, weight=len(costs))

    @torch.no_grad()
    def _catch_up(self, steps: Steps) -> None:
        """Book this rollout's updates, so that the ratios of steps that stay on start from 1."""
        for part in map(steps.select, steps.parts()):
            log_probs = self._log_probs(part)
            part.changes.add_(self._effect(part, log_probs))
            part.log_probs.copy_(log_probs)

    def _log_probs(self, steps: Steps) -> Tensor:
        return self.policy.evaluate_actions(steps.observations, steps.actions)[1]

    def _effect(self, steps: Steps, log_probs: Tensor) -> Tensor:
        return (log_probs - steps.log_probs).expm1()[:, None] * steps.advantages
