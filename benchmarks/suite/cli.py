"""Run whole trainings on defaults, and judge each against an exact answer or a tuned peer.

    python -m benchmarks.suite                          # everything, on the reported seeds
    python -m benchmarks.suite fisher 'curved_*'        # a part
    python -m benchmarks.suite design --seeds 0 1 2     # what a change may be tuned on
    python -m benchmarks.suite vae --set FORCE_LIMIT=inf

The peers' runs are stored by `benchmarks.quality`.
"""

import argparse
import ast
import math
import multiprocessing
import os
import time
import warnings
from contextlib import ExitStack
from fnmatch import fnmatch
from itertools import islice
from unittest.mock import patch

import torch

from benchmarks.quality_report import SEEDS
from benchmarks.suite.report import HEADING, Run, line
from benchmarks.suite.tasks import DESIGN, SET_ASIDE, TASKS, Ending, Style
from torch_cgm import CGMError, CGMWarning
from torch_cgm._core import constants

GROUPS = {"design": DESIGN, "aside": SET_ASIDE}


def run(job: tuple[str, int, int, Style, dict[str, float]]) -> Run:
    name, case, seed, style, changes = job
    torch.set_num_threads(1)
    start = time.perf_counter()
    with ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always", CGMWarning)
        for constant, value in changes.items():
            stack.enter_context(patch.object(constants, constant, value))
        try:
            ending = TASKS[name].cases[case](seed, style)
        except (CGMError, torch.linalg.LinAlgError):
            ending = Ending(math.inf, math.inf, math.inf)
    warned = any(each.category is CGMWarning for each in caught)
    return Run(ending, warned, time.perf_counter() - start)


def chosen(patterns: list[str]) -> list[str]:
    found = [GROUPS.get(p) or [name for name in TASKS if fnmatch(name, p)] for p in patterns]
    if unknown := [pattern for pattern, names in zip(patterns, found) if not names]:
        raise ValueError(f"no task matches {', '.join(unknown)}")
    return [name for name in TASKS if any(name in names for names in found)]


def changes(text: str) -> dict[str, float]:
    pairs = (each.split("=") for each in text.split(",") if each)
    found = {name: math.inf if value == "inf" else ast.literal_eval(value) for name, value in pairs}
    if unknown := [name for name in found if not hasattr(constants, name)]:
        raise argparse.ArgumentTypeError(f"there is no constant {unknown[0]}")
    return found


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("tasks", nargs="*", default=["*"], help=f"design, aside, or of {', '.join(TASKS)}")
    add("--seeds", nargs="+", type=int, default=list(SEEDS))
    add("--smoothing", type=lambda s: s if s == "auto" else float(s), default="auto")
    add("--term", action="store_true", help="beside a peer, call term in place of observe")
    add("--set", nargs="+", type=changes, default=[{}], help="a table for each NAME=X,NAME=Y")
    add("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args(argv)
    try:
        names = chosen(arguments.tasks)
    except ValueError as error:
        parser.error(str(error))

    style = Style(arguments.smoothing, arguments.term)

    def jobs(name: str, changed: dict[str, float]) -> list[tuple]:
        seeds, cases = arguments.seeds[: TASKS[name].seeds], range(len(TASKS[name].cases))
        return [(name, case, seed, style, changed) for case in cases for seed in seeds]

    everything = [job for changed in arguments.set for name in names for job in jobs(name, changed)]
    with ExitStack() as stack:
        runs = map(run, everything)
        if arguments.processes > 1:
            pool = multiprocessing.get_context("spawn").Pool(arguments.processes)
            runs = stack.enter_context(pool).imap(run, everything)
        for changed in arguments.set:
            print(f"\nWith {changed}:\n\n{HEADING}" if changed else HEADING)
            for name in names:
                label = name + " †" * (name in SET_ASIDE)
                found = list(islice(runs, len(jobs(name, changed))))
                print(line(label, TASKS[name], found), flush=True)
