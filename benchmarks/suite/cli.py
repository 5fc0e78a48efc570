"""Run whole trainings on defaults, and judge each against an exact answer or a tuned peer.

    python -m benchmarks.suite                          # everything, on the reported seeds
    python -m benchmarks.suite fisher 'curved_*'        # a part
    python -m benchmarks.suite --seeds 0 1 2            # what a change may be tuned on
    python -m benchmarks.suite vae --set FORCE_LIMIT=inf

The peers' runs are stored by `benchmarks.quality`.
"""

import argparse
import math
import multiprocessing
import os
import time
import warnings
from contextlib import ExitStack
from fnmatch import fnmatch
from itertools import islice

import torch

from benchmarks.peers.search import SEEDS
from benchmarks.suite.report import HEADING, Run, line
from benchmarks.tasks import TASKS, Ending
from benchmarks.tools.switches import changes, switched
from torch_cgm import CGMError, CGMWarning


def run(job: tuple[str, int, int, bool, dict[str, float]]) -> Run:
    name, case, seed, term, changed = job
    torch.set_num_threads(1)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught, switched(changed):
        warnings.simplefilter("always", CGMWarning)
        try:
            ending = TASKS[name].cases[case](seed, term)
        except (CGMError, torch.linalg.LinAlgError):
            ending = Ending(math.inf, math.inf, math.inf)
    warned = any(each.category is CGMWarning for each in caught)
    return Run(ending, warned, time.perf_counter() - start)


def chosen(patterns: list[str]) -> list[str]:
    found = [[name for name in TASKS if fnmatch(name, p)] for p in patterns]
    if unknown := [pattern for pattern, names in zip(patterns, found) if not names]:
        raise ValueError(f"no task matches {', '.join(unknown)}")
    return [name for name in TASKS if any(name in names for names in found)]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("tasks", nargs="*", default=["*"], help=f"of {', '.join(TASKS)}")
    add("--seeds", nargs="+", type=int, default=list(SEEDS))
    add("--term", action="store_true", help="beside a peer, call term in place of observe")
    add("--set", nargs="+", type=changes, default=[{}], help="a table for each NAME=X,NAME=Y")
    add("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args(argv)
    try:
        names = chosen(arguments.tasks)
    except ValueError as error:
        parser.error(str(error))

    def jobs(name: str, changed: dict[str, float]) -> list[tuple]:
        seeds, cases = arguments.seeds[: TASKS[name].seeds], range(len(TASKS[name].cases))
        return [(name, case, seed, arguments.term, changed) for case in cases for seed in seeds]

    everything = [job for changed in arguments.set for name in names for job in jobs(name, changed)]
    with ExitStack() as stack:
        runs = map(run, everything)
        if arguments.processes > 1:
            pool = multiprocessing.get_context("spawn").Pool(arguments.processes)
            runs = stack.enter_context(pool).imap(run, everything)
        for changed in arguments.set:
            print(f"\nWith {changed}:\n\n{HEADING}" if changed else HEADING)
            for name in names:
                found = list(islice(runs, len(jobs(name, changed))))
                print(line(name, TASKS[name], found), flush=True)
