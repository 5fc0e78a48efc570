import math

import pytest
import torch

from benchmarks.problems.published import PROBLEMS
from benchmarks.tools.published_runs import ACCURACY, AdaptiveRun
from examples.paper_quadratic_game import make_game
from torch_cgm import CGM, Box, CGMAdam, NonFiniteError, SolverError


def point(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


@pytest.mark.parametrize("options", [{}, {"lr": 1e-8}, {"lr": 100.0}], ids=str)
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
@pytest.mark.long
def test_published_problems_are_solved_and_stay_solved(problem, options):
    run = AdaptiveRun(problem, **options)
    assert any(run.step() <= ACCURACY / 2 for _ in range(200))
    assert max(run.step() for _ in range(15 if options else 60)) <= ACCURACY
    if not options:
        assert run.optimizer.metrics()["kkt_residual"] <= ACCURACY


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
@pytest.mark.long
def test_published_problems_in_float32(problem):
    run = AdaptiveRun(problem, torch.float32)
    errors = [run.step() for _ in range(70)]
    assert max(errors[-10:]) <= 2e-3


@pytest.fixture(scope="module")
def game():
    return make_game(1000)


@pytest.mark.parametrize("lr", [1e-6, 1e-3, 1.0])
@pytest.mark.long
def test_the_quadratic_game_from_any_first_step(game, lr):
    x, y = (part.clone().requires_grad_() for part in game.start.chunk(2))
    optimizer = CGM([{"params": [x]}, {"params": [y], "maximize": True}], lr=lr, adaptive=True)
    optimizer.add_constraint(lambda: game.constraint(torch.cat([x, y])))
    closure = closure_of(optimizer, lambda: game.payoff(x, y))
    for _ in range(300):
        optimizer.step(closure)
        if optimizer.metrics()["kkt_residual"] < 1e-7:
            break
    z = torch.cat([x, y]).detach()
    assert abs(game.gap(z)) <= 1e-6 and game.violation(z) <= 1e-6


def test_a_curved_valley_is_crossed_by_leaps():
    x = point(-1.2, 1.0)
    optimizer = CGM([x], adaptive=True)
    closure = closure_of(optimizer, lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    for _ in range(200):
        optimizer.step(closure)
    assert x.tolist() == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("where", ["field", "loss only", "closure constraint", "observation"])
def test_it_backs_off_from_undefined_points(where):
    x = point(1.0)
    optimizer = CGM([x], lr=1e3, adaptive=True)
    if where == "closure constraint":
        optimizer.add_constraint(lambda: x.sqrt(), lower=0.1)
    handle = optimizer.add_constraint(lower=0.1) if where == "observation" else None

    def loss():
        if handle:
            handle.observe(x.sqrt())
        shaped = {"field": 5 * x - x.sqrt(), "loss only": 100 * x - x.log()}
        return shaped.get(where, x).sum()

    for _ in range(60):
        optimizer.step(closure_of(optimizer, loss))
        assert x.item() > 0
    assert x.item() == pytest.approx(0.01, abs=1e-8)


def test_groups_keep_their_ratio_and_reach_the_solution():
    x, y = point(3.0), point(-2.0)
    optimizer = CGM([{"params": [x], "lr": 1.0}, {"params": [y], "lr": 0.01}], adaptive=True)
    handle = optimizer.add_constraint(lambda: x**2 + y**2, upper=2.0)
    for _ in range(80):
        optimizer.step(closure_of(optimizer, lambda: (x + y).sum()))
    assert [x.item(), y.item(), handle.multiplier.item()] == pytest.approx([-1, -1, 0.5], abs=1e-7)
    assert optimizer.param_groups[0]["lr"] == pytest.approx(100 * optimizer.param_groups[1]["lr"])


def test_a_failing_trial_leaves_the_parameters_and_lr_alone():
    x = point(1.0)
    optimizer = CGM([x], lr=0.5, adaptive=True)

    def undefined_elsewhere():
        x.grad = torch.full_like(x, 1.0 if len(calls) < 2 else math.nan)
        calls.append(x.item())

    calls = []
    with pytest.raises(NonFiniteError, match="short enough"):
        optimizer.step(undefined_elsewhere)
    assert x.item() == 1 and optimizer.param_groups[0]["lr"] == 0.5 and not optimizer.state


def test_a_noisy_closure_is_named_as_the_cause():
    torch.manual_seed(0)
    x = torch.zeros(50, dtype=torch.float64, requires_grad=True)
    optimizer = CGM([x], adaptive=True)
    with pytest.raises(SolverError, match="minibatches"):
        optimizer.step(closure_of(optimizer, lambda: (x - 1 - torch.randn(50)).square().sum()))


def test_settings_that_cannot_adapt_are_refused():
    x = point(1.0)
    x.grad = torch.ones_like(x)
    with pytest.raises(ValueError, match="closure"):
        CGM([x], adaptive=True).step()
    with pytest.raises(ValueError, match="CGM only"):
        CGMAdam([x], adaptive=True)
    with pytest.raises(ValueError, match="momentum"):
        CGM([x], momentum=0.9, adaptive=True)
    with pytest.raises(ValueError, match="smoothing"):
        CGM([x], adaptive=True).add_constraint(lambda: x, smoothing=0.5)


@pytest.mark.parametrize("lr", [1e-5, 1e-3, 1e-1])
def test_a_leap_does_not_climb_to_a_plateau(lr):
    """The volume's gradient also vanishes where two sides are zero."""
    sides = point(10.0, 10.0, 10.0)
    optimizer = CGM([sides], lr=lr, adaptive=True)
    optimizer.add_constraint(lambda: sides[0] + 2 * sides[1] + 2 * sides[2], upper=72.0)
    optimizer.add_constraint(Box(sides, 0, [20, 11, 42]))
    for _ in range(40):
        optimizer.step(closure_of(optimizer, lambda: -sides.prod()))
    assert sides.tolist() == pytest.approx([20, 11, 15], abs=1e-6)


def test_a_constraint_that_flattens_on_the_way_is_still_reached():
    x = point(1.0)
    optimizer = CGM([x], adaptive=True)
    optimizer.add_constraint(lambda: 1 / x, upper=1e-3)
    for _ in range(50):
        optimizer.step(closure_of(optimizer, x.sum))
    assert x.item() == pytest.approx(1000, abs=1e-6)
