"""Tuning a peer on a task.

It searches its settings on one seed. Each is tried again with its bounds tightened by the violation
that it ended with. The best few are then run on the five seeds that the suite reports.
"""

import math
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch

from benchmarks.peers.lagrangians import METHODS
from benchmarks.problems.problem import Problem
from benchmarks.tools.storage import Run, load, store

SEARCH_SEED, SEEDS, MEASUREMENTS = 10, range(11, 16), 20
Results = dict[str, dict[str, Run]]


class Search(NamedTuple):
    make: Callable[[], Problem]
    tolerance: float
    """A model is feasible if its worst row's violation is no larger."""
    settings: list[str]


def spelled(method: str, options: dict[str, float]) -> str:
    return f"{method}:" + ",".join(f"{name}={value:.2g}" for name, value in options.items())


def parse(setting: str) -> tuple[str, dict[str, float]]:
    method, _, options = setting.partition(":")
    pairs = (option.split("=") for option in options.split(",") if option)
    return method, {name: float(value) for name, value in pairs}


def grid(method: str, **axes: list[float]) -> list[str]:
    return [spelled(method, dict(zip(axes, values))) for values in product(*axes.values())]


def every_peer(rate: float, gain: float, nu: float, weight: float) -> list[str]:
    """Around a dual rate, a proportional gain or penalty coefficient, and a plain penalty."""
    return [
        *grid("lagrangian", rate=[rate / 3, rate, 3 * rate, 10 * rate]),
        *grid("augmented", rate=[rate, 3 * rate], weight=[gain / 3, gain]),
        *grid("nupi", rate=[rate, 3 * rate], kp=[gain, 3 * gain], nu=[nu]),
        *grid("penalty", weight=[weight, 5 * weight]),
    ]


def augmented(weight: float, boost: float = 1.0) -> list[str]:
    """A row that is visited once an epoch bears a `boost` on its rate."""
    return [
        spelled("augmented", {"rate": boost * share * factor * weight, "weight": factor * weight})
        for factor in (0.03, 0.2, 1, 5, 30)
        for share in (0.02, 0.2)
    ]


def by_hand(rate: float, weight: float) -> list[str]:
    return grid("by_hand", rate=[rate * x for x in (1 / 3, 1, 3, 10, 30)], weight=[rate, weight])


class Summary(NamedTuple):
    """One setting's runs, a seed each. A lower objective is better."""

    setting: str
    runs: list[Run]

    @property
    def objective(self) -> float:
        return fmean(run["objectives"][-1] for run in self.runs)

    @property
    def final_violation(self) -> float:
        return fmean(run["violations"][-1] for run in self.runs)

    @property
    def mean_violation(self) -> float:
        return fmean(fmean(run["violations"]) for run in self.runs)

    @property
    def seconds(self) -> float:
        return fmean(run["seconds"] for run in self.runs)


def summaries(results: Results, seeds: range | list[int] = SEEDS) -> list[Summary]:
    """The peer settings that were run on all of these seeds."""
    return [
        Summary(setting, [runs[str(seed)] for seed in seeds])
        for setting, runs in results.items()
        if all(str(seed) in runs for seed in seeds)
    ]


def within(share: float, objective: float) -> float:
    return objective + share * abs(objective)


def best_within(tolerance: float, settings: list[Summary]) -> Summary:
    """The best objective at this final violation, or failing that the least violation."""
    return min(settings, key=lambda s: (max(s.final_violation, tolerance), s.objective))


def finalists(task: Search, results: Results) -> list[str]:
    """From the search: the best objectives at three violations, and the steadiest near the best."""
    searched = summaries(results, [SEARCH_SEED])
    chosen = [best_within(share * task.tolerance, searched) for share in (1, 0.2, 3)]
    for share in (0.01, 0.05):
        near = [s for s in searched if s.objective <= within(share, chosen[0].objective)]
        chosen.append(min(near, key=lambda s: s.mean_violation))
    return list(dict.fromkeys(summary.setting for summary in chosen))


def best_peer(task: Search, results: Results) -> Summary:
    return best_within(task.tolerance, summaries(results))


def assess(problem: Problem) -> tuple[float, float, float]:
    whole = problem.whole()
    violation = (whole.values - whole.values.clamp(problem.lower, problem.upper)).abs().max()
    return whole.loss.item(), violation.item(), whole.modes or 0


def train(task: Search, setting: str, seed: int) -> Run:
    """With lr falling linearly to zero. Measuring the model is left out of the time."""
    torch.manual_seed(seed)
    problem, (method, options) = task.make(), parse(setting)
    optimizer, update = METHODS[method](problem, **options)
    seconds, points = 0.0, []
    for steps in torch.arange(problem.steps).tensor_split(MEASUREMENTS):
        start = time.perf_counter()
        for step in steps.tolist():
            done = step / problem.steps * problem.decays
            optimizer.param_groups[0]["lr"] = problem.lr * (1 - done)
            update((problem.sample or problem.whole)())
        seconds += time.perf_counter() - start
        points.append([x if math.isfinite(x) else math.inf for x in assess(problem)])
    if not problem.decays:
        points[-1] = map(fmean, zip(*points[-MEASUREMENTS // 4 :]))
    objectives, violations, modes = zip(*points)
    return {
        "seconds": round(seconds, 2),
        "objectives": [float(f"{x:.5g}") for x in objectives],
        "violations": [float(f"{x:.2g}") for x in violations],
    } | ({"modes": modes[-1]} if any(modes) else {})


def tightened(problem: Problem, setting: str, violation: float) -> list[str]:
    """The setting with its bounds moved in, at most half way to each other."""
    lower, upper = problem.lower, problem.upper
    amount = violation if lower is None or upper is None else min(violation, (upper - lower) / 4)
    method, options = parse(setting)
    return [spelled(method, options | {"tighten": amount})] if 1e-5 < amount < math.inf else []


def measure(task: Search, path: Path) -> None:
    def run(setting: str, seed: int) -> Run:
        if str(seed) not in load(path).get(setting, {}):
            store(path, setting, seed, train(task, setting, seed))
        return load(path)[setting][str(seed)]

    problem = task.make()
    for setting in task.settings:
        for tighter in tightened(problem, setting, run(setting, SEARCH_SEED)["violations"][-1]):
            run(tighter, SEARCH_SEED)
    for setting in finalists(task, load(path)):
        for seed in SEEDS:
            run(setting, seed)
