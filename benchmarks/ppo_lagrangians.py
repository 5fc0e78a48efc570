"""The usual Lagrangians, in the PPO and with the cost critic that `ConstrainedPPO` has."""

from typing import Any

import numpy as np
import torch

from torch_cgm.sb3._cost_ppo import CostPPO


class LagrangianPPO(CostPPO):
    """PPO on the advantage (reward − λ·cost) / (1 + λ), with λ set once a rollout."""

    standardises_cost: bool

    def __init__(self, policy: str, env: Any, cost_limit: float, **ppo_arguments: Any) -> None:
        self.cost_limit = cost_limit
        super().__init__(policy, env, normalize_advantage=False, **ppo_arguments)

    def multiplier(self, excess: float) -> float:
        raise NotImplementedError

    def train(self) -> None:
        rollout = self._assess_rollout()
        multiplier = self.multiplier(float(rollout.episode_cost[0]) - self.cost_limit)
        reward = self.rollout_buffer.advantages
        reward = (reward - reward.mean()) / (reward.std() + 1e-8)
        cost = rollout.advantages.cpu().numpy().reshape(reward.shape)
        if self.standardises_cost:
            cost = cost / (cost.std() + 1e-8)
        mixed = (reward - multiplier * cost) / (1 + multiplier)
        self.rollout_buffer.advantages = mixed.astype(np.float32)
        super().train()


class PIDLagrangianPPO(LagrangianPPO):
    """Stooke, Achiam and Abbeel's controller, with FSRL's gains times `scale`."""

    standardises_cost = True

    def __init__(self, *arguments: Any, scale: float = 1.0, **ppo_arguments: Any) -> None:
        super().__init__(*arguments, **ppo_arguments)
        self.gains = scale * np.array([0.05, 0.0005, 0.1])
        self.integral = self.last_excess = 0.0

    def multiplier(self, excess: float) -> float:
        rise = max(excess - self.last_excess, 0.0)
        self.integral, self.last_excess = max(self.integral + excess, 0.0), excess
        return max(float(self.gains @ [excess, self.integral, rise]), 0.0)


class AdamLagrangianPPO(LagrangianPPO):
    """OmniSafe's: Adam on the multiplier, and cost advantages that are only centred."""

    standardises_cost = False

    def __init__(self, *arguments: Any, rate: float = 0.035, **ppo_arguments: Any) -> None:
        super().__init__(*arguments, **ppo_arguments)
        self.dual = torch.tensor(0.001)
        self.dual_optimizer = torch.optim.Adam([self.dual], lr=rate, maximize=True)

    def multiplier(self, excess: float) -> float:
        self.dual.grad = torch.tensor(excess)
        self.dual_optimizer.step()
        return float(self.dual.clamp_(min=0))
