"""Compare ConstrainedPPO and ConstrainedSAC with PID and Adam Lagrangians, on two public tasks.

    pip install --no-deps bullet-safety-gym==1.4.0 pybullet==3.2.7
    python -m benchmarks.safe_rl                       # run what is missing, then report and plot
    python -m benchmarks.safe_rl sac_run --rerun       # measure ours again
    python -m benchmarks.safe_rl --timing 20           # also compare the time that they take

Each peer searches its settings on one seed. Its best, and ours, are then run on five others. Every
run is kept in `benchmarks/results/TASK.json`.
"""

import argparse
import importlib
import multiprocessing
import os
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

from benchmarks.peers.rl import PID, Adam, LagrangianPPO, LagrangianSAC
from benchmarks.tools.storage import RESULTS, Run, load, store
from benchmarks.tools.timing import compare
from torch_cgm.sb3 import ConstrainedPPO, ConstrainedSAC, SafeEvalCallback

ENVIRONMENTS, TEST_EPISODES, LIMIT, OURS = 8, 64, 10.0, "cgm"
# Ours also keeps the best policy that met the limit, out of so many evaluations.
EVALUATIONS = 8
SEARCH_SEED, SEEDS = 20, range(21, 26)
CONTROLLERS = {"pid": PID, "adam": Adam}


class Algorithm(NamedTuple):
    ours: type
    peer: type
    options: dict[str, Any]
    lr: float
    settings: dict[str, list[float]]


PPO = Algorithm(
    ConstrainedPPO,
    LagrangianPPO,
    {"n_steps": 200, "batch_size": 200},
    1e-3,
    {"pid": [1, 4, 16], "adam": [0.035, 0.15, 0.6]},
)
SAC = Algorithm(
    ConstrainedSAC,
    LagrangianSAC,
    {
        "gamma": 0.97,
        "tau": 0.05,
        "batch_size": 128,
        "ent_coef": "auto_0.1",
        "policy_kwargs": {"net_arch": [64, 64]},
    },
    3e-3,
    {"pid": [1, 4, 16], "adam": [0.035, 0.15, 0.6, 2.5]},
)


class Task(NamedTuple):
    algorithm: Algorithm
    environment: str
    steps: int


TASKS = {
    "ppo_circle": Task(PPO, "SafetyBallCircle-v0", 64_000),
    "ppo_run": Task(PPO, "SafetyBallRun-v0", 48_000),
    "sac_circle": Task(SAC, "SafetyBallCircle-v0", 32_000),
    "sac_run": Task(SAC, "SafetyBallRun-v0", 24_000),
}


class Episodes:
    """Sums rewards and costs by episode, apart from anything that the methods estimate."""

    def __init__(self) -> None:
        self.running = np.zeros((ENVIRONMENTS, 2))

    def add(self, env: VecNormalize, infos: list[dict], dones: np.ndarray) -> np.ndarray:
        self.running += np.column_stack([env.get_original_reward(), [i["cost"] for i in infos]])
        ended, self.running[dones] = self.running[dones], 0
        return ended


class Curve(BaseCallback):
    """The step, the return and the cost of the episodes that end together."""

    def __init__(self) -> None:
        super().__init__()
        self.episodes, self.points = Episodes(), []

    def _on_step(self) -> bool:
        ended = self.episodes.add(self.training_env, self.locals["infos"], self.locals["dones"])
        if len(ended):
            self.points.append([self.num_timesteps, *ended.mean(0)])
        return True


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


def environments(task: Task, seed: int) -> VecNormalize:
    importlib.import_module("bullet_safety_gym")
    envs, is_ppo = (
        make_vec_env(partial(gym.make, task.environment), ENVIRONMENTS, seed),
        task.algorithm is PPO,
    )
    return VecNormalize(envs, norm_obs=is_ppo, norm_reward=is_ppo)


def build(task: Task, setting: str, seed: int) -> Any:
    algorithm, env = task.algorithm, environments(task, seed)
    options = algorithm.options | {"learning_rate": lambda left: algorithm.lr * left, "seed": seed}
    if setting == OURS:
        return algorithm.ours("MlpPolicy", env, LIMIT, **options)
    kind, number = setting.split(":")
    return algorithm.peer("MlpPolicy", env, LIMIT, CONTROLLERS[kind](float(number)), **options)


def time_ratio(task: Task, seconds: float) -> float:
    """Ours over the PID Lagrangian's, for collecting and learning, taking turns."""
    models = [build(task, setting, 0) for setting in (OURS, "pid:1")]
    for model in models:
        model.lr_schedule = lambda _: 1e-3
    turns = (partial(model.learn, 200, reset_num_timesteps=False) for model in models)
    return compare(*turns, seconds)[2]


