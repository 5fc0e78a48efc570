"""What both agents share: limits, episodes, the cost critic's saving, and the constraints."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.utils import update_learning_rate
from torch import Tensor

from .._errors import ArgumentError, ArgumentTypeError, CheckpointError
from .._optimizer.constrained import Constrained
from .._settings import check_number
from ._critic import CostCritic
from ._episodes import Episodes, read_cost

CostLimit = float | Mapping[str, float] | None
# The cost critic travels under this key in the saved state of the policy's optimizer. Torch
# ignores it there, whereas a further entry beside that state would make PPO.load refuse the file.
_KEY = "cost_critic"


def checked_limits(given: CostLimit) -> dict[str, float]:
    if given is None or (isinstance(given, Mapping) and not given):
        raise ArgumentError("Give cost_limit: a number, or a dict from info keys to limits.")
    limits = given if isinstance(given, Mapping) else {"cost": given}
    if not all(isinstance(key, str) for key in limits):
        raise ArgumentTypeError(f"The keys of cost_limit must be strings, not {list(limits)}.")
    return {k: check_number(f"The limit on {k!r}", v, "(-inf, inf]") for k, v in limits.items()}


class CostAgent(BaseAlgorithm):
    """An algorithm that measures its costs, and leaves acting on them to a subclass."""

    cost_limit: CostLimit = None
    cost_critic: CostCritic
    _optimizer_name: str
    """The name under which the policy's optimizer is saved."""

    @property
    def cost_limits(self) -> dict[str, float]:
        """The limits by `info` key."""
        return checked_limits(self.cost_limit)

    def _limit_array(self) -> ndarray:
        limits = self.cost_limits
        if limits.keys() != set(self._cost_keys):
            raise ArgumentError(
                f"cost_limit names {list(limits)}, but this model was built for {self._cost_keys}. "
                "The limits may change, and their keys may not."
            )
        return np.array([limits[key] for key in self._cost_keys])

    def _new_critic(self) -> CostCritic:
        raise NotImplementedError

    def _setup_model(self) -> None:
        # On loading, these are here already.
        own = vars(self)
        self._cost_keys: list[str] = own.get("_cost_keys", list(self.cost_limits))
        records = (own.setdefault(name, []) for name in ("_episode_lengths", "_episode_costs"))
        self._episodes = Episodes(len(self._limit_array()), *records)
        super()._setup_model()  # type: ignore[safe-super]
        self.cost_critic = self._new_critic().to(self.device)
        self._critic_optimizer = torch.optim.Adam(self.cost_critic.parameters())
        # Where release 0.2.0 kept it.
        if saved := own.pop("_saved_critic", None):
            self._load_critic(saved)

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: Any = None,
        reset_num_timesteps: bool = True,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        if reset_num_timesteps or self._last_obs is None or len(self._episodes.ages) != self.n_envs:
            self._restart_episodes()
        return super()._setup_learn(total_timesteps, callback, reset_num_timesteps, *args, **kwargs)

    def _restart_episodes(self) -> None:
        self._episodes.restart(self.n_envs)

    def _update_current_progress_remaining(self, num_timesteps: int, total_timesteps: int) -> None:
        # The last rollout may pass the total, and a schedule would then give a negative lr.
        super()._update_current_progress_remaining(
            min(num_timesteps, total_timesteps), total_timesteps
        )

    def _count_step(self, infos: list[dict[str, Any]], dones: Any) -> ndarray:
        """The step's costs, by environment and key."""
        costs = np.array([[read_cost(info, key) for key in self._cost_keys] for info in infos])
        self._episodes.add(costs, dones)
        return costs

    def _set_critic_lr(self, factor: float = 1.0) -> None:
        rate = self.lr_schedule(self._current_progress_remaining)
        update_learning_rate(self._critic_optimizer, factor * rate)

    def _fit_critic(self, observations: Any, extras: Tensor, scaled_targets: Tensor) -> None:
        self._critic_optimizer.zero_grad()
        predicted = self.cost_critic(observations, extras)
        torch.nn.functional.mse_loss(predicted, scaled_targets).backward()
        self._critic_optimizer.step()

    def _log_costs(self, episode_cost: ndarray) -> None:
        for key, cost, limit in zip(self._cost_keys, episode_cost, self._limit_array()):
            self.logger.record(f"constraint/{key}", float(cost))
            self.logger.record(f"constraint/{key}_limit", float(limit))

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "cost_critic", "_critic_optimizer", "_episodes"]

    def _saved_costs(self) -> dict[str, Any]:
        parts = {"weights": self.cost_critic, "optimizer": self._critic_optimizer}
        return {"keys": self._cost_keys} | {name: part.state_dict() for name, part in parts.items()}  # type: ignore[attr-defined]

    def _load_critic(self, saved: dict[str, Any]) -> None:
        self.cost_critic.load_state_dict(saved["weights"])
        self._critic_optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))

    def get_parameters(self) -> dict[str, dict[str, Any]]:
        parameters = super().get_parameters()
        parameters[self._optimizer_name][_KEY] = self._saved_costs()
        return parameters

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: Any = "auto"
    ) -> None:
        given, data = load_path_or_dict, None
        if not isinstance(given, dict):
            given = load_from_zip_file(given, load_data=False, device=device)[1]
            if _KEY not in given.get(self._optimizer_name, {}):
                data = load_from_zip_file(load_path_or_dict, device=device)[0]
        saved = given.get(self._optimizer_name, {}).get(_KEY) or (data or {}).get("_saved_critic")
        if saved and (keys := saved.get("keys", self._cost_keys)) != self._cost_keys:
            raise CheckpointError(
                f"The parameters are of a model with the costs {keys}, and this one has "
                f"{self._cost_keys}. Build it with the same keys in cost_limit, in the same order."
            )
        with warnings.catch_warnings():
            # The saved bounds are aims, which the agent sets anew before its next step.
            warnings.filterwarnings("ignore", "The checkpoint's bounds replace")
            super().set_parameters(given, exact_match, device)
        if saved:
            self._load_critic(saved)


class Limiting(CostAgent):
    """Holds the limits with `Constrained` around the policy's optimizer."""

    confidence: float | None

    def _constrained(self, base: torch.optim.Optimizer, **options: Any) -> Constrained:
        self._quantile()
        optimizer = Constrained(base, active_set="all", distributed=False, **options)
        for key in self._cost_keys:
            optimizer.add_constraint(name=key, smoothing="auto")
        return optimizer

    def _quantile(self) -> float:
        if self.confidence is None:
            return 0.0
        return NormalDist().inv_cdf(check_number("confidence", self.confidence, "[0.5, 1)"))

    def _aim(self, optimizer: Constrained, aims: ndarray) -> None:
        for key, aim in zip(self._cost_keys, aims):
            if (handle := optimizer.constraints[key]).upper != aim:
                handle.upper = float(aim)
        # These ask for changes to calls that only the agent makes.
        for state in optimizer._run.registry.rows:
            state.warned |= {"late", "noise"}

    def _log_multipliers(self, optimizer: Constrained) -> None:
        for key, handle in optimizer.constraints.items():
            multiplier = 0.0 if (held := handle.multiplier) is None else float(held)
            self.logger.record(f"constraint/{key}_multiplier", multiplier)
