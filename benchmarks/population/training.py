"""What a kind of training gives, and the parts that kinds share."""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.problems.problem import Batch

INF = math.inf


class Training(NamedTuple):
    model: nn.Module
    measure: Callable[[int], Batch]
    """On a new batch of this size."""
    lower: float | Tensor
    upper: float | Tensor
    unit: float | Tensor
    """The size against which a violation is judged: usually the bound's."""
    trivial: float
    """The objective of a model that has learned nothing."""
    confidence: float | None = None
    rival: Callable[[int, float], None] | None = None
    """In a game, the other player's step, from the batch size and the share of the full lr."""
    score: Callable[[], Tensor] | None = None
    """In a game, what is judged in place of the loss."""


def log_uniform(low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def network(inputs: int, outputs: int) -> nn.Module:
    activation = random.choice([nn.Tanh, nn.ReLU])
    return nn.Sequential(nn.Linear(inputs, 24), activation(), nn.Linear(24, outputs))


def at_most(model: nn.Module, measure: Callable, bound: float, trivial: float, **rest) -> Training:
    return Training(model, measure, -INF, bound, bound, trivial, **rest)


def player(model: nn.Module, loss_of: Callable[[int], Tensor]) -> Callable[[int, float], None]:
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.5, 0.999))

    def step(size: int, pace: float) -> None:
        optimizer.param_groups[0]["lr"] = 2e-3 * pace
        optimizer.zero_grad()
        loss_of(size).backward(inputs=[*model.parameters()])
        optimizer.step()

    return step