def measure(job: tuple[str, str, int]) -> Run:
    torch.set_num_threads(1)
    name, setting, seed = job
    model = build(TASKS[name], setting, seed)
    env = model.get_vec_normalize_env()
    task, curve, kept = TASKS[name], Curve(), {}
    period = task.steps // ENVIRONMENTS // EVALUATIONS
    check = SafeEvalCallback(environments(task, seed + 1000), eval_freq=period)
    model.learn(task.steps, callback=[curve, check] if setting == OURS else curve)
    steps, returns, costs = np.round(curve.points, 1).T.tolist()
    final_return, final_cost = evaluate(model, env, TEST_EPISODES).round(2).tolist()
    if check.report is not None:
        kept = {"kept_return": final_return, "kept_cost": final_cost, "met": check.best.met}
        final_return, final_cost = check.last_mean_reward, check.report["cost"].value.item()
    env.close()
    return kept | {
        "return": final_return,
        "cost": final_cost,
        "steps": steps,
        "returns": returns,
        "costs": costs,
    }


def best_settings(task: Task, results: dict[str, dict[str, Run]]) -> list[str]:
    """For each peer, the highest return within the limit, or failing that the least cost."""

    def rank(setting: str) -> tuple[float, float]:
        run = results[setting][str(SEARCH_SEED)]
        return max(run["cost"], LIMIT), -run["return"]

    return [min(settings, key=rank) for settings in searched(task)]


def searched(task: Task) -> list[list[str]]:
    return [[f"{kind}:{x:g}" for x in numbers] for kind, numbers in task.algorithm.settings.items()]


def table(runs: dict[str, list[Run]]) -> str:
    lines = [
        "| Method | Return, by seed | Final cost, by seed | Mean excess cost |",
        "|---" * 4 + "|",
    ]
    for setting, own in runs.items():
        excess = np.mean([np.maximum(np.array(run["costs"]) - LIMIT, 0).mean() for run in own])
        returns = [run["return"] for run in own]
        cells = [
            f"`{setting}`",
            f"{', '.join(f'{each:.0f}' for each in returns)}: mean {np.mean(returns):.0f}",
            ", ".join(f"{run['cost']:.1f}" for run in own),
            f"{excess:.1f}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
        if setting == OURS:
            returns = [run["kept_return"] for run in own]
            cells[1] = (
                f"{', '.join(f'{each:.0f}' for each in returns)}: mean {np.mean(returns):.0f}"
            )
            costs = ", ".join(f"{run['kept_cost']:.1f}" + "*" * (not run["met"]) for run in own)
            lines.append(f"| Its kept policy (* if none met) | {cells[1]} | {costs} | |")
    return "\n".join(lines)


def plot(results: dict[str, dict[str, list[Run]]], path: Path) -> None:
    size = 3.2 * len(results), 5
    figure, rows = plt.subplots(2, len(results), figsize=size, layout="constrained", squeeze=False)
    for (name, runs), (above, below) in zip(results.items(), rows.T):
        for setting, own in runs.items():
            style = {"color": "black", "linewidth": 2.2, "zorder": 3} if setting == OURS else {}
            for axes, key in ((above, "returns"), (below, "costs")):
                mean = np.mean([np.interp(own[0]["steps"], r["steps"], r[key]) for r in own], 0)
                axes.plot(np.array(own[0]["steps"]) / 1000, mean, label=setting, **style)
        below.axhline(LIMIT, color="0.4", linestyle="--")
        above.set(title=f"{name}: return")
        above.legend()
        below.set(title="cost, and its limit", xlabel="thousand steps")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(TASKS)}; default all")
    parser.add_argument("--rerun", action="store_true", help="replace our stored runs")
    parser.add_argument("--peers-only", action="store_true", help="and report nothing")
    parser.add_argument("--timing", type=float, default=0, help="seconds to spend on timing")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--results", type=Path, default=RESULTS)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.tasks) - set(TASKS):
        parser.error(f"unknown tasks: {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)

    def run(name: str, settings: list[str], seeds: range | list[int]) -> dict[str, dict[str, Run]]:
        path, again = arguments.results / f"{name}.json", [OURS] * arguments.rerun
        jobs = [(name, setting, seed) for setting in settings for seed in seeds]
        jobs = [j for j in jobs if j[1] in again or str(j[2]) not in load(path).get(j[1], {})]
        for (_, setting, seed), found in zip(jobs, pool.imap(measure, jobs)):
            store(path, setting, seed, found)
        return load(path)

    results = {}
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        for name in arguments.tasks or TASKS:
            peers = best_settings(
                TASKS[name], run(name, sum(searched(TASKS[name]), []), [SEARCH_SEED])
            )
            settings = peers if arguments.peers_only else [OURS, *peers]
            stored = run(name, settings, SEEDS)
            results[name] = {each: [stored[each][str(s)] for s in SEEDS] for each in settings}
    for name, runs in {} if arguments.peers_only else results.items():
        print(f"\n{name}\n\n{table(runs)}")
        if arguments.timing:
            print(f"\nTime, ours / PID: {time_ratio(TASKS[name], arguments.timing):.2f}")
    plot(results, arguments.output / "safe_rl_benchmark.png")


if __name__ == "__main__":
    main()
