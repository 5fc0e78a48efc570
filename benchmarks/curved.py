"""How near kinked and sharply curved rows end to their bound, and to the optimal objective.

python -m benchmarks.curved                  # the seeds that no constant was chosen on
python -m benchmarks.curved --seeds 0 1 2    # the tuning half
"""

import argparse
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.curved_problems import KINDS
from torch_cgm import CGM, CGMAdam, CGMWarning

TUNING_SEEDS, REPORTED_SEEDS = (0, 1, 2), (3, 4, 5)
OPTIMIZERS = {
    "CGMAdam": partial(CGMAdam, lr=0.02),
    "CGM": partial(CGM, lr=0.05),
    "CGM, momentum": partial(CGM, lr=0.005, momentum=0.9),
}
MOST_VIOLATION, MOST_GAP = 0.02, 0.03


class Ending(NamedTuple):
    """Both are shares: of the bound's size, and of the optimal objective."""

    violation: float
    gap: float
    warned: bool

    @property
    def is_right(self) -> bool:
        return self.violation <= MOST_VIOLATION and self.gap <= MOST_GAP


def run(
    kind: str, seed: int, make_optimizer, steps: int = 1000, decay: bool = True, noise: float = 0.0
) -> Ending:
    problem = KINDS[kind](np.random.default_rng(seed))
    x = torch.tensor(problem.start, dtype=torch.float32, requires_grad=True)
    optimizer, generator = make_optimizer([x]), torch.Generator().manual_seed(seed)
    optimizer.add_constraint(lambda: problem.rows(x), **problem.bounds)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CGMWarning)
        for _ in range(steps):
            optimizer.zero_grad()
            problem.loss(x).backward()
            x.grad += noise * torch.randn(x.shape, generator=generator)
            optimizer.step()
            if decay:
                schedule.step()
    ((side, bound),) = problem.bounds.items()
    excess = (problem.rows(x) - bound).detach()
    outside = {"upper": excess, "lower": -excess, "equals": excess.abs()}[side].max().clamp(min=0)
    return Ending(
        float(outside / torch.as_tensor(bound).abs().max()),
        problem.loss(x).item() / problem.optimum - 1,
        any(warning.category is CGMWarning for warning in caught),
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=REPORTED_SEEDS)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--constant", action="store_true", help="no cosine decay of lr")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    print("Worst violation and worst objective gap. A * marks a miss, and a ! a warning.\n")
    print("| Problem | " + " | ".join(OPTIMIZERS) + " |\n" + "|---" * (len(OPTIMIZERS) + 1) + "|")
    for kind in arguments.kinds:
        cells = []
        for make in OPTIMIZERS.values():
            decay = not arguments.constant
            ends = [run(kind, seed, make, arguments.steps, decay) for seed in arguments.seeds]
            marks = "".join("*" * (not end.is_right) + "!" * end.warned for end in ends)
            worst = max(end.violation for end in ends), max(end.gap for end in ends)
            cells.append(f"{worst[0]:.1%}, {worst[1]:+.1%} {marks}".strip())
        print(f"| {kind.replace('_', ' ').capitalize()} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
