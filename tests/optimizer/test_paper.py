"""Step-for-step agreement with the paper's pseudocode, written out here in NumPy."""

import itertools

import numpy as np
import pytest
import torch

from support import array, assert_close, both_dtypes, parameter, step_along
from torch_cgm import CGM, Box, Simplex, ball, smooth_max

TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-10}


def velocity(field, values, gradients, alpha):
    """Algorithm 1's QP, by trying every set of binding rows until the KKT conditions hold."""
    rows, limits = gradients[values >= 0], -alpha * values[values >= 0]
    for size in range(len(rows) + 1):
        for binding in map(list, itertools.combinations(range(len(rows)), size)):
            held = rows[binding]
            multipliers = np.linalg.solve(held @ held.T, -held @ field - limits[binding])
            candidate = -field - multipliers @ held
            if (multipliers >= 0).all() and (rows @ candidate <= limits + 1e-9).all():
                return candidate
    raise AssertionError("The velocity polytope is empty.")


def one_constraint_multiplier(field, value, gradient, alpha):
    """Algorithm 2."""
    if value >= 0 and alpha * value - gradient @ field >= 0:
        return (alpha * value - gradient @ field) / (gradient @ gradient)
    return 0.0


def project_velocity(q, restricted):
    """Algorithm 3."""
    free_sum, free_count = q[~restricted].sum(), (~restricted).sum()
    r = np.sort(q[restricted])[::-1]
    kept = [
        j
        for j in range(1, len(r) + 1)
        if r[j - 1] + (1 - free_sum - r[:j].sum()) / (free_count + j) > 0
    ]
    rho = max(kept, default=0)
    shifted = q + (1 - free_sum - r[:rho].sum()) / (free_count + rho)
    return np.where(restricted, np.maximum(shifted, 0), shifted)


def simplex_step(x, field, lr, alpha):
    """Algorithm 4."""
    return (1 - alpha * lr) * x + alpha * lr * project_velocity(x - field / alpha, x <= 0)


class Ellipsoids:
    """A monotone field that is no gradient, and constraints that hold at the origin."""

    def __init__(self, seed, count, size=6):
        self.rng = rng = np.random.default_rng(seed)
        twist = rng.normal(size=(size, size))
        self.matrix = (twist - twist.T) / 2 + 0.2 * np.eye(size)
        self.offset = 3 * rng.normal(size=size)
        self.start = 2 * rng.normal(size=size)
        self.weights = rng.uniform(0.2, 1, size=(count, size))
        self.slopes = rng.normal(size=(count, size))

    def field(self, x):
        return self.matrix @ x + self.offset

    def values(self, x):
        return self.weights @ x**2 + self.slopes @ x - 1

    def gradients(self, x):
        return 2 * self.weights * x + self.slopes

    def closure(self, x):
        return lambda: x.new_tensor(self.weights) @ x**2 + x.new_tensor(self.slopes) @ x - 1


def paper_optimizer(params, lr, alpha, **options):
    return CGM(params, lr=lr, alpha=alpha, active_set="violated", **options)


@both_dtypes
@pytest.mark.parametrize("seed", range(3))
def test_algorithm_1(seed, dtype):
    problem, lr, alpha = Ellipsoids(seed, count=4), 0.05, 4.0
    x = parameter(problem.start, dtype)
    optimizer = paper_optimizer([x], lr, alpha)
    optimizer.add_constraint(problem.closure(x))
    active_counts = set()
    for _ in range(40):
        here = array(x)
        field, values = problem.field(here), problem.values(here)
        step_along(optimizer, [x], field)
        expected = here + lr * velocity(field, values, problem.gradients(here), alpha)
        assert_close(x, expected, TOLERANCE[dtype])
        active_counts.add((values >= 0).sum())
    assert len(active_counts) > 1 and max(active_counts) > 1


