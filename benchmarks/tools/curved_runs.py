"""How near kinked and sharply curved rows end to their bound, and to the optimal objective."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.problems.curved import KINDS
from torch_cgm import CGM, CGMAdam, CGMWarning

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
