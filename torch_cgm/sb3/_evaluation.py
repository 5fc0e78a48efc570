"""Ending on a policy that was checked."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecEnv,
    sync_envs_normalization,
    unwrap_vec_normalize,
)

from .._errors import ArgumentError
from .._report.intervals import Interval, Sums
from .._report.keep_best import KeepBest
from .._report.report import Finding, Measured, Report
from .._settings import check_integer, check_number
from .._torch.private import overridden
from ._agent import CostLimit, checked_limits
from ._episodes import read_cost


class SafeEvalCallback(BaseCallback):
    """Evaluates return and cost, and keeps the best policy that met the limit.

    It also evaluates the last policy, and when training ends it puts the best one back.

    Args:
        eval_env: an environment of its own, wrapped as the training one is.
        n_eval_episodes, eval_freq, best_model_save_path, deterministic: as in `EvalCallback`. The
            agents limit the cost of their stochastic policy, so that is the default here.
        confidence: with which an evaluation must show the mean cost to be within the limit.
        cost_limit: by default the agent's. With one, any agent can be evaluated.
        restore: whether to put the best policy back, with the observations' normalisation.
    """

    def __init__(
        self,
        eval_env: Any,
        *,
        n_eval_episodes: int = 64,
        eval_freq: int = 10_000,
        best_model_save_path: str | os.PathLike[str] | None = None,
        deterministic: bool = False,
        confidence: float = 0.95,
        cost_limit: CostLimit = None,
        restore: bool = True,
    ) -> None:
        super().__init__()
        self.eval_env = (
            eval_env if isinstance(eval_env, VecEnv) else DummyVecEnv([lambda: eval_env])
        )
        self.n_eval_episodes = check_integer("n_eval_episodes", n_eval_episodes, 2)
        self.eval_freq = check_integer("eval_freq", eval_freq, 1)
        self.confidence = check_number("confidence", confidence, "[0.5, 1)")
        self.best_model_save_path, self.deterministic = best_model_save_path, deterministic
        self.cost_limit, self.restore = cost_limit, restore
        self.report: Report | None = None
        self.best_report: Report | None = None
        """Of the last evaluation, and of the policy that is kept."""
        self.last_mean_reward = -math.inf
        self._limits: dict[str, float] = {}
        self._is_due = False

    def _init_callback(self) -> None:
        if self.eval_env is self.training_env:
            raise ArgumentError("eval_env is the training environment. Give it one of its own.")
        self._check_limits()

    def _check_limits(self) -> None:
        """What met an earlier limit says nothing of a new one."""
        given = (
            getattr(self.model, "cost_limit", None) if self.cost_limit is None else self.cost_limit
        )
        if (limits := checked_limits(given)) != self._limits:
            self._limits, self.best, self.best_report = limits, KeepBest(self.model.policy), None
            self._dearest = 2 * abs(np.nan_to_num([*limits.values()], posinf=0.0))

    def _on_step(self) -> bool:
        self._is_due |= self.n_calls % self.eval_freq == 0
        return True

    def _on_rollout_start(self) -> None:
        # Here the policy has had its update, and no rollout is half way through its noise.
        if self._is_due:
            self._evaluate()

    def _on_training_end(self) -> None:
        self._evaluate()
        if self.restore:
            self.best.restore()
            if (env := self.model.get_vec_normalize_env()) and self._statistics is not None:
                env.obs_rms = copy.deepcopy(self._statistics)

    def _evaluate(self) -> None:
        self._is_due = False
        self._check_limits()
        returns, costs = self._episodes()
        report = self.report = self._judged(costs)
        self.last_mean_reward = float(np.mean(returns))
        self.logger.record("eval/mean_reward", self.last_mean_reward)
        self.logger.record("eval/met", float(report.met))
        for key, finding in report.items():
            self.logger.record(f"eval/{key}", float(finding.value))
            self.logger.record(f"eval/{key}_verdict", finding.verdict)
        self.logger.dump(self.num_timesteps)
        if not self.best.update(report, -self.last_mean_reward):
            return
        env = self.model.get_vec_normalize_env()
        self.best_report, self._statistics = report, copy.deepcopy(getattr(env, "obs_rms", None))
        if report.met and self.best_model_save_path is not None:
            folder = Path(self.best_model_save_path)
            self.model.save(folder / "best_model.zip")
            if env:
                env.save(str(folder / "best_vecnormalize.pkl"))

    def _episodes(self) -> tuple[Any, ndarray]:
        """Each one's return, and its cost by key."""
        if self.model.get_vec_normalize_env():
            sync_envs_normalization(self.training_env, self.eval_env)
        running, costs = np.zeros((self.eval_env.num_envs, len(self._limits))), []

        def count(own: Mapping[str, Any], _: Any) -> None:
            info, number = own["info"], own["i"]
            running[number] += [read_cost(info, key) for key in self._limits]
            if own["done"]:
                costs.append(running[number].copy())
                running[number] = 0

        options: Any = {"callback": count, "return_episode_rewards": True, "warn": False}
        scaled = unwrap_vec_normalize(self.eval_env)
        with overridden(scaled, training=False, norm_reward=False) if scaled else nullcontext():
            returns, _ = evaluate_policy(
                self.model, self.eval_env, self.n_eval_episodes, self.deterministic, **options
            )
        return returns, np.array(costs)

    def _judged(self, costs: ndarray) -> Report:
        risk, sums = (1 - self.confidence) / len(self._limits), Sums.of(costs, np.ones_like(costs))
        interval, self._dearest = sums.of_mean(risk), np.maximum(self._dearest, sums.highest)
        # Where all episodes cost the same, one that was not seen may cost the most seen so far.
        unseen = (1 - risk ** (1 / len(costs))) * np.maximum(self._dearest - interval.value, 0.0)
        is_flat = sums.highest == sums.lowest
        low = np.where(is_flat, interval.value * risk ** (1 / len(costs)), interval.low)
        interval = interval._replace(
            low=low, high=np.where(is_flat, interval.value + unseen, interval.high)
        )
        report, findings = Report(self.confidence), {}
        for number, (key, limit) in enumerate(self._limits.items()):
            own = Interval(*(each[number : number + 1] for each in interval))
            lower, upper, price = map(np.array, (-math.inf, limit, math.nan))
            findings[key] = Finding.of(Measured((), own, lower, upper, price, False), None)
        report._findings = findings
        return report
