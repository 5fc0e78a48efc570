"""A tiny environment, and quick settings for both agents and their parents."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback

from torch_cgm.sb3 import ConstrainedPPO, ConstrainedSAC

VECTOR = gym.spaces.Box(-1.0, 1.0, (2,))
PARENTS = {ConstrainedPPO: PPO, ConstrainedSAC: SAC}
SMALL = {
    PPO: {"n_steps": 32, "batch_size": 16, "n_epochs": 2},
    SAC: {"learning_starts": 20, "batch_size": 16, "buffer_size": 500, "train_freq": 4},
}
both_agents = pytest.mark.parametrize("agent", PARENTS, ids=["PPO", "SAC"])


class Throttle(gym.Env):
    """Each step pays the action's first entry, which also costs fuel. The second costs wear."""

    def __init__(self, observation_space=VECTOR, action_space=VECTOR, length=10):
        self.observation_space, self.action_space = observation_space, action_space
        self.length = length
        observation_space.seed(0)
        self.view = observation_space.sample()

    def reset(self, *, seed=None, options=None):
        self.age = 0
        return self.view, {}

    def step(self, action):
        self.age += 1
        first, second = np.resize(action, 2).astype(float)
        info = {"cost": first + 1, "wear": second + 1, "age": self.age}
        return self.view, first + second, False, self.age == self.length, info


def small(kind, env, *limit, policy="MlpPolicy", **options):
    layers = {"net_arch": [8]} | options.pop("policy_kwargs", {})
    options = SMALL[PARENTS.get(kind, kind)] | {"seed": 0, "policy_kwargs": layers} | options
    return kind(policy, env, *limit, **options)


class Log(BaseCallback):
    def __init__(self):
        super().__init__()
        self.records = []

    def _on_step(self):
        return True

    def _on_rollout_start(self):
        if any(key.startswith("constraint/") for key in self.logger.name_to_value):
            self.records.append(dict(self.logger.name_to_value))

    _on_training_end = _on_rollout_start


def logged(model, steps, key, **options):
    model.learn(steps, callback=(log := Log()), **options)
    return [record[key] for record in log.records]


def weights(*modules):
    return torch.cat([p.detach().flatten() for module in modules for p in module.parameters()])


def all_weights(model):
    return weights(model.policy, model.cost_critic)
