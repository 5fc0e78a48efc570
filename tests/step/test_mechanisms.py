"""Small runs in which one part of the step matters. `benchmarks.suite` decides what stays."""

import copy

import numpy as np
import pytest
import torch

from benchmarks.tools import curved_runs as curved
from support import descend, parameter, step_along
from torch_cgm import CGM, CGMAdam


def ends_right(kind, optimizer, seed=0, **settings):
    assert curved.run(kind, seed, curved.OPTIMIZERS[optimizer], 400, **settings).is_right


@pytest.mark.parametrize(
    ("reuse", "power", "confidence"), [(5, 1, 0.9), (1, 3, None)], ids=["shared", "skewed"]
)
def test_an_estimate_averages_its_noise(reuse, power, confidence):
    torch.manual_seed(0)
    optimizer = CGM([x := parameter([0.0] * 200)], lr=0.0)
    handle = optimizer.add_constraint(upper=1e6, smoothing=0.95, confidence=confidence)
    noise = torch.randn(60 // reuse, 200).abs().pow(power).repeat_interleave(reuse, 0).double()
    for sample in noise:
        handle.observe(x + sample)
        step_along(optimizer, [x], np.ones(200))
    weights = 0.95 ** torch.arange(len(noise)).flip(0).double()
    plain = weights @ noise / weights.sum()
    # The gain adapts, so chance runs in the noise move it off the plain mean's for a few steps.
    assert (handle.value - plain).abs().mean() < 0.1 * plain.std()


def test_one_noisy_change_at_the_start_is_not_taken_for_a_lasting_error():
    torch.manual_seed(0)
    optimizer = CGM([x := parameter([0.0] * 50)], lr=0.0)
    handle = optimizer.add_constraint(upper=1e6, smoothing="auto")
    for sample in (noise := torch.randn(3, 50).double()):
        handle.observe(x + sample)
        step_along(optimizer, [x], np.ones(50))
    weights = noise.new_tensor([0.95**2, 0.95, 1.0])
    torch.testing.assert_close(handle.value, weights @ noise / weights.sum())


def test_a_kinked_row_is_held_at_a_constant_lr():
    ending = curved.run("lasso", 0, curved.OPTIMIZERS["CGMAdam"], 400, decay=False)
    assert ending.violation < 0.01


@pytest.mark.long
def test_a_kinked_row_is_held_under_a_noisy_field():
    ending = curved.run("lasso", 0, curved.OPTIMIZERS["CGM"], 400, decay=False, noise=0.1)
    assert ending.violation < 0.05


def test_a_squared_error_near_zero_settles_at_a_constant_lr():
    ends_right("small_squared_error", "CGM", decay=False)


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("size", [1, 10])
def test_a_far_start_is_not_thrown_through_a_curved_bound(size, power):
    direction = torch.nn.functional.normalize(torch.arange(1.0, size + 1).double(), dim=0)
    x = parameter((1e3 * direction).tolist())
    optimizer, path = CGM([x], lr=0.1), []
    optimizer.add_constraint(lambda: x.norm() ** power, upper=1.0)
    for _ in range(160):
        descend(optimizer, lambda: (x - 2 * direction).square().sum(), 1)
        path.append((x @ direction).item())
    assert min(path) > 0.999
    torch.testing.assert_close(x.detach(), direction, atol=1e-6, rtol=0)


def test_a_bound_that_moves_late_in_a_decay_is_still_followed():
    x = parameter([0.0])
    optimizer = CGM([x], lr=0.1)
    handle = optimizer.add_constraint(lambda: x, upper=0.0)
    step_along(optimizer, [x], [-1.0])
    optimizer.param_groups[0]["lr"], handle.upper = 1e-3, -0.1
    descend(optimizer, lambda: -x.sum(), 150)
    assert handle.violation < 2e-3


def test_a_row_that_has_let_go_stops_costing_a_backward_pass():
    x = parameter([0.0])
    optimizer = CGMAdam([x], lr=0.05)
    handle = optimizer.add_constraint(lambda: x, upper=0.5)
    descend(optimizer, lambda: (x - 1).square().sum(), 50)
    handle.upper = 100.0
    descend(optimizer, lambda: (x - 1).square().sum(), 50)
    assert optimizer.metrics()["active_rows"] == 0


def test_a_bound_out_of_reach_does_not_spoil_the_second_moment():
    x = parameter([1.0, -1.0])
    optimizer = CGMAdam([x], lr=0.05)
    optimizer.add_constraint(lambda: x.abs().sum(), upper=-1.0)
    descend(optimizer, x.sum, 190)
    assert optimizer.state[x]["exp_avg_sq"].max() < 100


def test_a_field_that_comes_and_goes_keeps_its_multiplier_held():
    torch.manual_seed(0)
    target, x = torch.randn(50), torch.zeros(50, requires_grad=True)
    optimizer = CGMAdam([x], lr=0.01)
    optimizer.add_constraint(lambda: x.abs().sum(), upper=5.0)
    for step in range(400):
        descend(optimizer, lambda step=step: (step % 2) * (x - target).square().sum())
    assert x[target.abs() < 1].abs().mean() < 0.01


def test_a_coordinate_with_a_tiny_moment_is_not_thrown():
    x = parameter([0.0, 0.0])
    optimizer = CGMAdam([x], lr=0.01)
    optimizer.add_constraint(lambda: x.sum(), upper=-1.0)
    step_along(optimizer, [x], [1.0, 1e-6])
    assert x.detach().norm() < 0.045


def test_a_restart_from_a_tiny_lr_does_not_magnify_rounding_error():
    torch.manual_seed(0)
    x = torch.randn(1000, requires_grad=True)
    optimizer = CGM([x], lr=0.1)
    handle = optimizer.add_constraint(upper=0.0, smoothing=0.5)
    for lr in [0.1] * 30 + [1e-7] * 30 + [0.1] * 5:
        optimizer.param_groups[0]["lr"] = lr
        handle.observe(x.mean() + 1e-3 * torch.randn(()))
        descend(optimizer, lambda: (x - 1).square().sum() / 2)
    assert x.mean().abs() < 0.01 and handle.value.abs() < 0.01


def test_a_row_is_seen_coming_though_its_last_step_was_short():
    x = parameter(0.0)
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: x, upper=1.0)
    for push in [3.0, 0.0] * 10:
        step_along(optimizer, [x], [-push])
        assert x.item() <= 1 + 1e-12


