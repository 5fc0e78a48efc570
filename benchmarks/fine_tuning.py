"""Fine-tune all of a language model under a KL bound, beside an adaptive penalty and Cooper.

    python -m benchmarks.fine_tuning               # run what is missing, then report
    python -m benchmarks.fine_tuning --timing      # also time ours beside the penalty

Each run has a process of its own, for its peak memory. They are kept in `benchmarks/results`.
"""

import argparse
import copy
import multiprocessing
import resource
from collections.abc import Iterator
from pathlib import Path
from timeit import timeit

import torch
from torch import Tensor

from benchmarks.peers import lagrangians as peers
from benchmarks.peers.search import parse
from benchmarks.problems.problem import Batch, Problem
from benchmarks.tools.storage import RESULTS, Run, load, store
from examples.fine_tuning import divergences, load_model, load_passages
from torch_cgm import Constrained

MAX_KL, LR, WARM_UP, BATCH_SIZE, HELD_OUT = 0.1, 2e-5, 10, 4, 16
SETTINGS = ["term", "adaptive_penalty:start=1", "lagrangian:rate=1"]


def term(problem: Problem) -> peers.Trainer:
    optimizer = Constrained(torch.optim.Adam(problem.params, problem.lr))
    limit = optimizer.add_constraint(upper=problem.upper)

    def update(batch: Batch) -> None:
        optimizer.zero_grad()
        (batch.loss + limit.term(batch.values)).backward()
        optimizer.step()

    return optimizer, update


def adaptive_penalty(problem: Problem, *, start: float) -> peers.Trainer:
    """The controller of Ziegler et al. (arXiv:1909.08593), with their gain and clipping."""
    optimizer, weight = torch.optim.Adam(problem.params, problem.lr), start

    def update(batch: Batch) -> None:
        nonlocal weight
        optimizer.zero_grad()
        (batch.loss + weight * batch.values.sum()).backward()
        optimizer.step()
        weight *= 1 + 0.1 * min(max(batch.values.item() / problem.upper - 1, -0.2), 0.2)

    return optimizer, update


METHODS = {each.__name__: each for each in (term, adaptive_penalty, peers.lagrangian)}


def make_problem(name: str, steps: int) -> Problem:
    model, passages = load_model(name), load_passages(name)
    original = copy.deepcopy(model).requires_grad_(False)

    def measure(tokens: Tensor) -> Batch:
        outputs = model(tokens, labels=tokens)
        return Batch(
            outputs.loss, divergences(outputs.logits, original(tokens).logits).mean()[None]
        )

    @torch.no_grad()
    def held_out() -> Batch:
        # In batches, so that it does not set the peak memory.
        losses, values, *_ = zip(*map(measure, passages[:HELD_OUT].split(BATCH_SIZE)))
        return Batch(torch.stack(losses).mean(), torch.stack(values).mean(0))

    def sample() -> Batch:
        return measure(passages[torch.randint(HELD_OUT, len(passages), (BATCH_SIZE,))])

    return Problem([*model.parameters()], held_out, None, MAX_KL, LR, sample, steps=steps)


def training(problem: Problem, setting: str) -> Iterator[None]:
    """It takes a step each time that it is advanced. lr warms up, and then falls to zero."""
    method, options = parse(setting)
    optimizer, update = METHODS[method](problem, **options)
    for step in range(problem.steps):
        share = min((step + 1) / WARM_UP, 1 - step / problem.steps)
        optimizer.param_groups[0]["lr"] = problem.lr * share
        yield update(problem.sample())


def measure(name: str, steps: int, setting: str, seed: int) -> Run:
    torch.manual_seed(seed)
    problem = make_problem(name, steps)
    points = [problem.whole()]
    for step, _ in enumerate(training(problem, setting), 1):
        if step % 10 == 0 or step == steps:
            points.append(problem.whole())
    return {
        "losses": [round(point.loss.item(), 4) for point in points],
        "divergences": [round(point.values.item(), 4) for point in points],
        "peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


def time_ratios(name: str, steps: int) -> list[float]:
    """Ours over the penalty's, taking steps in turn: for the whole run, and for each third."""
    torch.manual_seed(0)
    sides = [training(make_problem(name, steps), setting) for setting in SETTINGS[:2]]
    seconds = torch.tensor(
        [[timeit(side.__next__, number=1) for side in sides] for _ in range(steps)]
    )
    totals = (part.sum(0) for part in (seconds, *seconds.tensor_split(3)))
    return [float(ours / theirs) for ours, theirs in totals]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("settings", nargs="*", default=SETTINGS)
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rerun", action="store_true", help="replace the stored runs")
    parser.add_argument("--timing", action="store_true")
    parser.add_argument("--results", type=Path, default=RESULTS / "fine_tuning.json")
    arguments = parser.parse_args(argv)
    name, steps, path, seed = arguments.model, arguments.steps, arguments.results, arguments.seed
    print("| Method | Held-out loss | Peak KL | Final KL | Peak memory, MiB |\n" + "|---" * 5 + "|")
    for setting in arguments.settings:
        if arguments.rerun or str(seed) not in load(path).get(setting, {}):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                store(path, setting, seed, pool.apply(measure, (name, steps, setting, seed)))
        run = load(path)[setting][str(seed)]
        losses, found = run["losses"], run["divergences"]
        cells = f"{losses[0]:.3f} → {losses[-1]:.3f} | {max(found):.3f} | {found[-1]:.3f}"
        print(f"| `{setting}` | {cells} | {run['peak_mib']:,} |", flush=True)
    if arguments.timing:
        whole, *thirds = (f"{ratio:.2f}" for ratio in time_ratios(name, steps))
        print(f"\nTime, ours / the penalty's: {whole}; by thirds of the run, {', '.join(thirds)}")


if __name__ == "__main__":
    main()
