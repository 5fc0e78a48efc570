"""PPO under limits on the expected cost of an episode."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._optimizer.constrained import Constrained
from ._cost_ppo import CostPPO, CostRollout, select

# One gradient does not hold for all of a rollout's steps, so it is taken this many times.
OBSERVATIONS = 5
# The most ordinary steps that a rollout's restoring moves add up to. Clipping does not bound them.
RESTORING_STEPS = 10
# κ at the highest lr, before it is capped at 1. A rollout's steps all follow one measurement, so
# the usual κ would let the margin fade while the policy still moves.
GAIN = 3.0
# Costs are seldom negative, so a wider margin than this share of the limit could not be reached.
WIDEST_MARGIN = 0.6
# The rate at which the surrogate's optimism is learned, per rollout.
OPTIMISM_RATE = 0.3


class ConstrainedPPO(CostPPO):
    """PPO whose policy's optimizer holds limits on an episode's expected, undiscounted cost.

    With A the cost's advantage, L the mean length of an episode, and ρ PPO's probability ratio,
    each limit is the constraint

        measured cost + L · mean((ρ − 1) A) ≤ limit.

    The steps fit the noise in A, so the next rollout measures more than this predicts. That
    optimism is learned, and added in as a rollout's steps go by.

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
        self._optimism: Any = 0.0
        self._predicted: ndarray | None = None
        super().__init__(policy, env, **ppo_arguments)

    def _setup_model(self) -> None:
        super()._setup_model()
        self._constrain(self.policy.optimizer, self._rollout_steps or self._count_updates())

    def _count_updates(self) -> int:
        return self.n_epochs * math.ceil(self.n_steps * self.n_envs / self.batch_size)

    def _constrain(self, base: torch.optim.Optimizer, steps: int) -> None:
        """A rollout's noise lasts for all its `steps`, so the estimates remember that long."""
        restoring = min(RESTORING_STEPS / steps, 1.0)
        peak_lr = max(self.lr_schedule(left / 10) for left in range(11)) or 1.0
        optimizer = Constrained(
            base, alpha=GAIN / peak_lr, active_set="all", restore_limit=restoring, distributed=False
        )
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
        if self._predicted is not None:
            surprise = rollout.episode_cost - self._predicted
            self._optimism += OPTIMISM_RATE * (surprise - self._optimism)

        def observe_if_due(*_: Any) -> None:
            if (step := next(steps)) % period == 0:
                self._observe(rollout, step / self._rollout_steps)

        with self._optimizer.register_step_pre_hook(observe_if_due):
            super().train()
        with torch.no_grad():
            total = sum(count * change.cpu().numpy() for count, change in self._changes(rollout))
        self._predicted = rollout.episode_cost + total / len(rollout.actions)
        metrics = self._optimizer.metrics()
        for key in self._cost_keys:
            self.logger.record(
                f"constraint/{key}_multiplier", metrics.get(f"{key}/multiplier", 0.0)
            )

    @torch.enable_grad()
    def _observe(self, rollout: CostRollout, progress: float) -> None:
        handles, metrics = self._optimizer.constraints, self._optimizer.metrics()
        limits = self._limit_array()
        margins = np.array([metrics.get(f"{key}/margin", 0.0) for key in self._cost_keys])
        aims = limits - np.minimum(margins, WIDEST_MARGIN * limits.clip(min=0))
        # Offsetting the optimism asks for a fall in cost. Where little cost is left none can come,
        # which would confirm the optimism for good.
        is_low = (rollout.episode_cost < aims) & (aims > 0)
        missing = (1 - rollout.episode_cost / np.where(is_low, aims, 1.0)).clip(max=1) * is_low
        bounds = aims + margins + missing * np.maximum(self._optimism, 0.0)
        for key, bound in zip(self._cost_keys, bounds.tolist()):
            handles[key].upper = bound
        levels = rollout.episode_cost + progress * self._optimism
        for count, changes in self._changes(rollout):
            for key, level, change in zip(self._cost_keys, levels.tolist(), changes):
                handles[key].observe(level + change, weight=count)

    def _changes(self, rollout: CostRollout) -> Iterator[tuple[int, Tensor]]:
        """For each part of the rollout: its size, and each cost's change since it was collected."""
        for part in rollout.parts():
            observations, actions = select(rollout.observations, part), rollout.actions[part]
            log_probs = self.policy.evaluate_actions(observations, actions)[1]
            moved = (log_probs - rollout.log_probs[part]).expm1()
            yield len(moved), rollout.episode_length * moved @ rollout.advantages[part] / len(moved)
