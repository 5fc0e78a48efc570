"""Train draws of ordinary problems on defaults, and list those that go badly wrong.

    python -m benchmarks.population                       # every kind, on the reported seeds
    python -m benchmarks.population design --seeds 0 20   # what a change may be tuned on
    python -m benchmarks.population parity --set FORCE_LIMIT=inf

A draw picks the bound, the optimizer, its lr and schedule, the batch, the run's length, the loss's
scale, and `term`, `observe` or a closure. Its reference is the best of seven hand-written
multipliers that ends within a fifth of the bound. A draw that none of them solves is left out. A
run fails if it loses a quarter of the reference's gain over a trivial model, or ends half a bound
outside. The peers' runs are stored, and those that are missing are made.
"""

import argparse
import json
import math
import multiprocessing
import os
from collections.abc import Callable, Sequence
from statistics import median
from typing import NamedTuple

import torch

from benchmarks.population.kinds import DESIGN, KINDS, SET_ASIDE
from benchmarks.population.runs import PEERS, Draw, Ending, by_hand, drawn, ours
from benchmarks.tools.storage import RESULTS
from benchmarks.tools.switches import changes, switched

GROUPS = {"design": DESIGN, "aside": SET_ASIDE, **{name: [kind] for name, kind in KINDS.items()}}
REPORTED_SEEDS = 500, 516
STORED = RESULTS / "population.json"
SOLVED_WITHIN, MOST_OUTSIDE, MOST_LOST = 0.2, 0.5, 0.25
Job = tuple[str, int]


class Score(NamedTuple):
    lost: float
    """The share of the reference's gain."""
    violation: float
    warned: bool

    @property
    def is_outside(self) -> bool:
        return self.violation > MOST_OUTSIDE

    @property
    def fails(self) -> bool:
        return self.is_outside or self.lost > MOST_LOST


class Verdict(NamedTuple):
    draw: Draw
    ours: Score
    peers: list[Score]


def run_peers(job: Job) -> list[list[float]]:
    torch.set_num_threads(1)
    return [[float(f"{x:.6g}") for x in by_hand(*job, *peer)[:2]] for peer in PEERS]


def stored_peers(jobs: Sequence[Job], each: Callable = map) -> list[list[Ending]]:
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    missing = [job for job in jobs if _key(job) not in stored]
    for job, runs in zip(missing, each(run_peers, missing)):
        stored[_key(job)] = runs
        lines = (f'"{key}": {json.dumps(runs)}' for key, runs in sorted(stored.items()))
        STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return [[Ending(*run) for run in stored[_key(job)]] for job in jobs]


def _key(job: Job) -> str:
    return "{} {}".format(*job)


def judge(task: tuple[Job, list[Ending], dict[str, float]]) -> Verdict | None:
    job, peers, changed = task
    torch.set_num_threads(1)
    draw, training = drawn(*job)
    best = min((p.objective for p in peers if p.violation <= SOLVED_WITHIN), default=math.inf)
    if not best < training.trivial:
        return None

    def scored(ending: Ending) -> Score:
        return Score((ending.objective - best) / (training.trivial - best), *ending[1:])

    with switched(changed):
        return Verdict(draw, scored(ours(*job)), [*map(scored, peers)])


def verdicts(jobs: Sequence[Job], changed: dict[str, float], each: Callable = map) -> list[Verdict]:
    tasks = [(job, peers, changed) for job, peers in zip(jobs, stored_peers(jobs, each))]
    return [verdict for verdict in each(judge, tasks) if verdict]


def report(found: Sequence[Verdict]) -> str:
    if not found:
        return "No hand-written multiplier solves any of these draws."
    lines = [
        f"{draw} lost {own.lost:5.2f} outside {own.violation:5.2f}{' warned' * own.warned}"
        for draw, own, _ in found
        if own.fails
    ]
    scores = [verdict.ours for verdict in found]
    outside = [score for score in scores if score.is_outside]
    inside = [score for score in scores if score.violation <= SOLVED_WITHIN]
    by_setting = [sum(s.fails for s in column) for column in zip(*(v.peers for v in found))]
    summary = (
        f"{len(lines)} of {len(found)} draws fail. The best single hand-written setting fails "
        f"{min(by_setting)}. The median draw loses {median(s.lost for s in scores):.1%}.\n"
        f"Warned: {sum(s.warned for s in outside)} of {len(outside)} that end outside, and "
        f"{sum(s.warned for s in inside)} of {len(inside)} that end within a fifth of the bound."
    )
    return "\n".join([*lines, summary])


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("kinds", nargs="*", default=["design", "aside"], help=f"of {', '.join(GROUPS)}")
    add("--seeds", nargs=2, type=int, default=REPORTED_SEEDS, metavar=("START", "STOP"))
    add("--set", nargs="+", type=changes, default=[{}], help="a report for each NAME=X,NAME=Y")
    add("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.kinds if name not in GROUPS]:
        parser.error(f"there is no kind {unknown[0]}")
    kinds = dict.fromkeys(kind.__name__ for name in arguments.kinds for kind in GROUPS[name])
    jobs = [(kind, seed) for kind in kinds for seed in range(*arguments.seeds)]
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        for changed in arguments.set:
            heading = f"\nWith {changed}:\n" if changed else ""
            print(heading + report(verdicts(jobs, changed, pool.imap)), flush=True)
