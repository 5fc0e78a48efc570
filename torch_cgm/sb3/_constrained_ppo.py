"""PPO under limits on the expected cost of an episode."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import torch

from .._optimizer.constrained import Constrained
from ._cost_ppo import CostPPO, CostRollout, select

# One gradient does not hold for all of a rollout's steps, so it is taken this many times.
OBSERVATIONS = 5
# The most ordinary steps that a rollout's restoring moves add up to. Clipping does not bound them.
RESTORING_STEPS = 10
# Costs are seldom negative, so a wider margin than this share of the limit could not be reached.
WIDEST_MARGIN = 0.5


class ConstrainedPPO(CostPPO):
    """PPO whose policy's optimizer holds limits on an episode's expected, undiscounted cost.

    With A the cost's advantage, L the mean length of an episode, and ρ PPO's probability ratio,
    each limit is the constraint

        measured cost + L · mean((ρ − 1) A) ≤ limit.

    Args:
        cost_limit: a number for `info["cost"]`, or a dict from `info` keys to limits.
        confidence: as in `add_constraint`. None aims at the limit itself.
        ppo_arguments: those of PPO.
    """

    def __init__(
        self,
        policy: Any,
        env: Any,
        cost_limit: float | Mapping[str, float] | None = None,
        *,
        confidence: float | None = 0.9,
        **ppo_arguments: Any,
    ) -> None:
        self.cost_limit, self.confidence = cost_limit, confidence
        self._rollout_steps = 0
        super().__init__(policy, env, **ppo_arguments)

    def _setup_model(self) -> None:
        super()._setup_model()
        self._constrain(self.policy.optimizer, self._rollout_steps or self._count_updates())

    def _count_updates(self) -> int:
        return self.n_epochs * math.ceil(self.n_steps * self.n_envs / self.batch_size)

    def _constrain(self, base: torch.optim.Optimizer, steps: int) -> None:
        """A rollout's noise lasts for all its `steps`, so the estimates remember that long."""
        restoring = min(RESTORING_STEPS / steps, 1.0)
        optimizer = Constrained(base, active_set="all", restore_limit=restoring, distributed=False)
        for key in self._cost_keys:
            optimizer.add_constraint(
                name=key, smoothing=math.exp(-1 / steps), confidence=self.confidence
            )
        self.policy.optimizer, self._rollout_steps = optimizer, steps

    @property
    def _optimizer(self) -> Constrained:
        assert isinstance(self.policy.optimizer, Constrained)
        return self.policy.optimizer

    def train(self) -> None:
        if self._count_updates() != self._rollout_steps:
            self._constrain(self._optimizer.base, self._count_updates())
        rollout, steps = self._assess_rollout(), itertools.count()
        period = math.ceil(self._rollout_steps / OBSERVATIONS)

        def observe_if_due(*_: Any) -> None:
            if next(steps) % period == 0:
                self._observe(rollout)

        with self._optimizer.register_step_pre_hook(observe_if_due):
            super().train()
        metrics = self._optimizer.metrics()
        for key in self._cost_keys:
            self.logger.record(
                f"constraint/{key}_multiplier", metrics.get(f"{key}/multiplier", 0.0)
            )

    @torch.enable_grad()
    def _observe(self, rollout: CostRollout) -> None:
        handles, metrics = self._optimizer.constraints, self._optimizer.metrics()
        for key, limit in self.cost_limits.items():
            too_wide = metrics.get(f"{key}/margin", 0.0) - WIDEST_MARGIN * max(limit, 0.0)
            handles[key].upper = limit + max(too_wide, 0.0)
        for part in rollout.parts():
            observations, actions = select(rollout.observations, part), rollout.actions[part]
            log_probs = self.policy.evaluate_actions(observations, actions)[1]
            ratios = (log_probs - rollout.log_probs[part]).exp()
            changes = rollout.episode_length * (ratios - 1) @ rollout.advantages[part] / len(ratios)
            for key, measured, change in zip(self._cost_keys, rollout.episode_cost, changes):
                handles[key].observe(change + measured, weight=len(ratios))