def test_a_biased_surrogate_does_not_hold_a_sampled_row_outside():
    rng, x = np.random.default_rng(0), parameter([0.0, 0.0])
    optimizer = CGM([x], lr=0.01)
    handle = optimizer.add_constraint(upper=1.0, smoothing=0.9)
    for _ in range(400):
        handle.observe(x.sum().item() + 0.01 * rng.normal(), surrogate=x[0])
        step_along(optimizer, [x], [-1.0, -1.0])
    assert x.sum() < 1.02


def test_a_smoothed_row_is_not_thrown_by_one_batchs_gradient():
    rng, x, path = np.random.default_rng(0), parameter(np.zeros(20)), []
    optimizer = CGM([x], lr=0.01)
    handle = optimizer.add_constraint(upper=0.0, smoothing=0.95)
    for _ in range(150):
        handle.observe(x[0].item(), surrogate=x[0] + x @ torch.tensor(0.5 * rng.normal(size=20)))
        step_along(optimizer, [x], -np.eye(20)[0])
        path.append(x[0].item())
    assert max(path) < 0.11


def test_a_noisy_field_does_not_use_up_the_trust_in_rows():
    torch.manual_seed(0)
    goal, x = 5 * torch.randn(100), torch.zeros(100, requires_grad=True)
    optimizer = CGM([x], lr=0.1)
    handle = optimizer.add_constraint(upper=0.5, jacobian="free")
    for _ in range(190):
        handle.observe(x * 1)
        descend(optimizer, lambda: (x - goal - 3 * torch.randn(100)).square().sum() / 2)
    assert (x - 0.5).clamp(min=0).mean() < 0.2


