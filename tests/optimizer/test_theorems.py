"""The bounds of Theorems 1 to 3, on problems that meet their assumptions.

The feasible set is the unit ball cut by half-spaces. A field that grows is bounded only on a ball,
which the paper allows, so each test checks that the iterates stay within `REACH` of the origin.
"""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.special import zeta

from support import array, parameter, solve_exactly, step_along
from torch_cgm import (
    CGM,
    ball,
    monotone_settings,
    strongly_convex_settings,
    strongly_monotone_settings,
)

SIZE, RADIUS, REACH = 4, 1.0, 2.0
# The ball's row, ‖x‖² − 1, is steeper and more curved than the half-spaces' unit rows.
ROW_LIPSCHITZ, ROW_SMOOTHNESS = 2 * REACH, 2.0


class Problem:
    """The field F(x) = M x + b, where M is `curvature` on the diagonal plus a skew part."""

    def __init__(self, seed, curvature, twist):
        rng = np.random.default_rng(seed)
        skew = rng.normal(size=(SIZE, SIZE))
        self.curvature = np.broadcast_to(curvature, SIZE)
        self.matrix = np.diag(self.curvature) + twist * (skew - skew.T)
        pull = rng.normal(size=SIZE)
        pull /= np.linalg.norm(pull)
        self.offset = -1.8 * pull
        normals = pull + 0.6 * rng.normal(size=(3, SIZE))
        self.normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self.start = -0.9 * pull
        assert self.violation(self.start) <= 0
        self.field_bound = np.linalg.norm(self.matrix, 2) * REACH + 1.8

    def violation(self, x):
        return max((self.normals @ x - 0.4).max(), x @ x - RADIUS**2)

    def feasible(self, x):
        return [self.normals @ x <= 0.4, cp.norm(x) <= RADIUS]

    def weak_gap(self, point):
        """max F(x)ᵀ(point − x) over the feasible set."""
        x = cp.Variable(SIZE)
        linear = (self.matrix @ x + self.offset) @ point - self.offset @ x
        return -solve_exactly(self.curvature @ cp.square(x) - linear, self.feasible(x))

    def run(self, settings, steps, **options):
        """All the iterates, and the theorem's output."""
        x = parameter(self.start)
        optimizer = CGM([x], **settings.kwargs, **options)
        scheduler = settings.scheduler(optimizer)
        optimizer.add_constraint(lambda: torch.tensor(self.normals) @ x, upper=0.4)
        optimizer.add_constraint(ball(x, RADIUS))
        iterates = [array(x)]
        for _ in range(steps):
            step_along(optimizer, [x], self.matrix @ iterates[-1] + self.offset)
            scheduler.step()
            iterates.append(array(x))
        assert np.linalg.norm(iterates, axis=1).max() <= REACH
        assert max(map(self.violation, iterates)) > 0, "The constraints never mattered."
        if settings.average is None:
            return iterates, iterates[-1]
        with optimizer.averaged_parameters():
            return iterates, array(x)


@pytest.mark.long
def test_theorem_1():
    problem, steps = Problem(0, curvature=0.0, twist=0.05), 900
    settings = monotone_settings(radius=RADIUS, field_bound=problem.field_bound, steps=steps)
    iterates, output = problem.run(settings, steps)
    gap_bound = 10 * math.sqrt(2) * problem.field_bound * RADIUS / math.sqrt(steps)
    steepness = max(ROW_LIPSCHITZ, 5 * ROW_SMOOTHNESS * RADIUS)
    violation_bound = math.sqrt(2) * RADIUS * steepness / math.sqrt(steps)
    assert problem.weak_gap(output) <= gap_bound < problem.weak_gap(problem.start)
    assert max(map(problem.violation, iterates)) <= violation_bound


