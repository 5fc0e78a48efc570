"""The cost critic, and the advantages that it gives."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn

_SCALE_MEMORY = 0.8


class CostCritic(nn.Module):
    """Each cost's discounted sum over the rest of the episode, shaped like the policy's critic.

    A limit counts nothing after a truncation, so the critic also sees the episode's age.
    """

    scale: Tensor

    def __init__(self, policy: ActorCriticPolicy, costs: int) -> None:
        super().__init__()
        self._space, self._normalize = policy.observation_space, policy.normalize_images
        self.features = policy.make_features_extractor()
        widths: Any = policy.net_arch
        widths = widths.get("vf", []) if isinstance(widths, dict) else widths
        inputs = self.features.features_dim + 1
        self.head = nn.Sequential(*create_mlp(inputs, costs, widths, policy.activation_fn))
        self.register_buffer("scale", torch.zeros(costs))

    def forward(self, observations: Any, age: Tensor) -> Tensor:
        """In units of `scale`."""
        features = self.features(preprocess_obs(observations, self._space, self._normalize))
        return self.head(torch.cat([features, age[:, None]], dim=1))

    @torch.no_grad()
    def rescale_(self, targets: Tensor) -> Tensor:
        """Follow the targets' size without changing a prediction. Gives them in the new units."""
        size = targets.square().mean(0).sqrt()
        scale = torch.where(self.scale > 0, size.lerp(self.scale, _SCALE_MEMORY), size)
        last: Any = self.head[-1]
        ratio = torch.where(scale > 0, self.scale / scale, 0.0)
        last.weight.mul_(ratio[:, None])
        last.bias.mul_(ratio)
        self.scale.copy_(scale)
        return torch.where(scale > 0, targets / scale, 0.0)


def estimate_advantages(
    costs: ndarray, values: ndarray, ends: ndarray, discount: float, trace: float
) -> ndarray:
    """Generalised advantage estimates by (step, environment, cost). `values` has one more step."""
    carried = discount * ~ends[..., None]
    advantages = costs + carried * values[1:] - values[:-1]
    for step in reversed(range(len(costs) - 1)):
        advantages[step] += trace * carried[step] * advantages[step + 1]
    return advantages.astype(np.float32)
