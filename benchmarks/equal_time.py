"""Ours with `term`, beside the tuned peer with as many steps as fit in our time.

    python -m benchmarks.equal_time            # every task that has a peer
    python -m benchmarks.equal_time vae codec

The peer keeps its best setting, and its schedule is stretched over the longer run. Each seed's two
runs follow each other in one process. The last column shows how equal their times came out.
"""

import argparse
import multiprocessing
import os
from collections.abc import Callable
from functools import partial
from itertools import islice
from statistics import fmean

import torch

from benchmarks.peers.search import SEEDS, Summary, best_peer, train
from benchmarks.problems.problem import Problem
from benchmarks.tasks import TASKS as SUITE
from benchmarks.tools.storage import RESULTS, Run, load

TASKS = {name: task.search for name, task in SUITE.items() if task.search}
HEADING = "Task|Objective|Final violation|Mean violation|The peer's steps / ours|Its time / ours"
# The share of a run by which the peer's speed is measured.
TRIAL = 0.2


def stretched(make: Callable[[], Problem], factor: float) -> Problem:
    problem = make()
    problem.steps = round(factor * problem.steps)
    return problem


def measure(job: tuple[str, int]) -> tuple[Run, Run, float]:
    name, seed = job
    torch.set_num_threads(1)
    torch.sparse.check_sparse_tensor_invariants.disable()  # The default; nuPI warns unless told.
    torch.optim.Adam([torch.zeros(1)]).step()  # Torch's lazy imports take seconds.
    task = TASKS[name]
    setting = best_peer(task, load(RESULTS / f"{name}.json")).setting

    def peer(factor: float) -> Run:
        return train(task._replace(make=partial(stretched, task.make, factor)), setting, seed)

    ours = train(task, "cgm:term=1", seed)
    factor = max(TRIAL * ours["seconds"] / peer(TRIAL)["seconds"], 1.0)
    return ours, peer(factor), factor


def line(name: str, found: list[tuple[Run, Run, float]]) -> str:
    *sides, factors = zip(*found)
    ours, peer = (Summary("", runs) for runs in sides)
    cells = [
        f"{ours.objective:.5g} ({peer.objective:.5g})",
        f"{ours.final_violation:.2g} ({peer.final_violation:.2g})",
        f"{ours.mean_violation:.2g} ({peer.mean_violation:.2g})",
        f"{fmean(factors):.1f}",
        f"{peer.seconds / ours.seconds:.2f}",
    ]
    return f"| `{name}` | {' | '.join(cells)} |"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(TASKS)}; default all")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.tasks) - set(TASKS):
        parser.error(f"unknown tasks: {', '.join(sorted(unknown))}")
    seeds = {name: SEEDS[: min(SUITE[name].seeds, 3)] for name in arguments.tasks or TASKS}
    print(f"| {HEADING.replace('|', ' | ')} |\n" + "|---" * 6 + "|")
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        runs = pool.imap(measure, [(name, seed) for name in seeds for seed in seeds[name]])
        for name, own in seeds.items():
            print(line(name, list(islice(runs, len(own)))), flush=True)


if __name__ == "__main__":
    main()
