"""Many rows without a Jacobian, and the automatic choice of route, against exact answers."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.nn.functional import normalize
from torch.overrides import TorchFunctionMode

from support import CountedRows, array, descend, nearest, parameter, step_along
from torch_cgm import CGM, Box, CGMAdam, Constrained, Simplex


def decayed(optimizer, loss, steps):
    first = optimizer.param_groups[0]["lr"]
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = first * (1 - step / steps)
        descend(optimizer, loss)


class Polytope:
    """The nearest point under 300 random inequalities, of which some dozens bind."""

    def __init__(self, seed=0, spread=0.0):
        rng = np.random.default_rng(seed)
        self.normals, self.goal = rng.normal(size=(300, 60)) / 60**0.5, rng.normal(size=60)
        self.scales = torch.tensor(10 ** rng.uniform(-spread, spread, size=300))
        self.x = parameter(np.zeros(60))

    def rows(self):
        return self.scales * (torch.from_numpy(self.normals) @ self.x - 0.3)

    def loss(self):
        return (self.x - torch.from_numpy(self.goal)).square().sum() / 2

    def error(self, more=lambda z: []):
        answer = nearest(self.goal, 1.0, lambda z: [self.normals @ z <= 0.3, *more(z)])
        return np.linalg.norm(array(self.x) - answer) / np.linalg.norm(answer)


OPTIMIZERS = {
    "CGM": lambda params: CGM(params, lr=0.1),
    "momentum": lambda params: CGM(params, lr=0.02, momentum=0.9),
    "CGMAdam": lambda params: CGMAdam(params, lr=0.05),
    "NAdam": lambda params: Constrained(torch.optim.NAdam(params, lr=0.05)),
    "Adadelta": lambda params: Constrained(torch.optim.Adadelta(params, lr=10.0)),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.long
def test_the_nearest_point_of_a_polytope(name):
    problem = Polytope()
    optimizer = OPTIMIZERS[name]([problem.x])
    handle = optimizer.add_constraint(problem.rows, jacobian="free")
    decayed(optimizer, problem.loss, 400)
    assert problem.error() < 0.02 and handle.violation.max() < 2e-3
    assert handle.multiplier.min() >= -1e-12


@pytest.mark.long
def test_multipliers_balance_the_field():
    problem = Polytope(1)
    optimizer = CGM([problem.x], lr=0.1)
    handle = optimizer.add_constraint(problem.rows, jacobian="free")
    descend(optimizer, problem.loss, 500)
    residual = array(problem.x) - problem.goal + array(handle.multiplier) @ problem.normals
    assert np.linalg.norm(residual) < 1e-3 and optimizer.metrics()["kkt_residual"] < 1e-2


@pytest.mark.long
def test_rows_of_very_different_scales():
    problem = Polytope(spread=3.0)
    optimizer = CGMAdam([problem.x], lr=0.05)
    optimizer.add_constraint(problem.rows, jacobian="free")
    decayed(optimizer, problem.loss, 600)
    # The route has to guess each row's length, so over six decades it converges slowly.
    assert problem.error() < 0.05 and (problem.rows() / problem.scales).max() < 0.02


def test_separate_rows_whose_scales_span_four_decades():
    torch.manual_seed(0)
    goal, x, scales = (
        torch.randn(2, 500),
        torch.zeros(2, 500, requires_grad=True),
        1e4 ** torch.rand(500),
    )
    optimizer = CGM([x], lr=0.2)
    optimizer.add_constraint(lambda: scales * x.sum(0), lower=0.0, upper=scales)
    descend(optimizer, lambda: (x - goal).square().sum() / 2, 100)
    error = (x - goal - (goal.sum(0).clamp(0, 1) - goal.sum(0)) / 2).abs()
    # A small row that a large one has thrown inside its band is slow to come back.
    assert error.quantile(0.95) < 5e-3 and (x.sum(0) - 0.5).abs().max() < 0.52


def test_unit_columns_at_a_constant_lr():
    torch.manual_seed(0)
    target, w = 3 * torch.randn(8, 400), normalize(torch.randn(8, 400), dim=0).requires_grad_()
    optimizer = CGM([w], lr=0.05)
    optimizer.add_constraint(lambda: w.norm(dim=0), equals=1.0)
    descend(optimizer, lambda: (w - target).square().sum() / 2, 150)
    assert (w - normalize(target, dim=0)).abs().max() < 1e-3


@pytest.mark.long
def test_a_wide_margin_that_starts_from_no_field_and_a_soft_bias():
    torch.manual_seed(0)
    points = normalize(torch.randn(300, 150))
    signs = (points[:, :5].sum(1) > 0).float() * 2 - 1
    w, b = torch.zeros(150, requires_grad=True), torch.zeros(1, requires_grad=True)
    v, c = cp.Variable(150), cp.Variable()
    margins = cp.multiply(array(signs), points.numpy() @ v + c) >= 1
    best = cp.Problem(cp.Minimize(cp.sum_squares(v)), [margins]).solve(cp.CLARABEL)
    optimizer = CGMAdam([w, b], lr=0.1)
    handle = optimizer.add_constraint(lambda: signs * (points @ w + b), lower=1.0, jacobian="free")
    decayed(optimizer, lambda: w @ w, 500)
    assert (w @ w).item() == pytest.approx(best, rel=0.01) and handle.violation.max() < 0.01


@pytest.mark.parametrize("kind", ["box", "simplex"])
@pytest.mark.long
def test_free_and_dense_rows_and_a_set_in_one_qp(kind):
    problem = Polytope(2)
    x = problem.x
    x.data.fill_(0.1)
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(problem.rows, jacobian="free")
    optimizer.add_constraint(lambda: x[:2].sum(), equals=0.5, jacobian="dense")
    optimizer.add_constraint(Box(x, -0.3, 0.4) if kind == "box" else Simplex(x, total=6.0))
    descend(optimizer, problem.loss, 150)
    inside = {"box": lambda z: [z >= -0.3, z <= 0.4], "simplex": lambda z: [z >= 0, cp.sum(z) == 6]}
    assert problem.error(lambda z: [z[0] + z[1] == 0.5, *inside[kind](z)]) < 0.01


@pytest.mark.parametrize("method", ["optimistic", "extragradient"])
@pytest.mark.long
def test_a_game_on_two_hundred_discs(method):
    x, y = (parameter(np.zeros(200)) for _ in range(2))
    optimizer = CGM([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.1, method=method)
    optimizer.add_constraint(lambda: x**2 + y**2, upper=1.0)

    def closure():
        optimizer.zero_grad()
        ((x - 2) * y).sum().backward()

    for _ in range(300):
        optimizer.step(closure)
    assert array(x, y) == pytest.approx(np.repeat([0.5, -(0.75**0.5)], 200), abs=1e-3)


@pytest.mark.parametrize(
    "how", ["surrogate", "mask", "smoothing", "halves", "masked halves", "rare"]
)
@pytest.mark.long
def test_ways_of_observing(how):
    torch.manual_seed(0)
    goal, x = 2 * torch.randn(200), torch.zeros(200, requires_grad=True)
    optimizer = CGM([x], lr=0.02)
    handle = optimizer.add_constraint(
        upper=0.5, smoothing=0.9 * (how == "smoothing"), jacobian="free"
    )
    for step in range(500):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 500)
        chosen, noise = torch.rand(200) < 0.7, 0.05 * torch.randn(200)
        if how == "surrogate":
            handle.observe(x.detach(), surrogate=x + 100)
        elif how == "mask":
            handle.observe(x.where(chosen, torch.nan), mask=chosen)
        elif how == "smoothing":
            handle.observe(x + noise)
        elif how == "halves":
            handle.observe(1.5 * x + noise), handle.observe(0.5 * x - noise)
        elif how == "masked halves":
            handle.observe(x * 1, mask=chosen), handle.observe(x * 1, mask=~chosen)
        elif step % 3 == 0:
            handle.observe(x * 1)
        descend(optimizer, lambda: (x - goal).square().sum() / 2)
    assert (x - goal.clamp(max=0.5)).abs().max() < (0.05 if how in ("mask", "smoothing") else 0.01)


class LargestRead(TorchFunctionMode):
    largest = count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in {"item", "tolist", "cpu", "numpy", "__bool__"}:
            self.largest, self.count = max(self.largest, args[0].numel()), self.count + 1
        return function(*args, **(kwargs or {}))


def test_passes_and_reads_do_not_grow_with_the_rows():
    def cost(rows):
        torch.manual_seed(0)
        x = torch.randn(rows, requires_grad=True)
        optimizer = CGMAdam([x], lr=0.01)
        optimizer.add_constraint(lambda: CountedRows.apply(x * x), equals=1.0)
        descend(optimizer, x.sum, 4)
        CountedRows.passes = 0
        with LargestRead() as reads:
            descend(optimizer, x.sum)
        assert optimizer.metrics()["active_rows"] == rows
        return (
            CountedRows.passes,
            optimizer.metrics()["backward_passes"],
            reads.largest,
            reads.count,
        )

    assert cost(500) == cost(50_000) and cost(500)[:2] == (3, 3)


def passes_and_path(lengths, jacobian="auto"):
    """Of 400 coordinates, the first `length` are pushed against their bounds at each step."""
    x, passes, path = parameter(np.zeros(400)), [], []
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: x * 1, upper=0.0, jacobian=jacobian)
    for length in lengths:
        step_along(optimizer, [x], array(x) + np.where(np.arange(400) < length, -1.0, 3.0))
        passes.append(optimizer.metrics()["backward_passes"])
        path.append(array(x))
    return np.array(passes), np.array(path)


def test_the_route_follows_the_active_rows():
    passes, path = passes_and_path([20] * 30 + [300] * 60 + [20] * 190)
    assert (passes[25:30] == 20).all() and (passes[60:90] <= 3).all() and (passes[-10:] == 20).all()
    assert np.abs(path[120:, :20]).max() < 1e-4
    assert path[89, :300] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("routes", [("dense", "free"), ("free", "dense")])
@pytest.mark.long
def test_a_change_of_route_gives_no_jolt(routes):
    problem, saved = Polytope(), None
    for jacobian, steps in zip(routes, (300, 10)):
        before = array(problem.x)
        optimizer = CGM([problem.x], lr=0.02, momentum=0.8)
        optimizer.add_constraint(problem.rows, jacobian=jacobian)
        if saved:
            optimizer.load_state_dict(saved)
        descend(optimizer, problem.loss, steps)
        saved = optimizer.state_dict()
    assert (optimizer.metrics()["backward_passes"] <= 3) == (routes[1] == "free")
    # A step with no multipliers would move it by 0.1 or more.
    assert np.abs(array(problem.x) - before).max() < 2e-3


@pytest.mark.parametrize(("few", "period"), [(100, 60), (20, 15)])
def test_rows_that_come_and_go_keep_the_free_route_for_twenty_steps(few, period):
    x = parameter(np.zeros(400))
    optimizer = CGM([x], lr=0.1, active_set="all")
    handle = optimizer.add_constraint(lambda: x * 1)
    for step in range(120):
        handle.upper = np.where(np.arange(400) < (few if step % period else 140), 1.0, np.inf)
        step_along(optimizer, [x], np.zeros(400))
        assert (optimizer.metrics()["backward_passes"] <= 3) == (step % period <= 20)


def test_on_defaults_rows_over_the_memory_limit_go_free():
    x = parameter(np.ones(10))
    optimizer = CGM([x], lr=0.1, max_jacobian_bytes=100)
    optimizer.add_constraint(lambda: x * 1)
    descend(optimizer, lambda: -x.sum(), 60)
    assert array(x) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("rows", "width", "smoothing", "passes"),
    [
        (4, 2**20, 0, 4),
        (8, 2**12, 0, 8),
        (200, 2**8, 0, 3),
        (8, 2**19, 0, 3),
        (8, 2**19, 0.9, 2),  # The force, and the one stored row whose turn it is.
        (70, 2**19, 0.9, 3),
    ],
)
def test_the_cost_that_auto_chooses(rows, width, smoothing, passes):
    torch.manual_seed(0)
    x, counts = torch.randn(width, requires_grad=True), []
    optimizer = CGMAdam([x], lr=1e-3)
    optimizer.add_constraint(lambda: x[:rows] ** 2, upper=-1.0, smoothing=smoothing)
    for _ in range(7):
        descend(optimizer, x.sum)
        counts.append(optimizer.metrics()["backward_passes"])
    assert np.mean(counts[3:]) == passes


@pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
def test_stored_rows_that_are_rarely_observed_do_not_burst(optimizer_class, seed):
    rng = np.random.default_rng(seed)
    centres, goal = torch.tensor(rng.normal(size=(6, 12))), 2 * rng.normal(size=12)
    x, squares = parameter(np.zeros(12)), centres.square().sum(1)
    optimizer = optimizer_class([x], lr=0.02)
    handle = optimizer.add_constraint(upper=squares, refresh=8, smoothing=0.9 * (seed % 2))
    for step in range(300):
        values = (x - centres).square().sum(1)
        assert (values / squares).max() < (1.2 if step < 200 else 1.02)
        if step % 3 == 0:
            handle.observe(values)
        step_along(optimizer, [x], array(x) - goal)


def test_a_shuffled_batch_under_smoothing_shows_in_the_metrics():
    torch.manual_seed(0)
    x = torch.cat([torch.zeros(90), torch.full((10,), 3.0)]).requires_grad_()
    optimizer = CGM([x], lr=1e-4)
    handle = optimizer.add_constraint(upper=2.0, smoothing=0.95, name="each")
    for _ in range(40):
        handle.observe(x[torch.randperm(100)[:50]] if _ else x[:50] * 1)
        descend(optimizer, x.sum)
    metrics = optimizer.metrics()
    assert metrics["each/violation"] == 0 and metrics["each/sample_violation"] > 0.5
