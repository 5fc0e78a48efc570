"""Whole training steps for `benchmarks.speed`: ours, and what each is measured against."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from types import ModuleType
from typing import Any

import cooper
import torch
from torch import Tensor, nn

import torch_cgm
from benchmarks.tools.timing import Action
from examples.paper_quadratic_game import QuadraticGame
from torch_cgm import CGM, Simplex

BATCH_SIZE = 256
LR = 1e-4
LOWER, UPPER = 0.05, 0.1
# The loss draws the rows to a half. They reach this bound, and show that they rest there, in time.
NEAR_UPPER, STEPS_TO_REST = 0.45, 600


@dataclass(frozen=True)
class Workload:
    """A model whose first output is fitted, and whose other outputs' means are constrained."""

    build: Callable[[int], nn.Module]
    input_shape: tuple[int, ...]
    outputs: int
    by_example: int = 0
    """If not zero, the rows are this many of the batch's single outputs."""

    @property
    def rows(self) -> int:
        return self.by_example or self.outputs

    def start(self) -> tuple[list[Tensor], Callable[[], tuple[Tensor, Tensor]]]:
        """New parameters, and a function that gives the next batch's loss and rows."""
        torch.manual_seed(0)
        model = self.build(1 + self.outputs)
        batches = cycle(torch.randn(4, *self.input_shape))

        def forward() -> tuple[Tensor, Tensor]:
            inputs = next(batches)
            outputs = model(inputs).flatten(0, -2).float()
            loss = (outputs - inputs.flatten(0, -2)[:, :1]).square().mean()
            scores = outputs[:, 1 : 1 + self.outputs].sigmoid()
            return loss, scores.flatten()[: self.by_example] if self.by_example else scores.mean(0)

        return list(model.parameters()), forward

    def parameter_bytes(self) -> int:
        return sum(param.nbytes for param in self.start()[0])


def mlp(rows: int, inputs: int = 512, hidden: int = 768, depth: int = 2) -> Workload:
    def build(outputs: int) -> nn.Module:
        sizes = [inputs] + [hidden] * (depth - 1)
        layers = [layer for size in sizes for layer in (nn.Linear(size, hidden), nn.Tanh())]
        return nn.Sequential(*layers, nn.Linear(hidden, outputs))

    return Workload(build, (BATCH_SIZE, inputs), rows)


