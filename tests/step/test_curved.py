"""Kinked, curved, redundant and rarely observed rows, and starts far outside the bound."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from benchmarks.problems.curved import KINDS
from benchmarks.problems.dependent import laplace
from benchmarks.tools import curved_runs as curved
from curved_tasks import autoencoder
from support import both_dtypes, descend, parameter
from torch_cgm import CGM, Box, CGMAdam, Simplex


@pytest.mark.parametrize("optimizer", curved.OPTIMIZERS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_the_family_ends_on_its_bound_at_the_optimum(kind, optimizer):
    ending = curved.run(kind, 3, curved.OPTIMIZERS[optimizer], steps=500)
    assert ending.is_right and not ending.warned, ending


def test_plain_descent_finds_the_nearest_semidefinite_matrix_at_a_constant_lr():
    torch.manual_seed(1)
    half = torch.randn(10, 10) / 3
    values, vectors = torch.linalg.eigh(half + half.T)
    x = torch.eye(10, requires_grad=True)
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: torch.linalg.eigvalsh(x + x.T), lower=0.0)
    descend(optimizer, lambda: (x - half - half.T).square().sum() / 2, 300)
    assert torch.dist(x, vectors * values.clamp(min=0) @ vectors.T) < 0.02


def test_old_gradients_of_a_concave_row_do_not_stop_the_way_round_it():
    x, goal = parameter([-2.0, 0.3]), torch.tensor([0.5, 0.0])
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: x @ x, lower=1.0)
    descend(optimizer, lambda: (x - goal).square().sum() / 2, 250)
    assert x.tolist() == pytest.approx([1, 0], abs=1e-3)


def test_a_quantile_of_the_residuals():
    torch.manual_seed(0)
    points, x = torch.randn(400, 8), torch.zeros(8, requires_grad=True)
    optimizer = CGMAdam([x], lr=0.02)
    risk = optimizer.add_constraint(lambda: (points @ x).quantile(0.95), upper=1.0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for _ in range(300):
        descend(optimizer, lambda: (x - 1).square().sum())
        schedule.step()
    # The target's own direction, scaled onto the bound, is feasible.
    along = torch.ones(8) / points.sum(1).quantile(0.95)
    assert risk.value == pytest.approx(1, abs=0.02)
    assert (x - 1).square().sum() < 1.03 * (along - 1).square().sum()


@pytest.mark.parametrize(
    "make", [partial(CGMAdam, lr=3e-3), partial(CGM, lr=3e-3, momentum=0.9)], ids=["adam", "sgd"]
)
@pytest.mark.long
def test_a_far_bound_is_reached_before_the_objective_collapses_the_model(make):
    # A collapsed model has no divergence, and an error of 4.7.
    divergence, error = autoencoder(make, bound=2.5, steps=600)
    assert error < 2.6 and 1 < divergence < 10


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
def test_a_boundary_condition_as_one_row(seed):
    def constrain(optimizer, misfit):
        optimizer.add_constraint(lambda: misfit().square().mean(), upper=1e-3)

    error, boundary = laplace(constrain, 700, seed)
    assert boundary < 1.2e-3 and error < 0.12


@pytest.mark.long
def test_a_boundary_condition_as_eighty_nearly_dependent_equalities():
    error, boundary = laplace(lambda opt, misfit: opt.add_constraint(misfit, equals=0.0), 410)
    assert boundary < 1e-5 and error < 0.02


@pytest.mark.parametrize("seed", [4, 15])
@pytest.mark.long
def test_those_equalities_keep_their_multipliers_where_they_cannot_all_be_reached(seed):
    error, boundary = laplace(lambda opt, misfit: opt.add_constraint(misfit, equals=0.0), 410, seed)
    assert boundary < 1e-5 and error < 0.05


@both_dtypes
@pytest.mark.parametrize("rows", ["simplex", "closures", "box"])
@pytest.mark.long
def test_redundant_rows_keep_multipliers_and_moments_small(rows, dtype):
    cost = torch.tensor(np.random.default_rng(1).random((6, 6)), dtype=dtype)
    plan = parameter(np.full((6, 6), 1 / 6), dtype)
    optimizer = CGMAdam([plan], lr=0.03)
    if rows == "simplex":
        optimizer.add_constraint(Simplex(plan, dim=1))
    else:
        optimizer.add_constraint(Box(plan, 0.0, 1.0 if rows == "box" else None))
        optimizer.add_constraint(lambda: plan.sum(1), equals=1.0)
    if rows == "box":
        optimizer.add_constraint(lambda: plan[0], lower=0.0)
    columns = optimizer.add_constraint(lambda: plan.sum(0), equals=1.0)
    for _ in range(250):
        descend(optimizer, lambda: (plan * cost).sum())
        assert columns.multiplier.abs().max() < 5
    assert optimizer.state[plan]["exp_avg_sq"].max() < 2
    assert (plan * cost).sum() < 1.05 * cost[linear_sum_assignment(cost)].sum()
    assert columns.violation.max() < 1e-4


@pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])
@pytest.mark.long
def test_a_rarely_observed_row_does_not_run_away_along_its_old_gradient(optimizer_class):
    # At the start the product's gradient is 1e-3, so its linear model asks for a move of 250.
    x, seen = parameter(np.full(4, 0.1)), []
    optimizer = optimizer_class([x], lr=0.03)
    product = optimizer.add_constraint(equals=1.0)
    for step in range(800):
        if step % 50 == 0:
            product.observe(x.prod())
            seen.append(x.prod().item())
        descend(optimizer, lambda: (x[0] - x[1]) ** 2)
    assert max(seen) < 3 and seen[-1] == pytest.approx(1, abs=0.02)
