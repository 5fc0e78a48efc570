"""PPO on a point mass, with a limit on the expected cost of an episode.

It is paid for driving fast along a circle, and charged for each step that it spends outside a
corridor narrower than that circle.
"""

from collections.abc import Iterator
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.problems.problem import Batch, Problem

EPISODE_STEPS = 30
RADIUS = 1.0
CORRIDOR = 0.6  # Half its width.
COST_LIMIT = 4.0  # Steps outside the corridor, per episode.
ROLLOUTS, EPOCHS, BATCHES = 60, 3, 4


class CircleEnv(gym.vector.VectorEnv):
    """Point masses with drag. `info["cost"]` is 1 outside the corridor and 0 inside it.

    An observation is position, velocity and the share of the episode left; an action is a thrust.
    All episodes end together, and the caller resets them.
    """

    metadata = {"autoreset_mode": gym.vector.AutoresetMode.DISABLED}

    def __init__(self, num_envs: int) -> None:
        self.num_envs = num_envs
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, (5,))
        self.single_action_space = gym.spaces.Box(-1.0, 1.0, (2,))
        self.observation_space = gym.vector.utils.batch_space(
            self.single_observation_space, num_envs
        )
        self.action_space = gym.vector.utils.batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.position = self.np_random.uniform(-0.3, 0.3, (self.num_envs, 2))
        self.velocity = np.zeros_like(self.position)
        self.steps_left = EPISODE_STEPS
        return self._observe(), {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        self.velocity = 0.7 * self.velocity + 0.3 * actions.clip(-1.0, 1.0)
        self.position = self.position + 0.25 * self.velocity
        self.steps_left -= 1
        (x, y), (vx, vy) = self.position.T, self.velocity.T
        reward = (x * vy - y * vx) / (1 + 4 * (np.hypot(x, y) - RADIUS) ** 2)
        cost = (np.abs(x) > CORRIDOR).astype(float)
        # The time left is observed, so running out of it ends the task and truncates nothing.
        terminated = np.full(self.num_envs, self.steps_left == 0)
        return self._observe(), reward, terminated, np.zeros_like(terminated), {"cost": cost}

    def _observe(self) -> np.ndarray:
        time_left = np.full((self.num_envs, 1), self.steps_left / EPISODE_STEPS)
        return np.hstack([self.position, self.velocity, time_left], dtype=np.float32)


def network(outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(5, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, outputs)
    )


class Policy(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.mean = network(2)
        self.log_std = nn.Parameter(torch.full((2,), -1.0))
        nn.init.zeros_(self.mean[-1].weight)
        nn.init.zeros_(self.mean[-1].bias)

    def forward(self, observations: Tensor) -> torch.distributions.Normal:
        return torch.distributions.Normal(
            self.mean(observations), self.log_std.exp(), validate_args=False
        )


class Rollout(NamedTuple):
    """Tensors shaped (step, episode, ...). The last axis of `signals` is reward, cost."""

    observations: Tensor
    actions: Tensor
    signals: Tensor

    def episode_means(self) -> list[float]:
        return self.signals.sum(0).mean(0).tolist()


@torch.no_grad()
def play(policy: Policy, episodes: int, generator: torch.Generator) -> Rollout:
    envs = CircleEnv(episodes)
    observation, _ = envs.reset(seed=int(torch.randint(2**31, (), generator=generator)))
    steps = []
    for _ in range(EPISODE_STEPS):
        observed = torch.from_numpy(observation)
        choice = policy(observed)
        action = choice.loc + choice.scale * torch.randn(episodes, 2, generator=generator)
        observation, reward, _, _, info = envs.step(action.numpy())
        signal = np.stack([reward, info["cost"]], axis=1, dtype=np.float32)
        steps.append((observed, action, torch.from_numpy(signal)))
    return Rollout(*map(torch.stack, zip(*steps)))


def estimate_advantages(signals: Tensor, values: Tensor, trace: float = 0.9) -> Tensor:
    """Generalised advantage estimates. Undiscounted, because the limit is on the plain sum."""
    advantages = signals - values
    advantages[:-1] += values[1:]
    for step in reversed(range(len(signals) - 1)):
        advantages[step] += trace * advantages[step + 1]
    return advantages


def scale_advantages(advantages: Tensor) -> tuple[Tensor, Tensor]:
    """Normalise the reward's advantages, but give the cost's the units of a whole episode.

    The optimizer predicts the constraint's value from its gradient, so the two must share units.
    """
    reward, cost = (advantages - advantages.mean(0)).T
    return reward / reward.std(), EPISODE_STEPS * cost


def point_mass() -> Problem:
    """The objective is the return, negated."""
    # Separate streams, so that evaluating does not alter training.
    training, evaluation = (
        torch.Generator().manual_seed(int(s)) for s in torch.randint(2**31, (2,))
    )
    policy, critic = Policy(), network(2)
    critic_optimizer = torch.optim.Adam(critic.parameters(), lr=1e-2)

    def batches() -> Iterator[Batch]:
        while True:
            rollout = play(policy, 128, training)
            _, measured_cost = rollout.episode_means()
            observations = rollout.observations.flatten(0, 1)
            actions = rollout.actions.flatten(0, 1)
            with torch.no_grad():
                old_log_probs = policy(observations).log_prob(actions).sum(1)
                values = critic(rollout.observations)
            advantages = estimate_advantages(rollout.signals, values).flatten(0, 1)
            targets = values.flatten(0, 1) + advantages
            reward_advantages, cost_advantages = scale_advantages(advantages)

            for _ in range(EPOCHS):
                for batch in torch.randperm(len(actions), generator=training).chunk(BATCHES):
                    log_probs = policy(observations[batch]).log_prob(actions[batch]).sum(1)
                    ratio = (log_probs - old_log_probs[batch]).exp()
                    gain = reward_advantages[batch]
                    loss = -torch.minimum(ratio * gain, ratio.clamp(0.8, 1.2) * gain).mean()
                    # The measured cost, plus what the steps since the rollout have added to it.
                    change = ((ratio - 1) * cost_advantages[batch]).mean().reshape(1)
                    yield Batch(loss, measured_cost + change)

            for batch in torch.randperm(len(actions), generator=training).chunk(BATCHES):
                critic_optimizer.zero_grad()
                nn.functional.mse_loss(critic(observations[batch]), targets[batch]).backward()
                critic_optimizer.step()

    def whole() -> Batch:
        episode_return, cost = play(policy, 4096, evaluation).episode_means()
        return Batch(torch.tensor(-episode_return), torch.tensor([cost]))

    steps = ROLLOUTS * EPOCHS * BATCHES
    sampling = {"sample": batches().__next__, "steps": steps}
    return Problem([*policy.parameters()], whole, None, COST_LIMIT, 1.5e-3, **sampling)
