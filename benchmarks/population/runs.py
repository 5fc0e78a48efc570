"""One draw's training, by us or by a hand-written multiplier."""

import math
import random
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.population.kinds import KINDS
from benchmarks.population.training import Training, log_uniform
from benchmarks.problems.problem import Batch
from torch_cgm import CGMError, CGMWarning, Constrained

SCHEDULES = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: math.cos(math.pi * done / 2) ** 2,
    "warm-up": lambda done: min(0.01 + 10 * done, (1 - done) / 0.9),
}
PEERS = [("sum", 10.0**power) for power in range(-5, 0)] + [("product", 0.01), ("product", 0.05)]
"""How the multiplier takes in each excess, as a share of the unit, and at what rate."""
_JUDGED_SAMPLES = 100_000


class Draw(NamedTuple):
    kind: str
    seed: int
    optimizer: str
    lr: float
    schedule: str
    steps: int
    batch: int
    entry: str
    loss_scale: float

    def __str__(self) -> str:
        return (
            f"{self.kind:12} {self.seed:3} {self.optimizer:4} lr {self.lr:.4f} {self.schedule:8} "
            f"{self.steps:4} steps of {self.batch:3} {self.entry:7} loss × {self.loss_scale:<5.2g}"
        )


class Ending(NamedTuple):
    objective: float
    violation: float
    """The worst row's, in its unit."""
    warned: bool = False


def drawn(kind: str, seed: int) -> tuple[Draw, Training]:
    number = zlib.crc32(f"{kind} {seed}".encode())
    random.seed(number)
    torch.manual_seed(number)
    optimizer = random.choice(["Adam", "Adam", "SGD"])
    draw = Draw(
        kind,
        seed,
        optimizer,
        lr=log_uniform(1e-3, 1e-2) * (3 if optimizer == "SGD" else 1),
        schedule=random.choice(list(SCHEDULES)),
        steps=random.choice([300, 600, 600, 1200]),
        batch=random.choice([32, 64, 256]),
        entry=random.choice(["term", "term", "observe", "closure"]),
        loss_scale=log_uniform(0.01, 100),
    )
    return draw, KINDS[kind]()


def _base(draw: Draw, training: Training, loss_scale: float) -> torch.optim.Optimizer:
    params = training.model.parameters()
    if draw.optimizer == "Adam":
        return torch.optim.Adam(params, draw.lr, (0.5 if training.rival else 0.9, 0.999))
    return torch.optim.SGD(params, draw.lr / loss_scale, momentum=0.9)


def _train(
    draw: Draw, training: Training, optimizer: torch.optim.Optimizer, loss_of: Callable
) -> Ending:
    """At a constant lr the model never settles, so the mean over the last quarter counts."""
    group, pace_at, endings = optimizer.param_groups[0], SCHEDULES[draw.schedule], []
    lr, count = group["lr"], 10 if draw.schedule == "constant" else 1
    judged = range(draw.steps - 1, 0, -(draw.steps // 40))[:count]
    for step in range(draw.steps):
        group["lr"] = lr * (pace := pace_at(step / draw.steps))
        if training.rival:
            training.rival(draw.batch, pace)
        optimizer.zero_grad()
        loss_of(training.measure(draw.batch)).backward()
        optimizer.step()
        if step in judged:
            with torch.no_grad():
                whole = training.measure(_JUDGED_SAMPLES // count)
                endings.append((training.score() if training.score else whole.loss, whole.values))
    objective, values = (torch.stack(each).mean(0) for each in zip(*endings))
    outside = torch.maximum(values - training.upper, training.lower - values) / training.unit
    figures = objective.item(), max(outside.max().item(), 0.0)
    return Ending(*figures) if math.isfinite(sum(figures)) else Ending(math.inf, math.inf)


def by_hand(kind: str, seed: int, rule: str, rate: float) -> Ending:
    """It knows each row's unit, and its loss is not scaled, so one rate can suit many draws."""
    draw, training = drawn(kind, seed)
    sides = [(1, training.upper), (-1, training.lower)]
    sides = [(sign, bound) for sign, bound in sides if torch.as_tensor(bound).isfinite().all()]
    totals = [torch.zeros(()) for _ in sides]

    def loss_of(batch: Batch) -> Tensor:
        multiplier = 0.0
        for side, (sign, bound) in enumerate(sides):
            excess = (sign * (batch.values.detach() - bound) / training.unit).clamp(max=3)
            total = totals[side] + rate * (excess if batch.mask is None else excess * batch.mask)
            totals[side] = total = total.clamp(min=0) if rule == "sum" else total.clamp(-8, 8)
            multiplier += sign * (total / training.unit if rule == "sum" else total.exp())
        return batch.loss + (multiplier * _differentiable(batch)).sum()

    try:
        return _train(draw, training, _base(draw, training, 1.0), loss_of)
    except ValueError:  # A distribution was given a NaN.
        return Ending(math.inf, math.inf)


def ours(kind: str, seed: int, **settings: object) -> Ending:
    draw, training = drawn(kind, seed)
    optimizer = Constrained(_base(draw, training, draw.loss_scale))

    def closure() -> Tensor:
        batch = training.measure(draw.batch)
        return batch.values + (stand_in := _differentiable(batch)) - stand_in.detach()

    # A closure can give no mask, and a surrogate only by lending its gradient.
    first = training.measure(draw.batch)
    is_closure = draw.entry == "closure" and first.mask is None
    fn = closure if first.surrogate is not None else lambda: training.measure(draw.batch).values
    limit = optimizer.add_constraint(
        fn if is_closure else None,
        lower=training.lower,
        upper=training.upper,
        confidence=training.confidence,
        **settings,
    )

    def loss_of(batch: Batch) -> Tensor:
        loss = draw.loss_scale * batch.loss
        if draw.entry == "term":
            return loss + limit.term(batch.values, batch.surrogate, mask=batch.mask)
        if not is_closure:
            limit.observe(batch.values, batch.surrogate, mask=batch.mask)
        return loss

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CGMWarning)
        try:
            ending = _train(draw, training, optimizer, loss_of)
        except (CGMError, ValueError):
            return Ending(math.inf, math.inf, warned=True)
    return ending._replace(warned=any(each.category is CGMWarning for each in caught))


def _differentiable(batch: Batch) -> Tensor:
    return batch.values if batch.surrogate is None else batch.surrogate
