"""The optimizers that the suite compares.

A method takes a `Problem` and its own settings. It returns the primal optimizer, and a function
that takes one training step on a `Batch`.

Every peer but `by_hand` is Cooper's own code around the same Adam. Its multipliers move first
(`AlternatingDualPrimalOptimizer`), which costs no extra forward pass and spares them a step's lag.
"""

import math
from collections.abc import Callable
from functools import partial

import cooper
import torch

from benchmarks.problems.problem import Batch, Problem
from torch_cgm import CGM, CGMAdam

Trainer = tuple[torch.optim.Optimizer, Callable[[Batch], None]]


class BoundedRows(cooper.ConstrainedMinimizationProblem):
    """`lower <= values <= upper` as one Cooper inequality for each finite bound."""

    def __init__(
        self, problem: Problem, formulation: type, coefficient: float | None, tighten: float
    ) -> None:
        super().__init__()
        whole = problem.whole()
        self.rows = len(whole.values)
        sides = [(-1.0, problem.lower), (1.0, problem.upper)]
        self.sides = [(sign, at - sign * tighten) for sign, at in sides if at is not None]

        multiplier = penalty_coefficient = None
        if formulation.expects_multiplier:
            # Indexed multipliers are Cooper's way to leave out rows that a batch cannot measure.
            is_partial = whole.mask is not None or whole.index is not None
            kinds = cooper.multipliers.DenseMultiplier, cooper.multipliers.IndexedMultiplier
            multiplier = kinds[is_partial](num_constraints=self.rows * len(self.sides))
        if formulation.expects_penalty_coefficient:
            penalty_coefficient = cooper.penalty_coefficients.DensePenaltyCoefficient(
                torch.tensor(float(coefficient))
            )
        self.constraint = cooper.Constraint(
            constraint_type=cooper.ConstraintType.INEQUALITY,
            formulation_type=formulation,
            multiplier=multiplier,
            penalty_coefficient=penalty_coefficient,
        )

    def compute_cmp_state(self, batch: Batch) -> cooper.CMPState:
        values, seen = batch.values, batch.index
        if batch.surrogate is not None:
            # Cooper's quadratic terms read the differentiable violation's value. Giving it the
            # true value keeps a surrogate's offset from counting against those peers.
            values = values.detach() + (batch.surrogate - batch.surrogate.detach())
        if batch.mask is not None:
            seen = batch.mask.nonzero()[:, 0]
            values = values[seen]
        violation = torch.cat([sign * (values - bound) for sign, bound in self.sides])
        if seen is not None:
            seen = torch.cat([seen + side * self.rows for side in range(len(self.sides))])
        state = cooper.ConstraintState(violation=violation, constraint_features=seen)
        return cooper.CMPState(loss=batch.loss, observed_constraints={self.constraint: state})


def _base(problem: Problem) -> torch.optim.Optimizer:
    if problem.momentum is None:
        return torch.optim.Adam(problem.params, problem.lr, problem.betas)
    return torch.optim.SGD(problem.params, problem.lr, problem.momentum)


def _cooper(
    problem: Problem,
    formulation: type,
    make_dual: Callable[..., torch.optim.Optimizer] | None,
    coefficient: float | None = None,
    tighten: float = 0.0,
) -> Trainer:
    """`tighten` moves every bound inward by that much."""
    rows = BoundedRows(problem, formulation, coefficient, tighten)
    primal = _base(problem)
    if make_dual is None:
        roller = cooper.optim.UnconstrainedOptimizer(cmp=rows, primal_optimizers=primal)
    else:
        dual = make_dual(rows.dual_parameters(), maximize=True)
        roller = cooper.optim.AlternatingDualPrimalOptimizer(rows, primal, dual)
    return primal, lambda batch: roller.roll({"batch": batch})


def lagrangian(problem: Problem, *, rate: float, **options: float) -> Trainer:
    """Gradient ascent on the multipliers at the dual learning rate `rate`."""
    dual = partial(torch.optim.SGD, lr=rate)
    return _cooper(problem, cooper.formulations.Lagrangian, dual, **options)


def augmented(problem: Problem, *, rate: float, weight: float, **options: float) -> Trainer:
    """The augmented Lagrangian with the penalty coefficient `weight`."""
    dual = partial(torch.optim.SGD, lr=rate)
    return _cooper(problem, cooper.formulations.AugmentedLagrangian, dual, weight, **options)


def nupi(problem: Problem, *, rate: float, kp: float, nu: float = 0.0, **options: float) -> Trainer:
    """PI control of the multipliers: integral gain `rate`, proportional gain `kp`, memory `nu`."""
    controller = partial(
        cooper.optim.nuPI,
        lr=1.0,
        Ki=float(rate),
        Kp=float(kp),
        ema_nu=nu,
        # Lets the proportional term answer a violation that is there from the start.
        init_type=cooper.optim.nuPIInitType.ZEROS,
    )
    return _cooper(problem, cooper.formulations.Lagrangian, controller, **options)


def penalty(problem: Problem, *, weight: float, **options: float) -> Trainer:
    """The loss plus `weight / 2` times the squared violations."""
    return _cooper(problem, cooper.formulations.QuadraticPenalty, None, weight, **options)


def by_hand(problem: Problem, *, rate: float, weight: float = 0.0, tighten: float = 0.0) -> Trainer:
    """The multiplier that GAN papers write out, for one equality or upper bound."""
    optimizer, bound, multiplier = _base(problem), problem.upper - tighten, 0.0
    least = -math.inf if problem.lower == problem.upper else 0.0

    def update(batch: Batch) -> None:
        nonlocal multiplier
        excess = batch.values.sum() - bound
        optimizer.zero_grad()
        (batch.loss + multiplier * excess + weight / 2 * excess.clamp(min=least) ** 2).backward()
        optimizer.step()
        multiplier = max(multiplier + rate * excess.item(), least)

    return optimizer, update


def cgm(problem: Problem, *, term: float = 0) -> Trainer:
    """`CGMAdam` or `CGM` on its defaults, with `observe` or with `term`."""
    whole, optimizer = problem.whole(), CGMAdam(problem.params, problem.lr, problem.betas)
    if problem.momentum is not None:
        optimizer = CGM(problem.params, problem.lr, momentum=problem.momentum)
    constraint = optimizer.add_constraint(
        lower=problem.lower,
        upper=problem.upper,
        rows=None if whole.index is None else len(whole.values),
    )

    def update(batch: Batch) -> None:
        optimizer.zero_grad()
        report = constraint.term if term else constraint.observe
        zero = report(batch.values, batch.surrogate, mask=batch.mask, index=batch.index)
        (batch.loss + zero if term else batch.loss).backward()
        optimizer.step()

    return optimizer, update


METHODS = {each.__name__: each for each in (lagrangian, augmented, nupi, penalty, by_hand, cgm)}
