"""`CGMAdam` on defaults beside Cooper's augmented Lagrangian, on problems with many rows.

    python -m benchmarks.many_rows                       # everything, in about six minutes
    python -m benchmarks.many_rows --problems poisson --seed 3

Both use the same Adam, with lr decaying linearly to zero.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import torch

from benchmarks.many_rows_problems import PROBLEMS, Batch, Problem
from torch_cgm import CGMAdam

Trainer = tuple[torch.optim.Optimizer, Callable[[Batch], None]]
# The penalty coefficient as a factor on the problem's own, and the dual rate as a share of that.
PEER_SETTINGS = [(factor, share) for factor in (0.03, 0.2, 1, 5, 30) for share in (0.02, 0.2)]


class Result(NamedTuple):
    objective: float
    violation: float
    seconds: float


def ours(problem: Problem, count: int, indexed: bool) -> Trainer:
    optimizer = CGMAdam(problem.params, lr=problem.lr)
    handle = optimizer.add_constraint(
        lower=problem.lower,
        upper=problem.upper,
        smoothing=problem.smoothing,
        rows=count if indexed else None,
    )

    def update(batch: Batch) -> None:
        optimizer.zero_grad()
        handle.observe(batch.values, mask=batch.mask, index=batch.index)
        batch.loss.backward()
        optimizer.step()

    return optimizer, update


def peer(factor: float, share: float) -> Callable[[Problem, int, bool], Trainer]:
    from benchmarks.peers import augmented

    def build(problem: Problem, count: int, indexed: bool) -> Trainer:
        weight, bounds = factor * problem.penalty, {"lower": problem.lower, "upper": problem.upper}
        # A row that is visited once an epoch bears a higher rate.
        rate = share * weight * (5 if indexed else 1)
        optimizer, roll = augmented(
            problem.params, rate=rate, weight=weight, rows=count, lr=problem.lr, **bounds
        )

        def update(batch: Batch) -> None:
            values, mask = batch.values, batch.mask
            if batch.index is not None:
                values = torch.zeros(count).index_add(0, batch.index, values)
                mask = torch.zeros(count, dtype=torch.bool).index_fill(0, batch.index, True)
            roll(batch.loss, values, None, mask)

        return optimizer, update

    return build


def train(name: str, seed: int, build: Callable[[Problem, int, bool], Trainer]) -> Result:
    torch.manual_seed(seed)
    problem = PROBLEMS[name]()
    whole = problem.whole()
    optimizer, update = build(problem, len(whole.values), whole.index is not None)
    start = time.perf_counter()
    for step in range(problem.steps):
        optimizer.param_groups[0]["lr"] = problem.lr * (1 - step / problem.steps)
        update((problem.sample or problem.whole)())
    seconds, end = time.perf_counter() - start, problem.whole()
    violation = (end.values - end.values.clamp(problem.lower, problem.upper)).abs().max()
    return Result(end.loss.item(), violation.item(), seconds)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    print("| Problem | Setting | Objective | Violation | Seconds |\n|---|---|---|---|---|")
    builders = {"CGMAdam": ours} | {f"{a:g}, {b:g}": peer(a, b) for a, b in PEER_SETTINGS}
    for name in arguments.problems:
        for setting, build in builders.items():
            end = train(name, arguments.seed, build)
            figures = f"{end.objective:.5g} | {end.violation:.1e} | {end.seconds:.1f}"
            print(f"| {name} | {setting} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
