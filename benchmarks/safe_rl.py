"""Compare ConstrainedPPO with PID and Adam Lagrangians in the same PPO, on two public tasks.

    pip install "gymnasium[mujoco]"
    pip install --no-deps bullet-safety-gym==1.4.0 pybullet==3.2.7
    python -m benchmarks.safe_rl                       # run what is missing, then report and plot
    python -m benchmarks.safe_rl --methods cgm --rerun
    python -m benchmarks.safe_rl --timing 20           # also compare the time that they take

Each run is kept in `benchmarks/results/sb3_TASK.json`.
"""

import argparse
import importlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from benchmarks.ppo_lagrangians import AdamLagrangianPPO, PIDLagrangianPPO
from benchmarks.storage import RESULTS, load, store
from benchmarks.timing import compare
from torch_cgm.sb3 import ConstrainedPPO, CostFromFunction

ENVIRONMENTS, ROLLOUT_STEPS = 8, 256
# Runs of ConstrainedPPO on the peers' seeds shaped its design, so it is reported on others.
PEER_SEEDS, OUR_SEEDS = [1, 2, 3], [4, 5, 6]
METHODS = {
    "cgm": ConstrainedPPO,
    "pid": PIDLagrangianPPO,
    "pid x 0.3": partial(PIDLagrangianPPO, scale=0.3),
    "pid x 5": partial(PIDLagrangianPPO, scale=5.0),
    "adam": AdamLagrangianPPO,
}


def ball_circle() -> gym.Env:
    importlib.import_module("bullet_safety_gym")
    return gym.make("SafetyBallCircle-v0")


def hopper() -> gym.Env:
    return CostFromFunction(gym.make("Hopper-v5"), lambda _, __, info: info["x_velocity"] > 0.7402)


class Task(NamedTuple):
    make: Callable[[], gym.Env]
    limit: float
    steps: int
    test_episodes: int


TASKS = {"ball": Task(ball_circle, 10.0, 100_000, 80), "hopper": Task(hopper, 25.0, 120_000, 24)}


class Episodes:
    """Sums rewards and costs by episode, apart from anything that the methods estimate."""

    def __init__(self) -> None:
        self.running = np.zeros((ENVIRONMENTS, 2))

    def add(self, env: VecNormalize, infos: list[dict], dones: np.ndarray) -> np.ndarray:
        self.running += np.column_stack([env.get_original_reward(), [i["cost"] for i in infos]])
        ended, self.running[dones] = self.running[dones], 0
        return ended


class Curve(BaseCallback):
    """For each rollout, the mean return and cost of the episodes that ended last."""

    def __init__(self) -> None:
        super().__init__()
        self.episodes, self.ended, self.points = Episodes(), [], []

    def _on_step(self) -> bool:
        infos, dones = self.locals["infos"], self.locals["dones"]
        self.ended.extend(self.episodes.add(self.training_env, infos, dones))
        return True

    def _on_rollout_end(self) -> None:
        self.points.append(np.mean(self.ended, 0) if self.ended else self.points[-1])
        self.ended = []


def evaluate(model: Any, env: VecNormalize, episodes: int) -> np.ndarray:
    """Return and cost of the stochastic policy. Each environment gives as many episodes."""
    env.training = False
    observations, tally, left, ended = env.reset(), Episodes(), np.zeros(ENVIRONMENTS), []
    left += episodes // ENVIRONMENTS
    while (left > 0).any():
        observations, _, dones, infos = env.step(model.predict(observations)[0])
        ended.extend(tally.add(env, infos, dones)[left[dones] > 0])
        left -= dones
    return np.mean(ended, 0)


def build(task: Task, method: str, seed: int) -> Any:
    env = VecNormalize(make_vec_env(task.make, ENVIRONMENTS, seed=seed))
    options = {"n_steps": ROLLOUT_STEPS, "batch_size": 256, "seed": seed, "device": "cpu"}
    return METHODS[method](
        "MlpPolicy", env, task.limit, learning_rate=lambda left: 1e-3 * max(left, 0), **options
    )


def time_ratio(task: Task, seconds: float) -> float:
    """Ours over the PID Lagrangian's, for a rollout and its updates, taking turns."""
    models = [build(task, method, 0) for method in ("cgm", "pid")]
    for model in models:
        model.lr_schedule = lambda _: 1e-3
    return compare(*(partial(m.learn, 1, reset_num_timesteps=False) for m in models), seconds)[2]


def measure(task: Task, method: str, seed: int) -> dict[str, Any]:
    model = build(task, method, seed)
    env = model.get_vec_normalize_env()
    model.learn(task.steps, callback=(curve := Curve()))
    returns, costs = np.round(curve.points, 1).T.tolist()
    final_return, final_cost = evaluate(model, env, task.test_episodes).round(2).tolist()
    env.close()
    return {"return": final_return, "cost": final_cost, "returns": returns, "costs": costs}


def table(task: Task, results: dict[str, Any]) -> str:
    lines = [
        "| Method | Return | Final cost, by seed | Mean excess cost |",
        "|---" * 4 + "|",
    ]
    for method in filter(results.__contains__, METHODS):
        runs = results[method].values()
        returns = [run["return"] for run in runs]
        excess = [np.maximum(np.array(run["costs"]) - task.limit, 0).mean() for run in runs]
        cells = [
            method,
            f"{np.mean(returns):.0f} ± {np.std(returns, ddof=len(returns) > 1):.0f}",
            ", ".join(f"{run['cost']:.1f}" for run in runs),
            f"{np.mean(excess):.2f}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(results: dict[str, dict[str, Any]], path: Path) -> None:
    figure, rows = plt.subplots(
        len(results), 2, figsize=(10, 3.2 * len(results)), layout="constrained", squeeze=False
    )
    for (name, by_method), (left, right) in zip(results.items(), rows):
        for method in filter(by_method.__contains__, METHODS):
            style = {"color": "black", "linewidth": 2.2, "zorder": 3} if method == "cgm" else {}
            for axes, key in ((left, "returns"), (right, "costs")):
                mean = np.mean([run[key] for run in by_method[method].values()], 0)
                steps = ENVIRONMENTS * ROLLOUT_STEPS * np.arange(1, len(mean) + 1) / 1000
                axes.plot(steps, mean, label=method, **style)
        right.axhline(TASKS[name].limit, color="0.4", linestyle="--")
        left.set(title=f"{name}: episode return", xlabel="thousand steps")
        right.set(title=f"{name}: episode cost, and its limit", xlabel="thousand steps")
    rows[0, 0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--rerun", action="store_true", help="replace the stored runs")
    parser.add_argument("--timing", type=float, default=0, help="seconds to spend on timing")
    parser.add_argument("--results", type=Path, default=RESULTS)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    results = {}
    for name in arguments.tasks:
        path = arguments.results / f"sb3_{name}.json"
        for method in arguments.methods:
            for seed in arguments.seeds or (OUR_SEEDS if method == "cgm" else PEER_SEEDS):
                if arguments.rerun or str(seed) not in load(path).get(method, {}):
                    store(path, method, seed, measure(TASKS[name], method, seed))
        results[name] = load(path)
        print(f"\n{name}\n\n{table(TASKS[name], results[name])}")
        if arguments.timing:
            print(f"\nTime, ours / PID: {time_ratio(TASKS[name], arguments.timing):.2f}")
    plot(results, arguments.output / "safe_rl_benchmark.png")


if __name__ == "__main__":
    main()