def test_algorithm_1_with_the_ball_and_a_varying_step_size():
    problem, alpha, radius = Ellipsoids(3, count=3), 2.0, 0.6
    x, expected = parameter(problem.start), problem.start
    optimizer = paper_optimizer([x], 0.2, alpha)
    optimizer.add_constraint(problem.closure(x))
    auxiliary = optimizer.add_constraint(ball(x, radius))
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: (t + 1) ** -0.5)
    for t in range(40):
        step_along(optimizer, [x], problem.field(array(x)))
        scheduler.step()
        values = np.append(problem.values(expected), expected @ expected - radius**2)
        gradients = np.vstack([problem.gradients(expected), 2 * expected])
        direction = velocity(problem.field(expected), values, gradients, alpha)
        expected = expected + 0.2 * (t + 1) ** -0.5 * direction
        assert_close(x, expected, 1e-9)
    assert auxiliary.multiplier > 0


@both_dtypes
@pytest.mark.parametrize("alpha", [0.5, 5.0, 15.0])
def test_algorithm_2_on_the_forsaken_game(alpha, dtype):
    def h(t):
        return t**2 / 4 - t**4 / 2 + t**6 / 6

    def h_prime(t):
        return t / 2 - 2 * t**3 + t**5

    x, y = parameter(0.5, dtype), parameter(1.0, dtype)
    optimizer = paper_optimizer([{"params": [x]}, {"params": [y], "maximize": True}], 0.1, alpha)
    ellipse = optimizer.add_constraint(lambda: x**2 + 4 * y**2, upper=1.0)
    for _ in range(64):
        a, b = here = array(x, y)
        optimizer.zero_grad()
        (x * (y - 0.45) + h(x) - h(y)).backward()
        optimizer.step()
        field, gradient = np.array([b - 0.45 + h_prime(a), h_prime(b) - a]), here * [2, 8]
        multiplier = one_constraint_multiplier(field, a**2 + 4 * b**2 - 1, gradient, alpha)
        assert_close(array(x, y), here - 0.1 * (field + multiplier * gradient), TOLERANCE[dtype])
        assert_close(ellipse.multiplier, multiplier, TOLERANCE[dtype])


def test_a_row_exactly_at_its_bound_is_active():
    x = parameter([1.0, 0.0])
    optimizer = paper_optimizer([x], 0.1, 1.0)
    optimizer.add_constraint(lambda: x[0], upper=1.0)
    step_along(optimizer, [x], [-1.0, -1.0])
    assert_close(x, [1.0, 0.1], 1e-15)


def test_no_safeguard_shortens_the_papers_step():
    x = parameter([0.0])
    optimizer = paper_optimizer([x], 0.1, 30.0)
    optimizer.add_constraint(lambda: 1e-6 * x + 1)
    step_along(optimizer, [x], [0.0])
    assert_close(x, -3e6, 1e-12)


@both_dtypes
@pytest.mark.parametrize("restricted", [0, 1, 5, 11, 12])
def test_algorithm_3(restricted, dtype):
    """With alpha = lr = 1, Algorithm 4 returns Algorithm 3's output."""
    rng = np.random.default_rng(restricted)
    for spread in (0.01, 1.0, 10.0):
        x = parameter(rng.permutation(np.where(np.arange(12) < restricted, 0.0, 0.25)), dtype)
        here, q = array(x), spread * rng.normal(size=12)
        optimizer = paper_optimizer([x], 1.0, 1.0)
        optimizer.add_constraint(Simplex(x))
        step_along(optimizer, [x], here - q)
        assert_close(x, project_velocity(q, here <= 0), TOLERANCE[dtype])


@both_dtypes
@pytest.mark.parametrize("start", ["gaussian", "vertex", "negative"])
def test_algorithm_4_on_a_matrix_game(start, dtype):
    rng = np.random.default_rng(0)
    payoff, noise = rng.normal(size=(8, 8)), rng.normal(size=16)
    z = {"gaussian": noise, "vertex": np.eye(16)[3], "negative": -np.abs(noise)}[start]
    x, y = parameter(z[:8], dtype), parameter(z[8:], dtype)
    optimizer = paper_optimizer([{"params": [x]}, {"params": [y], "maximize": True}], 0.05, 10.0)
    optimizer.add_constraint(Simplex([x, y]))
    for _ in range(60):
        z = array(x, y)
        optimizer.zero_grad()
        (x @ x.new_tensor(payoff) @ y).backward()
        optimizer.step()
        field = np.concatenate([payoff @ z[8:], -payoff.T @ z[:8]])
        assert_close(array(x, y), simplex_step(z, field, 0.05, 10.0), TOLERANCE[dtype])


