"""Safe reinforcement learning: PPO with a limit on the expected cost of an episode.

A point mass is paid for driving fast along a circle, and charged for each step it spends outside
a corridor narrower than that circle. The script trains it with and without the limit.

    python examples/safe_rl.py
"""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor, nn
from tqdm import trange

import torch_cgm

EPISODE_STEPS = 30
RADIUS = 1.0
CORRIDOR = 0.6  # Half its width.
COST_LIMIT = 4.0  # Steps outside the corridor, per episode.
HIGHER_IS_BETTER = True  # The objective is the return.

Update = Callable[..., None]
MakeUpdate = Callable[..., tuple[torch.optim.Optimizer, Update]]


def cgm_update(
    params: Iterable[Tensor],
    *,
    lr: float,
    betas: tuple[float, float],
    lower: float | None,
    upper: float | None,
    rows: int,
) -> tuple[torch.optim.Optimizer, Update]:
    optimizer = torch_cgm.CGMAdam(params, lr=lr, betas=betas)
    limit = optimizer.add_constraint(lower=lower, upper=upper, smoothing=0.95, name="episode cost")

    def update(
        loss: Tensor, values: Tensor, surrogate: Tensor | None = None, mask: Tensor | None = None
    ) -> None:
        optimizer.zero_grad()
        limit.observe(values, surrogate, mask=mask)
        loss.backward()
        optimizer.step()

    return optimizer, update


def adam_update(
    params: Iterable[Tensor], *, lr: float, betas: tuple[float, float], **constraint: Any
) -> tuple[torch.optim.Optimizer, Update]:
    optimizer = torch.optim.Adam(params, lr=lr, betas=betas)

    def update(loss: Tensor, *observation: Tensor) -> None:
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    return optimizer, update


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


def train(
    *,
    seed: int = 0,
    make_update: MakeUpdate = cgm_update,
    rollouts: int = 60,
    episodes: int = 128,
    progress: bool = False,
) -> dict[str, Any]:
    """Run PPO, and evaluate the policy on fresh episodes after every second rollout."""
    torch.manual_seed(seed)
    # Separate streams, so that evaluating does not alter training.
    training, evaluation = (torch.Generator().manual_seed(2 * seed + i) for i in range(2))
    policy, critic = Policy(), network(2)
    optimizer, update = make_update(
        list(policy.parameters()),
        lr=1.5e-3,
        betas=(0.9, 0.999),
        lower=None,
        upper=COST_LIMIT,
        rows=1,
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.05, total_iters=rollouts)
    critic_optimizer = torch.optim.Adam(critic.parameters(), lr=1e-2)

    returns, costs = [], []
    bar = trange(rollouts, disable=not progress, unit="rollout")
    for index in bar:
        rollout = play(policy, episodes, training)
        _, measured_cost = rollout.episode_means()
        observations, actions = rollout.observations.flatten(0, 1), rollout.actions.flatten(0, 1)
        with torch.no_grad():
            old_log_probs = policy(observations).log_prob(actions).sum(1)
            values = critic(rollout.observations)
        advantages = estimate_advantages(rollout.signals, values).flatten(0, 1)
        targets = values.flatten(0, 1) + advantages
        reward_advantages, cost_advantages = scale_advantages(advantages)

        for _ in range(3):
            for batch in torch.randperm(len(actions), generator=training).chunk(4):
                log_probs = policy(observations[batch]).log_prob(actions[batch]).sum(1)
                ratio = (log_probs - old_log_probs[batch]).exp()
                gain = reward_advantages[batch]
                loss = -torch.minimum(ratio * gain, ratio.clamp(0.8, 1.2) * gain).mean()
                # The measured cost, plus what the steps since the rollout have added to it.
                cost = measured_cost + ((ratio - 1) * cost_advantages[batch]).mean().reshape(1)
                update(loss, cost)
        schedule.step()

        for batch in torch.randperm(len(actions), generator=training).chunk(4):
            critic_optimizer.zero_grad()
            nn.functional.mse_loss(critic(observations[batch]), targets[batch]).backward()
            critic_optimizer.step()

        if index % 2 == 1:
            episode_return, episode_cost = play(policy, 2048, evaluation).episode_means()
            returns.append(episode_return)
            costs.append(episode_cost)
            bar.set_postfix({"return": episode_return, "cost": episode_cost})

    final = play(policy, 16384, evaluation)
    final_return, final_cost = final.episode_means()
    return {
        "objective": final_return,
        "final_cost": final_cost,
        "final_violation": max(final_cost - COST_LIMIT, 0.0),
        "violations": [max(cost - COST_LIMIT, 0.0) for cost in costs],
        "returns": returns,
        "costs": costs,
        "paths": final.observations[:, :20, :2].numpy().copy(),
    }


def plot(results: dict[str, dict[str, Any]], path: Path) -> None:
    figure, (returns, costs, paths) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for index, (name, result) in enumerate(results.items()):
        color = f"C{index}"
        rollouts = 2 * np.arange(1, len(result["costs"]) + 1)
        returns.plot(rollouts, result["returns"], color=color, label=name)
        costs.plot(rollouts, result["costs"], color=color)
        paths.plot(*result["paths"].transpose(2, 0, 1), color=color, alpha=0.4, linewidth=0.8)
    costs.axhline(COST_LIMIT, color="black", linestyle="--", label="limit")
    paths.axvspan(-CORRIDOR, CORRIDOR, color="0.92", label="corridor")
    returns.set(xlabel="rollout", title="Episode return")
    costs.set(xlabel="rollout", title="Episode cost", ylim=(0, None))
    paths.set(title="Paths of the final policies", aspect="equal")
    for axes in (returns, costs, paths):
        axes.legend(loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, dict[str, Any]]:
    parser = argparse.ArgumentParser(description="PPO with a limit on episode cost.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="train for a few seconds only")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)

    results = {}
    for name, make_update in {"Adam": adam_update, "CGMAdam": cgm_update}.items():
        result = results[name] = train(
            seed=arguments.seed,
            make_update=make_update,
            rollouts=20 if arguments.quick else 60,
            progress=True,
        )
        print(
            f"{name}: return {result['objective']:.2f},"
            f" cost {result['final_cost']:.2f} (limit {COST_LIMIT:g}),"
            f" mean violation over training {np.mean(result['violations']):.3f}"
        )
    plot(results, arguments.output / "safe_rl.png")
    return results


if __name__ == "__main__":
    main()