def test_a_short_memory_ends_on_the_bound():
    rng, x, path = np.random.default_rng(0), parameter(0.0), []
    optimizer = CGM([x], lr=0.05)
    handle = optimizer.add_constraint(upper=1.0, smoothing=0.5)
    for _ in range(400):
        handle.observe(x + 0.1 * rng.normal())
        step_along(optimizer, [x], [-1.0])
        path.append(x.item())
    assert np.mean(path[200:]) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("side", [1.0, -1.0])
@pytest.mark.parametrize("bounds", [{"equals": 0.0}, {"lower": -0.1, "upper": 0.1}])
@pytest.mark.long
def test_a_sampled_row_thrown_past_its_other_bound_drops_its_multiplier(side, bounds):
    optimizer = CGMAdam([x := parameter([0.0])], lr=0.02)
    handle = optimizer.add_constraint(**bounds, smoothing=0.5)

    def train(steps, shift):
        for _ in range(steps):
            handle.observe(x + shift)
            step_along(optimizer, [x], [-side])

    train(300, 0.0)
    assert handle.multiplier.item() == pytest.approx(side, abs=0.05)
    train(3, -20 * side)
    assert handle.multiplier.item() * side < 0.2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.long
def test_sampled_equalities_that_nearly_repeat_one_another_reach_their_optimum(seed):
    rng = np.random.default_rng(seed)
    rows, optimum = rng.normal(size=(4, 12)), rng.normal(size=12)
    rows[2:] = rows[:2] + 0.01 * rows[2:]
    goal = optimum + rng.normal(size=4) @ rows
    optimizer = CGMAdam([x := parameter(np.zeros(12))], lr=0.1)
    handle = optimizer.add_constraint(equals=rows @ optimum, smoothing="auto")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 400)
    for _ in range(400):
        handle.observe(torch.tensor(rows) @ x + torch.tensor(0.2 * rng.normal(size=4)))
        step_along(optimizer, [x], x.detach().numpy() - goal)
        schedule.step()
    assert np.linalg.norm(x.detach().numpy() - optimum) < 0.15


@pytest.mark.parametrize(("swing", "least", "most"), [(0.0, 0.4, 0.55), (100.0, 0.0, 0.2)])
def test_a_sampled_equality_cancels_less_of_a_base_step_while_another_player_moves_it(
    swing, least, most
):
    """With a ridge of one, the QP cancels half of what it heeds."""
    rng, optimizer = np.random.default_rng(0), CGM([x := parameter([0.0])], lr=0.01)
    handle = optimizer.add_constraint(equals=0.0, smoothing="auto", name="row")
    for step in range(100):
        handle.observe(x + 1e-4 * (rng.normal() + swing * np.sin(step / 8)))
        step_along(optimizer, [x], [0.0])

    def end_of_step(field):
        twin = copy.deepcopy(optimizer)
        (point,) = twin.param_groups[0]["params"]
        step_along(twin, [point], [field])
        return point.item()

    assert least < 1 - (end_of_step(-1.0) - end_of_step(0.0)) / 0.01 < most


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_a_sampled_equality_recovers_from_a_far_steeper_start(seed):
    rng = np.random.default_rng(seed)
    goal = rng.normal(size=10)
    optimizer = CGMAdam([x := parameter(np.full(10, 3.0))], lr=0.1)
    handle = optimizer.add_constraint(equals=1.0, smoothing="auto")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 600)
    for _ in range(600):
        handle.observe(x.square().sum() ** 2 * (1 + 0.1 * rng.normal()))
        step_along(optimizer, [x], x.detach().numpy() - goal)
        schedule.step()
    assert np.linalg.norm(x.detach().numpy() - goal / np.linalg.norm(goal)) < 0.1
