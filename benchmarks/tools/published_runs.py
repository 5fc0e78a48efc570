"""Running the optimizer on a published problem, and judging a point."""

import torch

from benchmarks.problems.published import REFINED_SOLUTIONS
from torch_cgm import CGM, Box

ACCURACY = 1e-6


def violation(problem, x):
    parts = [x.new_zeros(1)]
    if problem.inequalities:
        parts.append(problem.inequalities(x))
    if problem.equalities:
        parts.append(problem.equalities(x).abs())
    if problem.lower:
        parts.append(x.new_tensor(problem.lower) - x)
    if problem.upper:
        parts.append(x - x.new_tensor(problem.upper))
    return float(torch.cat(parts).max())


def error(problem, x):
    """The larger of the violation and the miss in objective, or in solution for a game."""
    x = x.detach()
    if problem.field:
        miss = (x - x.new_tensor(REFINED_SOLUTIONS.get(problem.name, problem.x_star))).abs().max()
    else:
        miss = (problem.objective(x) - problem.f_star).abs()
    return max(float(miss), violation(problem, x)) if miss.isfinite() else float("inf")


class AdaptiveRun:
    def __init__(self, problem, dtype=torch.float64, **options):
        self.problem, self.evaluations = problem, 0
        self.x = x = torch.tensor(problem.x0, dtype=dtype, requires_grad=True)
        self.optimizer = CGM([x], adaptive=True, **options)
        if problem.inequalities:
            self.optimizer.add_constraint(lambda: problem.inequalities(x))
        if problem.equalities:
            self.optimizer.add_constraint(lambda: problem.equalities(x), equals=0)
        if problem.lower or problem.upper:
            self.optimizer.add_constraint(Box(x, problem.lower, problem.upper))

    def closure(self):
        self.evaluations += 1
        if self.problem.field:
            self.x.grad = self.problem.field(self.x.detach())
            return None
        self.optimizer.zero_grad()
        loss = self.problem.objective(self.x)
        loss.backward()
        return loss

    def step(self):
        """Take a step and return the error."""
        self.optimizer.step(self.closure)
        return error(self.problem, self.x)
