"""The cost critic, and the advantages that it gives."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn

_SCALE_MEMORY = 0.8


class CostCritic(nn.Module):
    """Each cost's discounted sum from here on. It sees `extras` numbers beside the observation."""

    scale: Tensor

    def __init__(self, policy: BasePolicy, widths: list[int], extras: int, costs: int) -> None:
        super().__init__()
        self._space, self._normalize = policy.observation_space, policy.normalize_images
        self.features = policy.make_features_extractor()
        inputs, activation = self.features.features_dim + extras, vars(policy)["activation_fn"]
        self.head = nn.Sequential(*create_mlp(inputs, costs, widths, activation))
        self.register_buffer("scale", torch.zeros(costs))

    def forward(self, observations: Any, extras: Tensor) -> Tensor:
        """In units of `scale`."""
        features = self.features(preprocess_obs(observations, self._space, self._normalize))
        return self.head(torch.cat([features, extras.view(len(features), -1)], dim=1))

    @torch.no_grad()
    def rescale_(self, targets: Tensor) -> Tensor:
        """Follow the targets' size without changing a prediction. Gives them in the new units."""
        size = targets.square().mean(0).sqrt()
        following = torch.where(self.scale > 0, size.lerp(self.scale, _SCALE_MEMORY), size)
        # A batch with no cost has no size to follow, and the weights would grow without end.
        self.set_scale_(torch.where(size > 0, following, self.scale))
        return torch.where(self.scale > 0, targets / self.scale, 0.0)

    @torch.no_grad()
    def set_scale_(self, scale: Tensor) -> None:
        last: Any = self.head[-1]
        ratio = torch.where(scale > 0, self.scale / scale, 0.0)
        last.weight.mul_(ratio[:, None])
        last.bias.mul_(ratio)
        self.scale.copy_(scale)


def estimate_advantages(
    costs: ndarray, values: ndarray, ends: ndarray, discount: float, trace: float
) -> ndarray:
    """Generalised advantage estimates by (step, environment, cost). `values` has one more step."""
    carried = discount * ~ends[..., None]
    advantages = costs + carried * values[1:] - values[:-1]
    for step in reversed(range(len(costs) - 1)):
        advantages[step] += trace * carried[step] * advantages[step + 1]
    return advantages.astype(np.float32)
