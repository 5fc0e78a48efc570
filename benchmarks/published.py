"""Evaluations needed to solve the published test problems, beside Cooper and SciPy's SLSQP.

    python -m benchmarks.published

An evaluation is the field and the constraints at one point. A method has solved a problem when
its error (see `benchmarks.tools.published_runs.error`) first falls to 1e-6.
"""

import argparse
from collections.abc import Callable
from itertools import product
from math import inf
from statistics import median

import cooper
import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from benchmarks.problems.published import PROBLEMS, Problem
from benchmarks.tools.published_runs import ACCURACY, AdaptiveRun, error

STEPS = 2000
PRIMAL_RATES = (0.1, 0.03, 0.3, 0.01, 1.0, 0.003)
DUAL_RATES = (0.1, 1.0, 0.01)
PENALTIES = (None, 1.0)  # The plain Lagrangian, and the augmented one.


def ours(problem: Problem) -> float:
    run = AdaptiveRun(problem)
    solved = any(run.step() <= ACCURACY for _ in range(STEPS))
    return run.evaluations if solved else inf


class CooperProblem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, problem: Problem, x: Tensor, penalty: float | None) -> None:
        super().__init__()
        self.problem, self.x, self.functions = problem, x, {}
        kinds = cooper.ConstraintType
        for kind, rows in {
            kinds.INEQUALITY: problem.inequalities,
            kinds.EQUALITY: problem.equalities,
        }.items():
            if rows is None:
                continue
            options = {}
            if penalty is not None:
                weight = cooper.penalty_coefficients.DensePenaltyCoefficient(x.new_tensor(penalty))
                formulation = cooper.formulations.AugmentedLagrangian
                options = {"formulation_type": formulation, "penalty_coefficient": weight}
            multiplier = cooper.multipliers.DenseMultiplier(len(rows(x)), dtype=x.dtype)
            constraint = cooper.Constraint(constraint_type=kind, multiplier=multiplier, **options)
            setattr(self, kind.name.lower(), constraint)
            self.functions[constraint] = rows

    def compute_cmp_state(self) -> cooper.CMPState:
        problem, x = self.problem, self.x
        loss = problem.field(x.detach()) @ x if problem.field else problem.objective(x)
        states = {
            c: cooper.ConstraintState(violation=rows(x)) for c, rows in self.functions.items()
        }
        return cooper.CMPState(loss=loss, observed_constraints=states)


def cooper_run(
    problem: Problem, rate: float, dual: float, penalty: float | None, most: int
) -> float:
    """Bounds are kept by clamping, which suits a Lagrangian better than multipliers do."""
    x = torch.tensor(problem.x0, dtype=torch.float64, requires_grad=True)
    lower, upper = x.new_tensor(problem.lower or -inf), x.new_tensor(problem.upper or inf)
    task, primal = CooperProblem(problem, x, penalty), torch.optim.SGD([x], lr=rate)
    if task.functions:
        ascent = torch.optim.SGD(task.dual_parameters(), lr=dual, maximize=True)
        roller = cooper.optim.AlternatingDualPrimalOptimizer(task, primal, ascent)
    else:
        roller = cooper.optim.UnconstrainedOptimizer(task, primal)
    for evaluations in range(1, most + 1):
        roller.roll()
        x.data.clamp_(lower, upper)
        miss = error(problem, x)
        if miss <= ACCURACY:
            return evaluations
        if not miss < 1e12:
            break
    return inf


def best_cooper(problem: Problem) -> float:
    best = inf
    for setting in product(PRIMAL_RATES, DUAL_RATES, PENALTIES):
        best = min(best, cooper_run(problem, *setting, int(min(best, STEPS))))
    return best


def slsqp(problem: Problem) -> float | None:
    """None for a game, which has no objective to minimise."""
    if problem.objective is None:
        return None
    errors: dict[bytes, float] = {}

    def wrapped(function: Callable[[Tensor], Tensor], sign: float) -> dict[str, Callable]:
        def value(x: np.ndarray) -> np.ndarray:
            errors.setdefault(x.tobytes(), error(problem, torch.tensor(x)))
            return sign * function(torch.tensor(x)).numpy()

        def jacobian(x: np.ndarray) -> np.ndarray:
            return sign * torch.autograd.functional.jacobian(function, torch.tensor(x)).numpy()

        return {"fun": value, "jac": jacobian}

    kinds = ("ineq", problem.inequalities), ("eq", problem.equalities)
    minimize(
        **wrapped(problem.objective, 1.0),
        x0=problem.x0,
        method="SLSQP",
        bounds=Bounds(problem.lower or -inf, problem.upper or inf),
        constraints=[{"type": kind, **wrapped(rows, -1.0)} for kind, rows in kinds if rows],
        options={"ftol": 1e-12, "maxiter": STEPS},
    )
    return next((n for n, miss in enumerate(errors.values(), 1) if miss <= ACCURACY), inf)


def cell(evaluations: float | None) -> str:
    return (
        "n/a" if evaluations is None else "unsolved" if evaluations == inf else f"{evaluations:g}"
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems to run; default all")
    names = parser.parse_args(argv).names
    torch.set_num_threads(1)
    print("| Problem | `adaptive=True` | Cooper, best of 36 | SLSQP |\n|---|---|---|---|")
    table = []
    for problem in PROBLEMS:
        if not names or problem.name in names:
            table.append([method(problem) for method in (ours, best_cooper, slsqp)])
            print(f"| {problem.name} | {' | '.join(map(cell, table[-1]))} |", flush=True)
    tried = [[count for count in column if count is not None] for column in zip(*table)]
    solved = (f"{sum(count < inf for count in column)} of {len(column)}" for column in tried)
    print(f"| Solved | {' | '.join(solved)} |")
    print(f"| Median | {' | '.join(cell(median(c) if c else None) for c in tried)} |")


if __name__ == "__main__":
    main()
