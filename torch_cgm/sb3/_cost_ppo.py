"""PPO that measures its costs and their advantages, and leaves acting on them to a subclass."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from stable_baselines3 import PPO
from stable_baselines3.common.utils import obs_as_tensor, update_learning_rate
from torch import Tensor

from .._core.errors import ArgumentError, ArgumentTypeError, ConstraintError, NonFiniteError
from .._core.options import check_number
from ._critic import CostCritic, estimate_advantages

# Episode lengths are pooled from a rollout's own, at least this many, up to so many times as many.
_FEWEST_EPISODES, _POOLED_ROLLOUTS = 10, 10
# The most steps, and entries of observations, in one pass over part of a rollout.
_MOST_STEPS, _MOST_ENTRIES = 2**14, 2**23
_CRITIC_BATCHES = 4


class CostRollout(NamedTuple):
    """One rollout. Tensors have a row for each step of each environment, ordered by step."""

    observations: Any
    actions: Tensor
    log_probs: Tensor
    advantages: Tensor
    """A column for each cost."""
    episode_cost: ndarray
    episode_length: float

    def parts(self) -> Iterator[slice]:
        """Ranges that are short enough for one forward pass."""
        given = self.observations
        entries = sum(
            t[0].numel() for t in (given.values() if isinstance(given, dict) else [given])
        )
        size = max(min(_MOST_STEPS, _MOST_ENTRIES // entries), 1)
        return (slice(start, start + size) for start in range(0, len(self.actions), size))


def select(observations: Any, rows: Any) -> Any:
    if isinstance(observations, dict):
        return {key: value[rows] for key, value in observations.items()}
    return observations[rows]


class CostPPO(PPO):
    cost_limit: float | Mapping[str, float] | None = None

    @property
    def cost_limits(self) -> dict[str, float]:
        """The limits by `info` key."""
        given = self.cost_limit
        if given is None or (isinstance(given, Mapping) and not given):
            raise ArgumentError("Give cost_limit: a number, or a dict from info keys to limits.")
        limits = given if isinstance(given, Mapping) else {"cost": given}
        if not all(isinstance(key, str) for key in limits):
            raise ArgumentTypeError(f"The keys of cost_limit must be strings, not {list(limits)}.")
        return {k: check_number(f"The limit on {k!r}", v, "(-inf, inf]") for k, v in limits.items()}

    def _setup_model(self) -> None:
        # On loading, these are here already.
        own = vars(self)
        self._cost_keys: list[str] = own.get("_cost_keys", list(self.cost_limits))
        self._episode_lengths: list[int] = own.get("_episode_lengths", [])
        self._ages: ndarray = own.get("_ages", np.zeros(0, dtype=int))
        self._limit_array()
        super()._setup_model()
        self.cost_critic = CostCritic(self.policy, len(self._cost_keys)).to(self.device)
        self._critic_optimizer = torch.optim.Adam(self.cost_critic.parameters())
        if saved := own.pop("_saved_critic", None):
            self.cost_critic.load_state_dict(saved["weights"])
            self._critic_optimizer.load_state_dict(saved["optimizer"])

    def _limit_array(self) -> ndarray:
        limits = self.cost_limits
        if limits.keys() != set(self._cost_keys):
            raise ArgumentError(
                f"cost_limit names {list(limits)}, but this model was built for {self._cost_keys}. "
                "The limits may change, and their keys may not."
            )
        return np.array([limits[key] for key in self._cost_keys])

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "cost_critic", "_critic_optimizer", "_costs"]

    def save(self, *args: Any, **kwargs: Any) -> None:
        # As plain data and not among the torch parameters, so that PPO.load opens the file too.
        optimizer = self._critic_optimizer.state_dict()
        optimizer["state"] = {key: _on_host(state) for key, state in optimizer["state"].items()}
        weights = _on_host(self.cost_critic.state_dict())
        self._saved_critic = {"weights": weights, "optimizer": optimizer}
        try:
            super().save(*args, **kwargs)
        finally:
            del self._saved_critic

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> bool:
        self._costs: list[list[list[float]]] = []
        return super().collect_rollouts(*args, **kwargs)

    def _update_info_buffer(
        self, infos: list[dict[str, Any]], dones: ndarray | None = None
    ) -> None:
        self._costs.append([[_read_cost(info, key) for key in self._cost_keys] for info in infos])
        super()._update_info_buffer(infos, dones)

    def _assess_rollout(self) -> CostRollout:
        """Measure the costs of the rollout just collected, and train the critic on them."""
        buffer: Any = self.rollout_buffer
        costs = np.array(self._costs)
        starts = np.vstack([buffer.episode_starts > 0, [self._last_episode_starts]])
        ages, length = self._count_steps(starts)
        relative_ages = torch.as_tensor(ages / length, dtype=torch.float32, device=self.device)
        rollout = CostRollout(
            observations=self._flat(buffer.observations),
            actions=self._flat(buffer.actions).float().view(-1, *(self.action_space.shape or ())),
            log_probs=self._flat(buffer.log_probs),
            advantages=torch.empty(0),
            # Cost per step times steps per episode counts unfinished episodes too, without delay.
            episode_cost=costs.mean((0, 1)) * length,
            episode_length=length,
        )
        age, critic = relative_ages[:-1].flatten(), self.cost_critic.eval()
        with torch.no_grad():
            parts = [critic(select(rollout.observations, p), age[p]) for p in rollout.parts()]
            parts.append(critic(obs_as_tensor(self._last_obs, self.device), relative_ages[-1]))  # type: ignore[arg-type]
            values = torch.cat(parts) * critic.scale
        by_step = values.cpu().numpy().reshape(len(starts), self.n_envs, -1)
        advantages = self._flat(
            estimate_advantages(costs, by_step, starts[1:], self.gamma, self.gae_lambda)
        )
        self._fit_critic(rollout, age, values[: len(age)] + advantages)
        for key, cost, limit in zip(self._cost_keys, rollout.episode_cost, self._limit_array()):
            self.logger.record(f"constraint/{key}", float(cost))
            self.logger.record(f"constraint/{key}_limit", float(limit))
        return rollout._replace(advantages=advantages - advantages.mean(0))

    def _count_steps(self, starts: ndarray) -> tuple[ndarray, float]:
        """The age of its episode at each step, and the mean length of an episode."""
        ages = np.zeros(starts.shape, dtype=int)
        if len(self._ages) == self.n_envs:
            ages[0] = self._ages * ~starts[0]
        for step in range(1, len(starts)):
            ages[step] = (ages[step - 1] + 1) * ~starts[step]
        ended = (ages[:-1][starts[1:]] + 1).tolist()
        self._ages = ages[-1]
        self._episode_lengths = _alike(self._episode_lengths + ended, len(ended))
        # An episode that has outlasted all of those shows that their mean is out of date.
        running = self._ages[self._ages > max(self._episode_lengths, default=0)]
        return ages, float(np.mean([*self._episode_lengths, *running]))

    def _fit_critic(self, rollout: CostRollout, age: Tensor, targets: Tensor) -> None:
        critic, optimizer = self.cost_critic.train(), self._critic_optimizer
        # The policy's lr is for many small batches. The critic takes fewer and larger ones.
        size = min(max(self.batch_size, len(age) // _CRITIC_BATCHES), next(rollout.parts()).stop)
        rate = self.lr_schedule(self._current_progress_remaining)
        update_learning_rate(optimizer, rate * math.sqrt(size / self.batch_size))
        targets = critic.rescale_(targets)
        for _ in range(self.n_epochs):
            for batch in torch.randperm(len(age), device=self.device).split(size):
                optimizer.zero_grad()
                predicted = critic(select(rollout.observations, batch), age[batch])
                torch.nn.functional.mse_loss(predicted, targets[batch]).backward()
                optimizer.step()

    def _flat(self, by_step: Any) -> Any:
        if isinstance(by_step, dict):
            return {key: self._flat(value) for key, value in by_step.items()}
        if by_step.dtype == np.float64:
            by_step = by_step.astype(np.float32)
        return torch.as_tensor(by_step, device=self.device).flatten(0, 1)


def _alike(lengths: list[int], new: int) -> list[int]:
    """The latest lengths, and the earlier ones unless the policy has since changed their mean."""
    count = max(new, _FEWEST_EPISODES)
    latest, pool = lengths[-count:], lengths[-count * _POOLED_ROLLOUTS :]
    if pool and abs(np.mean(latest) - np.mean(pool)) > 2 * np.std(latest) / math.sqrt(count):
        return latest
    return pool


def _on_host(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.cpu() for name, tensor in tensors.items()}


def _read_cost(info: dict[str, Any], key: str) -> float:
    if key not in info:
        raise ConstraintError(
            f"A step's info has no {key!r}; its keys are {sorted(map(str, info))}. Report the cost "
            "at every step, also when it is zero. CostFromFunction and FromSafetyGymnasium add it."
        )
    given = info[key]
    try:
        cost = float(given if isinstance(given, float | int) else np.asarray(given).item() + 0)
    except (TypeError, ValueError) as error:
        raise ConstraintError(f"info[{key!r}] must be one number, not {given!r}.") from error
    if not math.isfinite(cost):
        raise NonFiniteError(f"info[{key!r}] is {cost}. The environment must give finite costs.")
    return cost
