"""What a step costs, counted in backward passes and reads from the device, never in seconds."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from stand_in import DEVICE, StandIn
from support import CountedRows
from torch_cgm import CGM, CGMAdam


@pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])
@pytest.mark.parametrize("smoothing", [0.0, 0.9])
@pytest.mark.long
def test_refresh_rests_at_the_exact_solution_for_a_pass_and_a_quarter(optimizer_class, smoothing):
    rng = np.random.default_rng(0)
    centres, goal = rng.normal(size=(6, 12)), 3 * rng.normal(size=12)
    squares = (centres**2).sum(1)
    z = cp.Variable(12)
    balls = [cp.sum_squares(z - centre) <= square for centre, square in zip(centres, squares)]
    cp.Problem(cp.Minimize(cp.sum_squares(z - goal) / 2), balls).solve(cp.CLARABEL)

    x = torch.zeros(12, dtype=torch.float64, requires_grad=True)
    optimizer = optimizer_class([x], lr=0.02)
    handle = optimizer.add_constraint(
        lambda: CountedRows.apply((x - torch.from_numpy(centres)).square().sum(1)),
        upper=squares,
        smoothing=smoothing,
        refresh=4,
    )
    for step in range(800):
        if step == 700:
            CountedRows.passes = 0
        x.grad = x.detach() - torch.from_numpy(goal)
        optimizer.step()
    assert x.tolist() == pytest.approx(z.value, abs=1e-3)
    assert handle.multiplier.tolist() == pytest.approx(
        [b.dual_value.item() for b in balls], abs=2e-3
    )
    assert (handle.multiplier > 0).sum() >= 3 and CountedRows.passes == 125


@pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])
@pytest.mark.parametrize("smoothing", [0.5, 0.9])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.long
def test_refresh_does_not_diverge_when_rows_go_stale_fast(optimizer_class, smoothing, seed):
    rng = np.random.default_rng(seed)
    centres, goal = torch.tensor(rng.normal(size=(6, 12))), 3 * torch.tensor(rng.normal(size=12))
    x = torch.zeros(12, dtype=torch.float64, requires_grad=True)
    optimizer = optimizer_class([x], lr=0.05)
    optimizer.add_constraint(
        lambda: (x - centres).square().sum(1),
        upper=centres.square().sum(1),
        smoothing=smoothing,
        refresh=4,
    )
    for _ in range(200):
        x.grad = x.detach() - goal
        optimizer.step()
        assert optimizer.metrics()["violation"] < 10
    assert optimizer.metrics()["kkt_residual"] < 0.05


def test_refresh_stays_cheap_with_no_loss():
    torch.manual_seed(0)
    x, centres = torch.full((12,), 3.0, requires_grad=True), torch.randn(6, 12)
    optimizer = CGMAdam([x], lr=0.01)
    optimizer.add_constraint(
        lambda: CountedRows.apply((x - centres).square().sum(1)), upper=30.0, refresh=4
    )
    CountedRows.passes = 0
    for _ in range(100):
        x.grad = torch.zeros(12)
        optimizer.step()
    assert optimizer.metrics()["active_rows"] >= 5 and CountedRows.passes <= 6 + 125


def test_observed_rows_far_from_their_bounds_cost_no_backward_pass():
    x = torch.ones(8, requires_grad=True)
    optimizer = CGMAdam([x], lr=0.01)
    handle = optimizer.add_constraint(upper=100.0, smoothing=0.95)
    CountedRows.passes = 0
    for _ in range(20):
        handle.observe(CountedRows.apply(x))
        x.grad = -torch.ones(8)
        optimizer.step()
    assert CountedRows.passes == 0 and x.min() > 1.15


def reads_in_a_step(tensors, closures, rows):
    torch.manual_seed(0)
    with StandIn() as device:
        params = [torch.randn(400 // tensors).to(DEVICE).requires_grad_() for _ in range(tensors)]
        optimizer = CGMAdam(params, lr=0.01)
        for matrix in torch.randn(closures, rows, 400).to(DEVICE):
            optimizer.add_constraint(lambda matrix=matrix: matrix @ torch.cat(params), equals=50.0)
        for _ in range(3):
            for param in params:
                param.grad = torch.randn_like(param)
            device.reads = 0
            optimizer.step()
    return device.reads


@pytest.mark.host_only
def test_reads_from_the_device_do_not_grow_with_rows_tensors_or_closures():
    assert reads_in_a_step(1, 1, 2) == reads_in_a_step(20, 5, 8) == 3


@pytest.mark.parametrize("kind", ["independent", "dependent", "tiny"])
def test_large_float32_jacobians_give_the_float64_step(kind):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3, 300_001)).astype(np.float32)
    if kind == "dependent":
        rows[2] = rows[1] + 1e-3 * rows[2]
    scale = 1e-25 if kind == "tiny" else 1.0
    goals = rng.normal(size=3)
    x = torch.zeros(rows.shape[1], requires_grad=True)
    optimizer = CGM([x], lr=1.0, alpha=1.0, active_set="violated")
    optimizer.add_constraint(lambda: torch.from_numpy(rows) @ x * scale, equals=goals * scale)
    x.grad = torch.zeros_like(x)
    optimizer.step()
    expected = np.linalg.lstsq(rows.astype(float), goals, rcond=None)[0]
    assert np.linalg.norm(x.detach().numpy() - expected) < 1e-3 * np.linalg.norm(expected)


class LargeRefreshedRun:
    def __init__(self):
        draw = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
        self.rows, self.goal = torch.randn(3, 100_000, **draw), torch.randn(100_000, **draw)
        self.x = torch.zeros(100_000, dtype=torch.float64, requires_grad=True)
        self.optimizer = CGM([self.x], lr=0.5)
        self.optimizer.add_constraint(lambda: self.rows @ self.x, equals=1.0, refresh=4)

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.param_groups[0]["lr"] *= 0.999
            self.x.grad = self.x.detach() - self.goal
            self.optimizer.step()


def test_large_stored_rows_are_exact_under_a_schedule_and_survive_a_checkpoint():
    run, resumed = LargeRefreshedRun(), LargeRefreshedRun()
    run.train(6)
    resumed.x.data.copy_(run.x)
    resumed.optimizer.load_state_dict(run.optimizer.state_dict())
    run.train(74)
    resumed.train(74)
    assert torch.equal(run.x, resumed.x)
    shift = np.linalg.lstsq(run.rows.numpy(), 1 - (run.rows @ run.goal).numpy(), rcond=None)[0]
    assert np.abs(run.x.detach().numpy() - run.goal.numpy() - shift).max() < 1e-9