def deep(rows: int) -> Workload:
    """Two million parameters in small tensors, so that Adam's own temporaries hide nothing."""
    return replace(mlp(rows, 400, 400, depth=12), input_shape=(BATCH_SIZE // 8, 400))


def per_example(rows: int, network: Callable[[int], Workload] = mlp) -> Workload:
    """A network with few outputs, so that only the rows grow."""
    return replace(network(max(rows // network(1).input_shape[0], 1)), by_example=rows)


def policy_network(rows: int) -> Workload:
    """60-64-64-4, and one more output where four rows need it."""

    def build(outputs: int) -> nn.Module:
        layers = nn.Linear(60, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
        return nn.Sequential(*layers, nn.Linear(64, max(outputs, 4)))

    return Workload(build, (BATCH_SIZE, 60), rows)


def transformer(rows: int) -> Workload:
    """206 small tensors."""

    def build(outputs: int) -> nn.Module:
        layers = [nn.TransformerEncoderLayer(32, 2, 64, 0.0, batch_first=True) for _ in range(17)]
        return nn.Sequential(*layers, nn.Linear(32, outputs))

    return Workload(build, (BATCH_SIZE // 16, 16, 32), rows)


def language_model(rows: int) -> Workload:
    """GPT-2's 12 blocks, of 85 million parameters, on 8,192 tokens in bfloat16."""

    def build(outputs: int) -> nn.Module:
        block = partial(nn.TransformerEncoderLayer, 768, 12, 3072, 0.0, batch_first=True)
        model = nn.Sequential(*(block() for _ in range(12)), nn.Linear(768, outputs))
        in_bfloat16 = torch.autocast(torch.get_default_device().type, torch.bfloat16)
        model.forward = in_bfloat16(model.forward)
        return model

    return Workload(build, (16, 512, 768), rows)


def adam(workload: Workload, extra_backward_passes: int = 0) -> Action:
    """With a pass for each row, this is the floor: the least an exact step could cost."""
    params, forward = workload.start()
    optimizer = torch.optim.Adam(params, lr=LR)

    def step() -> None:
        optimizer.zero_grad()
        loss, values = forward()
        for row in range(extra_backward_passes):
            torch.autograd.grad(values[row], params, retain_graph=True)
        loss.backward()
        optimizer.step()

    return step


def cgm(
    workload: Workload,
    active: bool = True,
    term: bool = False,
    wrapped: bool = False,
    resting: bool = False,
    package: ModuleType = torch_cgm,
    **options: Any,
) -> Action:
    """A tiny alpha keeps active rows violated, unless `resting`. Inactive rows are far inside."""
    params, forward = workload.start()
    alpha = None if resting else 1e-3
    optimizer = package.CGMAdam(params, lr=LR, alpha=alpha)
    if wrapped:
        optimizer = package.Constrained(torch.optim.Adam(params, lr=LR), alpha=alpha)
    upper = NEAR_UPPER if resting else UPPER
    bounds = {"lower": LOWER, "upper": upper} if active else {"upper": 100.0}
    handle = optimizer.add_constraint(**bounds, **options)

    def step() -> None:
        optimizer.zero_grad()
        loss, values = forward()
        if term:
            loss = loss + handle.term(values)
        else:
            handle.observe(values)
        loss.backward()
        optimizer.step()

    for _ in range(STEPS_TO_REST if resting else 1):
        step()
    if optimizer.metrics()["active_rows"] != workload.rows * active:
        raise RuntimeError("The workload does not have the active rows it claims.")
    return step


def by_hand(workload: Workload) -> Action:
    """The Lagrangian that a user would write, which is the least that a constrained step costs."""
    params, forward = workload.start()
    optimizer, multipliers = torch.optim.Adam(params, lr=LR), torch.zeros(2 * workload.rows)

    def step() -> None:
        optimizer.zero_grad()
        loss, values = forward()
        excess = torch.cat([LOWER - values, values - UPPER])
        (loss + multipliers @ excess).backward()
        optimizer.step()
        multipliers.add_(excess.detach(), alpha=1e-6).clamp_(min=0)

    return step


class _BandedRows(cooper.ConstrainedMinimizationProblem):
    """The cheapest form Cooper has for these rows: dense multipliers and one backward pass."""

    def __init__(self, forward: Callable[[], tuple[Tensor, Tensor]], rows: int) -> None:
        super().__init__()
        self.forward = forward
        self.band = cooper.Constraint(
            constraint_type=cooper.ConstraintType.INEQUALITY,
            multiplier=cooper.multipliers.DenseMultiplier(2 * rows),
        )

    def compute_cmp_state(self) -> cooper.CMPState:
        loss, values = self.forward()
        state = cooper.ConstraintState(violation=torch.cat([LOWER - values, values - UPPER]))
        return cooper.CMPState(loss=loss, observed_constraints={self.band: state})


def lagrangian(workload: Workload) -> Action:
    params, forward = workload.start()
    problem = _BandedRows(forward, workload.rows)
    dual = torch.optim.SGD(problem.dual_parameters(), lr=1e-6, maximize=True)
    return cooper.optim.SimultaneousOptimizer(problem, torch.optim.Adam(params, lr=LR), dual).roll


def game_by_cgm(game: QuadraticGame, lr: float, alpha: float) -> Action:
    x, y = (part.clone().requires_grad_() for part in game.start.chunk(2))
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    optimizer = CGM(groups, lr=lr, alpha=alpha, active_set="violated")
    optimizer.add_constraint(lambda: game.constraint(torch.cat([x, y])))

    def step() -> None:
        optimizer.zero_grad()
        game.payoff(x, y).backward()
        optimizer.step()

    return step


def game_by_hand(game: QuadraticGame, lr: float, alpha: float) -> Action:
    """The paper's one-constraint algorithm."""
    z = game.start.clone().requires_grad_()
    signs = torch.tensor([1.0, -1.0]).repeat_interleave(len(z) // 2)

    def step() -> None:
        field = signs * torch.autograd.grad(game.payoff(*z.chunk(2)), z)[0]
        value = game.constraint(z)
        if value >= 0:
            (normal,) = torch.autograd.grad(value, z)
            multiplier = (alpha * value.detach() - normal @ field) / (normal @ normal)
            field += multiplier.clamp(min=0) * normal
        z.data.sub_(field, alpha=lr)

    return step


def separate_constraints(count: int) -> Action:
    """Each on a small tensor of its own, and all of them violated."""
    params = [torch.ones(10, requires_grad=True) for _ in range(count)]
    optimizer = torch_cgm.CGMAdam(params, lr=LR)
    for param in params:
        param.grad = -torch.ones(10)
        optimizer.add_constraint(partial(torch.dot, param, param), upper=1.0)
    return optimizer.step


def simplex_start(size: int) -> tuple[Tensor, Tensor]:
    """A point with a tenth of its entries at zero, and a field that holds them there."""
    torch.manual_seed(0)
    point = (0.5 + torch.rand(size)) * (torch.rand(size) > 0.1)
    return point / point.sum(), (torch.randn(size) + 10 * (point == 0)) / size


def simplex_by_cgm(size: int, **options: Any) -> Action:
    point, point.grad = simplex_start(size)
    optimizer = CGM([point], lr=LR, **options)
    optimizer.add_constraint(Simplex(point))
    return optimizer.step


def simplex_by_sorting(size: int) -> Action:
    point, field = simplex_start(size)
    counts = torch.arange(1.0, size + 1)

    def step() -> None:
        point.sub_(field, alpha=LR)
        threshold = ((point.sort(descending=True).values.cumsum(0) - 1) / counts).max()
        point.sub_(threshold).clamp_(min=0)

    return step
