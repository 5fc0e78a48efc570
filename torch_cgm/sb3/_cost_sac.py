"""SAC that keeps its costs and learns their Q-values, and leaves acting on them to a subclass."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from stable_baselines3 import SAC
from stable_baselines3.common.torch_layers import get_actor_critic_arch
from stable_baselines3.common.utils import get_parameters_by_name, polyak_update
from torch import Tensor
from torch.utils._pytree import tree_map

from .._errors import ConstraintError
from ._agent import CostAgent
from ._critic import CostCritic
from ._episodes import FEWEST_EPISODES


class Transitions(NamedTuple):
    observations: Any
    actions: Tensor
    next_observations: Any
    costs: Tensor
    goes_on: Tensor


class CostSAC(CostAgent, SAC):
    """The costs are attributes of the replay buffer, so that any kind of buffer keeps them.

    `costs` is by step, environment and key, and holds the last `cost_steps` steps.
    """

    _optimizer_name = "actor.optimizer"

    def _new_critic(self) -> CostCritic:
        policy: Any = self.policy
        actions = math.prod(self.action_space.shape or ())
        critic = CostCritic(
            policy, get_actor_critic_arch(policy.net_arch)[1], actions, len(self._cost_keys)
        )
        self._target_critic = copy.deepcopy(critic).to(self.device).eval().requires_grad_(False)
        return critic

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_target_critic"]

    def _saved_costs(self) -> dict[str, Any]:
        return super()._saved_costs() | {"target": self._target_critic.state_dict()}

    def _load_critic(self, saved: dict[str, Any]) -> None:
        super()._load_critic(saved)
        self._target_critic.load_state_dict(saved["target"])

    def _store_transition(
        self,
        buffer: Any,
        actions: ndarray,
        new_obs: Any,
        reward: ndarray,
        dones: ndarray,
        infos: Any,
    ) -> None:
        costs = self._count_step(infos, dones)
        if getattr(buffer, "cost_keys", None) != self._cost_keys:
            buffer.costs = np.zeros((buffer.buffer_size, *costs.shape), dtype=np.float32)
            buffer.cost_keys, buffer.cost_steps = self._cost_keys, 0
        # With optimize_memory_usage, the oldest observation has been overwritten.
        buffer.costs[buffer.pos] = costs
        buffer.cost_steps = min(self._cost_steps + 1, max(buffer.buffer_size - 1, 1))
        if np.any(dones):
            self._episodes.keep(self.n_envs)
        super()._store_transition(buffer, actions, new_obs, reward, dones, infos)

    @property
    def _cost_steps(self) -> int:
        """A buffer's `reset` knows nothing of the costs."""
        buffer: Any = self.replay_buffer
        return min(buffer.cost_steps, buffer.size())

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        buffer: Any = self.replay_buffer
        if getattr(buffer, "cost_keys", None) != self._cost_keys or not self._cost_steps:
            raise ConstraintError(
                f"The replay buffer holds no costs named {self._cost_keys}. Call learn(), which "
                "collects some, or load a buffer that an agent with these costs has saved."
            )
        episodes = self._episodes
        recent = min(
            episodes.covering(FEWEST_EPISODES * episodes.length / self.n_envs), buffer.cost_steps
        )
        episode_cost = self._latest_costs(recent).mean((0, 1), dtype=float) * episodes.length
        self._log_costs(episode_cost)
        self._set_critic_lr()
        self._prepare_restraint(episode_cost, recent)

        @torch.enable_grad()
        def before_actor_step(*_: Any) -> None:
            if self.use_sde:
                self.actor.reset_noise()  # The loss's backward pass has freed the last one's graph.
            batch = self._sample(batch_size, buffer.cost_steps)
            self._train_critic(batch)
            self._restrain_actor(batch, episode_cost, recent)

        with self.actor.optimizer.register_step_pre_hook(before_actor_step):
            super().train(gradient_steps, batch_size)

    def _latest_costs(self, steps: int) -> ndarray:
        """By step, environment and key, oldest first."""
        buffer: Any = self.replay_buffer
        if (start := buffer.pos - steps) >= 0:
            return buffer.costs[start : buffer.pos]
        return np.concatenate([buffer.costs[start:], buffer.costs[: buffer.pos]])

    def _prepare_restraint(self, episode_cost: ndarray, recent: int) -> None:
        """Once a `train`. `episode_cost` was measured over each environment's `recent` steps."""
        raise NotImplementedError

    def _restrain_actor(self, batch: Transitions, episode_cost: ndarray, recent: int) -> None:
        raise NotImplementedError

    def _cost_to_go(self, observations: Any, actions: Tensor | None = None) -> Tensor:
        """Of the actions, or else of the policy's own."""
        if actions is None:
            actions = self.actor(observations)
        return self.cost_critic(observations, actions) * self.cost_critic.scale

    def _train_critic(self, batch: Transitions) -> None:
        critic, target = self.cost_critic.train(), self._target_critic
        with torch.no_grad():
            ahead = (
                target(batch.next_observations, self.actor(batch.next_observations)) * target.scale
            )
            targets = critic.rescale_(batch.costs + self.gamma * batch.goes_on * ahead)
            target.set_scale_(critic.scale)
        self._fit_critic(batch.observations, batch.actions, targets)
        critic.eval()
        polyak_update(
            critic.parameters(), target.parameters(), self.tau / self.target_update_interval
        )
        # As SAC does for its own target: BatchNorm's statistics are copied, not averaged.
        ours, theirs = (get_parameters_by_name(net, ["running_"]) for net in (critic, target))
        polyak_update(ours, theirs, 1.0)

    def _sample(self, count: int, steps: int) -> Transitions:
        """From each environment's last `steps`."""
        buffer: Any = self.replay_buffer
        rows = (buffer.pos - 1 - np.random.randint(steps, size=count)) % buffer.buffer_size
        at = rows, np.random.randint(buffer.n_envs, size=count)

        def observations(stored: Any, at: tuple[ndarray, ndarray]) -> Any:
            return buffer._normalize_obs(
                tree_map(lambda array: array[at], stored), self._vec_normalize_env
            )

        if buffer.optimize_memory_usage:
            following = observations(buffer.observations, ((rows + 1) % buffer.buffer_size, at[1]))
        else:
            following = observations(buffer.next_observations, at)
        goes_on = 1 - buffer.dones[at] * (1 - buffer.timeouts[at])
        actions = buffer.actions[at].astype(np.float32)
        found = (
            observations(buffer.observations, at),
            actions,
            following,
            buffer.costs[at],
            goes_on[:, None],
        )
        return tree_map(
            lambda array: torch.as_tensor(array, device=self.device), Transitions(*found)
        )
