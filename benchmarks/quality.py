"""Compare untuned CGMAdam with Cooper's tuned optimizers.

    python -m benchmarks.quality                  # run what is missing, then report and plot
    python -m benchmarks.quality gan vae --rerun  # measure ours again, in turn with the best peer

The peers search their settings on one seed. Each setting is tried again with its bounds tightened
by the violation that it ended with. The best few, and ours, are then run on five other seeds. Every
run is kept in `benchmarks/results/TASK.json`. Delete that after changing a task.
"""

import argparse
import math
import time
from pathlib import Path
from statistics import fmean

import torch

from benchmarks import quality_report
from benchmarks.peers import METHODS
from benchmarks.problem import Problem
from benchmarks.quality_report import OURS, SEARCH_SEED, SEEDS, best_peer, finalists
from benchmarks.quality_tasks import TASKS, Task, parse, spelled
from benchmarks.storage import RESULTS, Run, load, store

MEASUREMENTS = 20


def assess(problem: Problem) -> tuple[float, float, float]:
    whole = problem.whole()
    violation = (whole.values - whole.values.clamp(problem.lower, problem.upper)).abs().max()
    return whole.loss.item(), violation.item(), whole.modes or 0


def train(task: Task, setting: str, seed: int) -> Run:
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


def measure(task: Task, path: Path, with_ours: bool, rerun: bool) -> None:
    def run(setting: str, seed: int, again: bool = False) -> Run:
        if again or str(seed) not in load(path).get(setting, {}):
            store(path, setting, seed, train(task, setting, seed))
        return load(path)[setting][str(seed)]

    problem = task.make()
    for setting in task.settings:
        for tighter in tightened(problem, setting, run(setting, SEARCH_SEED)["violations"][-1]):
            run(tighter, SEARCH_SEED)
    for setting in finalists(task, load(path)):
        for seed in SEEDS:
            run(setting, seed)
    if with_ours and (rerun or OURS not in load(path)):
        rival = best_peer(task, load(path)).setting
        for seed in SEEDS:
            # In turn, so that their times can be compared.
            run(OURS, seed, again=True)
            run(rival, seed, again=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(TASKS)}; default all")
    parser.add_argument("--rerun", action="store_true", help="replace our stored runs")
    parser.add_argument("--peers-only", action="store_true", help="search, and report nothing")
    parser.add_argument("--results", type=Path, default=RESULTS)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.tasks) - set(TASKS):
        parser.error(f"unknown tasks: {', '.join(sorted(unknown))}")

    torch.set_num_threads(1)
    torch.sparse.check_sparse_tensor_invariants.disable()  # The default; nuPI warns unless told.
    torch.optim.Adam([torch.zeros(1)]).step()  # Torch's lazy imports take seconds.
    results = {}
    for name in arguments.tasks or TASKS:
        path = arguments.results / f"{name}.json"
        measure(TASKS[name], path, not arguments.peers_only, arguments.rerun)
        results[name] = load(path)
    if not arguments.peers_only:
        print(quality_report.tables(results))
        quality_report.plot(results, arguments.output / "quality.png")


if __name__ == "__main__":
    main()
