"""PPO that measures its costs and their advantages, and leaves acting on them to a subclass."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Discrete
from numpy import ndarray
from stable_baselines3 import PPO
from stable_baselines3.common.utils import obs_as_tensor
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from ._agent import CostAgent
from ._critic import CostCritic, estimate_advantages

# The most steps, and entries of observations, in one pass over part of a rollout.
_MOST_STEPS, _MOST_ENTRIES = 2**14, 2**23
_CRITIC_BATCHES = 4


class Steps(NamedTuple):
    """A row for each step of each environment, ordered by step."""

    observations: Any
    actions: Tensor
    log_probs: Tensor
    advantages: Tensor
    """This and the rest have a column for each cost."""
    costs: Tensor
    changes: Tensor
    """What the updates since a step was taken are expected to have added to its cost."""

    def select(self, rows: Any) -> Steps:
        return tree_map(lambda tensor: tensor[rows], self)

    def parts(self) -> Iterator[slice]:
        """Ranges that are short enough for one forward pass."""
        entries = sum(tensor[0].numel() for tensor in tree_leaves(self.observations))
        size = max(min(_MOST_STEPS, _MOST_ENTRIES // entries), 1)
        return (slice(start, start + size) for start in range(0, len(self.actions), size))


class CostPPO(CostAgent, PPO):
    _optimizer_name = "policy.optimizer"
    _recent: Steps | None = None
    """The last rollout, and as much of those before it as makes whole episodes."""

    def _new_critic(self) -> CostCritic:
        """A limit counts nothing after a truncation, so the critic also sees the episode's age."""
        policy: Any = self.policy
        widths = (
            policy.net_arch.get("vf", []) if isinstance(policy.net_arch, dict) else policy.net_arch
        )
        return CostCritic(policy, widths, 1, len(self._cost_keys))

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_collected", "_recent"]

    def _restart_episodes(self) -> None:
        super()._restart_episodes()
        self._recent = None

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> bool:
        self._collected: list[tuple[ndarray, ndarray]] = []
        return super().collect_rollouts(*args, **kwargs)

    def _update_info_buffer(
        self, infos: list[dict[str, Any]], dones: ndarray | None = None
    ) -> None:
        self._collected.append((self._episodes.ages, self._count_step(infos, dones)))
        super()._update_info_buffer(infos, dones)

    def _assess_rollout(self) -> tuple[Steps, ndarray]:
        """Train the critic on the new rollout. Gives the recent steps, and an episode's cost."""
        buffer: Any = self.rollout_buffer
        ages, costs = map(np.array, zip(*self._collected))
        ages = np.vstack([ages, [self._episodes.ages]])
        self._episodes.keep(np.count_nonzero(ages[1:] == 0))
        actions, flat_costs = self._flat(buffer.actions).float(), self._flat(costs)
        if isinstance(self.action_space, Discrete):
            actions = actions.long().flatten()
        given = self._flat(buffer.observations), actions, self._flat(buffer.log_probs)
        new = Steps(*given, flat_costs, flat_costs, torch.zeros_like(flat_costs))
        new = new._replace(advantages=self._advantages(new, costs, ages))
        if self._recent is not None:
            new = tree_map(lambda *parts: torch.cat(parts), self._recent, new)
        self._recent = new.select(slice(-self._episodes.covering(self.n_steps) * self.n_envs, None))
        if len(new.costs) == len(flat_costs):
            self._recent = tree_map(torch.clone, self._recent)  # The buffer will be overwritten.
        assert self._recent is not None
        # Cost per step times steps per episode counts unfinished episodes too, without delay.
        episode_cost = self._recent.costs.double().mean(0).cpu().numpy() * self._episodes.length
        self._log_costs(episode_cost)
        return self._recent, episode_cost

    def _advantages(self, steps: Steps, costs: ndarray, ages: ndarray) -> Tensor:
        critic, last = self.cost_critic.eval(), obs_as_tensor(self._last_obs, self.device)  # type: ignore[arg-type]
        age = self._flat(ages / self._episodes.length)
        with torch.no_grad():
            parts = [
                critic(steps.select(p).observations, age[: len(steps.costs)][p])
                for p in steps.parts()
            ]
            values = torch.cat([*parts, critic(last, age[-self.n_envs :])]) * critic.scale
        by_step = values.cpu().numpy().reshape(len(ages), self.n_envs, -1)
        advantages = self._flat(
            estimate_advantages(costs, by_step, ages[1:] == 0, self.gamma, self.gae_lambda)
        )
        self._train_critic(steps, age, values[: len(advantages)] + advantages)
        return advantages - advantages.mean(0)

    def _train_critic(self, steps: Steps, age: Tensor, targets: Tensor) -> None:
        # The policy's lr is for many small batches. The critic takes fewer and larger ones.
        size = min(max(self.batch_size, len(targets) // _CRITIC_BATCHES), next(steps.parts()).stop)
        self._set_critic_lr(math.sqrt(size / self.batch_size))
        targets = self.cost_critic.train().rescale_(targets)
        for _ in range(self.n_epochs):
            for batch in torch.randperm(len(targets), device=self.device).split(size):
                self._fit_critic(steps.select(batch).observations, age[batch], targets[batch])

    def _flat(self, by_step: Any) -> Any:
        if isinstance(by_step, dict):
            return {key: self._flat(value) for key, value in by_step.items()}
        if by_step.dtype == np.float64:
            by_step = by_step.astype(np.float32)
        return torch.as_tensor(by_step, device=self.device).flatten(0, 1)