@pytest.mark.parametrize(("gamma", "epsilon"), [(2.0, 0.0), (9.0, 0.0), (2.0, 1e-2)])
@pytest.mark.long
def test_theorem_2(gamma, epsilon):
    mu, steps = 1.5, 300
    problem = Problem(1, curvature=mu, twist=0.3)
    settings = strongly_monotone_settings(mu=mu, gamma=gamma)
    iterates, output = problem.run(settings, steps, qp_tolerance=epsilon)
    m = 2 * (gamma + 1) * (RADIUS + 2 * problem.field_bound / mu)
    curved = 6 * ROW_SMOOTHNESS * m**2
    constant = max(12 * m * ROW_LIPSCHITZ, curved) + curved * zeta(1 + 2 / (gamma + 1))
    assert problem.violation(output) <= constant / (steps + 1) ** (1 - 2 / (gamma + 1))
    assert problem.weak_gap(output) <= mu * m**2 / (steps - 1) + epsilon / 2

    # Those constants are too loose to fail. The proof also holds with the speeds that occurred.
    speeds = np.linalg.norm(np.diff(iterates, axis=0), axis=1) * mu * np.arange(1, steps + 1)
    sharper = np.mean(speeds**2) / (mu * (steps - 1)) + epsilon / 2
    assert problem.weak_gap(output) <= sharper < 0.01 * problem.weak_gap(problem.start)
    violations = np.array([problem.violation(x) for x in iterates])
    lengths = speeds / (mu * np.arange(1, steps + 1))
    kept = 1 - (gamma - 1) / (gamma + 1) / np.arange(1, steps + 1)
    restored = kept * violations[:-1] + ROW_SMOOTHNESS / 2 * lengths**2
    assert (violations[1:] <= np.maximum(restored, ROW_LIPSCHITZ * lengths) + 1e-12).all()


@pytest.mark.parametrize("steps", [30, 400])
def test_theorem_3(steps):
    mu, smoothness = 1.0, 3.0
    problem = Problem(2, curvature=np.linspace(mu, smoothness, SIZE), twist=0.0)

    def objective(x):
        return problem.curvature @ x**2 / 2 + problem.offset @ x

    x = cp.Variable(SIZE)
    optimum = solve_exactly(objective(x), problem.feasible(x))
    settings = strongly_convex_settings(mu=mu, steps=steps, smoothness=smoothness)
    iterates, output = problem.run(settings, steps)
    m = 3 * (RADIUS + 4 * problem.field_bound / mu)
    bound = m * max(2 * ROW_LIPSCHITZ, ROW_SMOOTHNESS * m) * math.log(steps) / (2 * steps)
    assert objective(output) - optimum <= (objective(problem.start) - optimum) / steps
    assert max(map(problem.violation, iterates)) <= bound

    # That bound is too loose to fail. The proof also holds with the top speed in place of μM.
    m = np.linalg.norm(np.diff(iterates, axis=0), axis=1).max() / settings.lr / mu
    sharper = m * max(2.0, ROW_SMOOTHNESS * m) * math.log(steps) / (2 * steps)
    assert max(map(problem.violation, iterates)) <= sharper


@pytest.mark.parametrize(
    ("settings", "step_sizes", "alpha", "average"),
    [
        (monotone_settings(radius=2.0, field_bound=4.0, steps=50), [0.01] * 3, 2.0, "uniform"),
        (strongly_monotone_settings(mu=2.0, gamma=3.0), [1 / 2, 1 / 4, 1 / 6], 1.0, "linear"),
        (strongly_convex_settings(mu=2.0, steps=100), [math.log(100) / 200] * 3, 2.0, None),
    ],
)
def test_helpers_give_the_theorems_settings(settings, step_sizes, alpha, average):
    x = parameter([0.0])
    optimizer = CGM([x], **settings.kwargs)
    scheduler = settings.scheduler(optimizer)
    for step_size in step_sizes:
        before = x.item()
        step_along(optimizer, [x], [-1.0])
        scheduler.step()
        assert x.item() - before == pytest.approx(step_size)
    assert settings.kwargs["alpha"] == pytest.approx(alpha)
    assert (settings.kwargs["average"], settings.kwargs["active_set"]) == (average, "violated")


def test_theorem_3_refuses_too_few_steps():
    with pytest.raises(ValueError, match="steps"):
        strongly_convex_settings(mu=1.0, steps=100, smoothness=50.0)
