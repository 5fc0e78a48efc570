"""Safe reinforcement learning: a hopping robot may speed on at most 25 steps of an episode.

pip install ".[sb3]" "gymnasium[mujoco]"
python examples/safe_rl.py
"""

import argparse

import gymnasium as gym
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from torch_cgm.sb3 import ConstrainedPPO, CostFromFunction


def hopper() -> gym.Env:
    """The speed limit is that of Safety-Gymnasium's velocity task."""
    return CostFromFunction(gym.make("Hopper-v5"), lambda _, __, info: info["x_velocity"] > 0.7402)


def main(argv: list[str] | None = None) -> ConstrainedPPO:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=100_000)
    steps = parser.parse_args(argv).steps
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.

    env = VecNormalize(make_vec_env(hopper, n_envs=8))
    model = ConstrainedPPO("MlpPolicy", env, cost_limit=25, n_steps=256, batch_size=256, verbose=1)
    return model.learn(steps)


if __name__ == "__main__":
    main()
