import numpy as np
import pytest
import torch

from torch_cgm import CGM, Box, CGMAdam


def train(optimizer, loss, steps, decay=False):
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        if decay:
            schedule.step()


@pytest.mark.parametrize("amsgrad", [False, True])
@pytest.mark.long
def test_it_rests_at_the_solution_of_a_badly_scaled_problem(amsgrad):
    weights = torch.tensor([1e-3, 1.0, 1e3], dtype=torch.float64)
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = CGMAdam([x], lr=0.03, amsgrad=amsgrad)
    budget = optimizer.add_constraint(lambda: x.sum(), upper=1.0)
    train(optimizer, lambda: (weights * (x - 1) ** 2).sum() / 2, 1500, decay=True)
    multiplier = 2 / (1 / weights).sum()
    assert x.tolist() == pytest.approx((1 - multiplier / weights).tolist(), abs=1e-4)
    assert budget.multiplier.item() == pytest.approx(multiplier.item(), rel=1e-2)


def test_the_first_step_is_the_projection_in_adams_metric():
    field, normal = np.array([-0.01, -5.0, 2.0]), np.array([1.0, 2.0, -0.5])
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = CGMAdam([x], lr=0.1, alpha=5.0, active_set="violated")
    optimizer.add_constraint(lambda: x @ torch.from_numpy(normal), upper=-0.1)
    x.grad = torch.from_numpy(field)
    optimizer.step()
    metric = 0.1 / (np.abs(field) + 1e-8)
    base = -metric * field
    multiplier = (0.5 * 0.1 + normal @ base) / (normal @ (metric * normal))
    assert x.tolist() == pytest.approx(base - multiplier * metric * normal, abs=1e-12)


@pytest.mark.long
def test_a_coordinate_that_only_a_constraint_touches_moves_at_an_ordinary_pace():
    x, slack = (torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = CGMAdam([x, slack], lr=0.02)
    optimizer.add_constraint(lambda: x + 1e-3 * slack + (slack - 1) ** 2, upper=1.0)
    path = []
    optimizer.register_step_post_hook(lambda *_: path.append(slack.item()))
    train(optimizer, lambda: (x - 3).square().sum(), 1000, decay=True)
    assert [x.item(), slack.item()] == pytest.approx([0.999, 0.9995], abs=1e-4)
    assert np.abs(np.diff([0, *path])).max() < 0.1


@pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_saturated_constraint_is_restored_without_a_jump(optimizer_class, dtype):
    logit = torch.full((1,), -30.0, dtype=dtype, requires_grad=True)
    optimizer = optimizer_class([logit], lr=0.2)
    optimizer.add_constraint(lambda: logit.sigmoid(), lower=0.5)
    for _ in range(190):
        train(optimizer, lambda: 1e-3 * (logit + 30).square().sum(), 1)
        assert -30 <= logit.item() < 15
    assert logit.sigmoid().item() >= 0.499


def test_the_papers_algorithm_has_no_such_bound():
    logit = torch.full((1,), -30.0, dtype=torch.float64, requires_grad=True)
    optimizer = CGM([logit], lr=0.1, alpha=1.0, active_set="violated")
    optimizer.add_constraint(lambda: logit.sigmoid(), lower=0.5)
    train(optimizer, lambda: 0 * logit.sum(), 1)
    assert logit.item() > 1e11


@pytest.mark.filterwarnings("ignore::torch_cgm.CGMWarning")
@pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])
@pytest.mark.parametrize("squash", [torch.sigmoid, torch.atan, lambda x: -(-x).exp()])
@pytest.mark.long
def test_a_hopeless_flat_constraint_cannot_blow_up_the_weights(optimizer_class, squash):
    x = torch.ones(2, requires_grad=True)
    optimizer = optimizer_class([x], lr=0.05)
    optimizer.add_constraint(lambda: squash(x[0]), lower=2.0)
    train(optimizer, lambda: (x - 0.5).square().sum(), 500)
    assert x[0].abs() < 50 and x[1].item() == pytest.approx(0.5, abs=0.05)
    assert all(t.isfinite().all() for t in optimizer.state[x].values() if torch.is_tensor(t))


def test_a_far_boundary_is_reached_quickly_where_the_constraint_is_straight():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = CGM([x], lr=0.01)
    optimizer.add_constraint(lambda: x, lower=1e4)
    train(optimizer, lambda: 0 * x.sum(), 100)
    assert x.item() == pytest.approx(1e4, abs=1e-3)


def test_inside_a_box_it_is_clamped_adamw():
    torch.manual_seed(0)
    ours, theirs = (torch.zeros(20, dtype=torch.float64, requires_grad=True) for _ in range(2))
    goal = torch.randn(20, dtype=torch.float64)
    optimizer, reference = CGMAdam([ours], lr=0.1), torch.optim.AdamW([theirs], 0.1, weight_decay=0)
    optimizer.add_constraint(Box(ours, -0.5, 0.5))
    for _ in range(30):
        train(optimizer, lambda: (ours - goal).square().sum(), 1)
        train(reference, lambda: (theirs - goal).square().sum(), 1)
        theirs.data.clamp_(-0.5, 0.5)
    assert ours.tolist() == pytest.approx(theirs.tolist(), abs=1e-12)


@pytest.mark.long
def test_it_stays_at_a_solution_without_a_decaying_lr():
    rng = np.random.default_rng(0)
    centres, goal = torch.from_numpy(rng.normal(size=(6, 12))), 3 * rng.normal(size=12)
    x = torch.zeros(12, dtype=torch.float64, requires_grad=True)
    optimizer = CGMAdam([x], lr=0.02)
    optimizer.add_constraint(lambda: (x - centres).square().sum(1), upper=centres.square().sum(1))
    train(optimizer, lambda: (x - torch.from_numpy(goal)).square().sum() / 2, 1200)
    assert optimizer.metrics()["kkt_residual"] < 1e-10