@both_dtypes
def test_box_is_algorithm_1_on_its_rows(dtype):
    problem = Ellipsoids(4, count=0, size=4)
    x = parameter(problem.start, dtype)
    optimizer = paper_optimizer([x], 0.1, 3.0)
    optimizer.add_constraint(Box(x, -0.5, 0.25))
    for _ in range(30):
        here = array(x)
        step_along(optimizer, [x], problem.field(here))
        values, gradients = np.append(here - 0.25, -0.5 - here), np.vstack([np.eye(4), -np.eye(4)])
        expected = here + 0.1 * velocity(problem.field(here), values, gradients, 3.0)
        assert_close(x, expected, TOLERANCE[dtype])


def test_an_equality_is_active_from_both_sides():
    for start in (-2.0, 1.0, 3.0):
        x = parameter([start, 0.0])
        optimizer = paper_optimizer([x], 0.1, 2.0)
        optimizer.add_constraint(lambda x=x: x.sum(), equals=1.0)
        step_along(optimizer, [x], [50.0 * (start - 0.5), 0.0])
        assert_close(x.sum() - 1, 0.8 * (start - 1), 1e-12)


@both_dtypes
@pytest.mark.parametrize("steps", [2, 3, 25])
@pytest.mark.parametrize("average", ["uniform", "linear"])
def test_the_output_averages_x0_to_the_last_but_one_iterate(average, steps, dtype):
    problem = Ellipsoids(5, count=2, size=4)
    constrained, free = parameter(problem.start, dtype), parameter([1.0, -2.0], dtype)
    optimizer = paper_optimizer([constrained, free], 0.05, 4.0, average=average)
    optimizer.add_constraint(problem.closure(constrained))
    iterates = []
    for _ in range(steps):
        iterates.append(array(constrained, free))
        field = np.append(problem.field(array(constrained)), array(free))
        step_along(optimizer, [constrained, free], field)
    last = array(constrained, free)
    if average == "uniform":
        expected = sum(iterates) / steps
    else:
        expected = 2 / (steps * (steps - 1)) * sum(t * x for t, x in enumerate(iterates))
    with optimizer.averaged_parameters():
        assert_close(array(constrained, free), expected, TOLERANCE[dtype])
    np.testing.assert_array_equal(array(constrained, free), last)


def test_ball_spans_all_its_tensors():
    first, second = parameter([[1.0, 2.0]]), parameter(2.0)
    assert ball(iter([first, second]), 2.0)().item() == 1 + 4 + 4 - 4


@pytest.mark.parametrize("sharpness", [1.0, 8.0])
def test_smooth_max_runs_algorithm_2_on_the_log_sum_exp(sharpness):
    problem, lr, alpha = Ellipsoids(6, count=2), 0.02, 5.0
    x, expected = parameter(problem.start), problem.start
    rows = problem.closure(x)
    optimizer = paper_optimizer([x], lr, alpha)
    optimizer.add_constraint(smooth_max(lambda: rows()[0], lambda: rows()[1:], sharpness=sharpness))
    for _ in range(40):
        step_along(optimizer, [x], problem.field(array(x)))
        terms, field = np.exp(sharpness * problem.values(expected)), problem.field(expected)
        gradient = terms / terms.sum() @ problem.gradients(expected)
        value = np.log(terms.sum()) / sharpness
        multiplier = one_constraint_multiplier(field, value, gradient, alpha)
        expected = expected - lr * (field + multiplier * gradient)
        assert_close(x, expected, 1e-9)


def test_smooth_max_does_not_overflow():
    merged = smooth_max(lambda: torch.tensor([1e4, 1e4, -1e4]), sharpness=10.0)
    assert merged().item() == pytest.approx(1e4 + np.log(2) / 10, abs=2e-3)
