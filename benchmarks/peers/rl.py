"""The usual Lagrangians, in the PPO and the SAC, with the cost critics, that our agents have."""

from typing import Any

import numpy as np
import torch

from torch_cgm.sb3._cost_ppo import CostPPO
from torch_cgm.sb3._cost_sac import CostSAC, Transitions


class PID:
    """Stooke, Achiam and Abbeel's controller, with FSRL's gains times `scale`."""

    def __init__(self, scale: float) -> None:
        self.gains = scale * np.array([0.05, 0.0005, 0.1])
        self.integral = self.last_excess = 0.0

    def __call__(self, excess: float) -> float:
        rise = max(excess - self.last_excess, 0.0)
        self.integral, self.last_excess = max(self.integral + excess, 0.0), excess
        return max(float(self.gains @ [excess, self.integral, rise]), 0.0)


class Adam:
    """Adam on the multiplier, as in OmniSafe."""

    def __init__(self, rate: float) -> None:
        self.dual = torch.tensor(0.001)
        self.optimizer = torch.optim.Adam([self.dual], lr=rate, maximize=True)

    def __call__(self, excess: float) -> float:
        self.dual.grad = torch.tensor(excess)
        self.optimizer.step()
        return float(self.dual.clamp_(min=0))


class LagrangianPPO(CostPPO):
    """PPO on the advantage (reward − λ·cost) / (1 + λ), with λ set once a rollout."""

    def __init__(self, policy: str, env: Any, limit: float, controller: PID | Adam, **options: Any):
        self.cost_limit, self.controller = limit, controller
        super().__init__(policy, env, normalize_advantage=False, **options)

    def train(self) -> None:
        steps, episode_cost = self._assess_rollout()
        multiplier = self.controller(float(episode_cost[0]) - self.cost_limit)
        reward = self.rollout_buffer.advantages
        reward = (reward - reward.mean()) / (reward.std() + 1e-8)
        cost = steps.advantages[-reward.size :].cpu().numpy().reshape(reward.shape)
        if isinstance(self.controller, PID):  # FSRL standardises them, and OmniSafe only centres.
            cost = cost / (cost.std() + 1e-8)
        mixed = (reward - multiplier * cost) / (1 + multiplier)
        self.rollout_buffer.advantages = mixed.astype(np.float32)
        super().train()


class LagrangianSAC(CostSAC):
    """SAC whose actor minimises (its loss + λ·Q) / (1 + λ), with λ set as episodes end."""

    def __init__(self, policy: str, env: Any, limit: float, controller: PID | Adam, **options: Any):
        self.cost_limit, self.controller = limit, controller
        self.multiplier, self.episodes_seen = 0.0, 0
        super().__init__(policy, env, **options)

    def _prepare_restraint(self, episode_cost: np.ndarray, recent: int) -> None:
        if self._episode_num > self.episodes_seen:
            self.multiplier = self.controller(float(episode_cost[0]) - self.cost_limit)
            self.episodes_seen = self._episode_num

    def _restrain_actor(self, batch: Transitions, episode_cost: np.ndarray, recent: int) -> None:
        params = list(self.actor.parameters())
        (self.multiplier * self._cost_to_go(batch.observations).mean()).backward(inputs=params)
        for param in params:
            param.grad /= 1 + self.multiplier
