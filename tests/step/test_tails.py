"""Causes of ruined runs. `benchmarks.population` counts such runs on whole trainings."""

import numpy as np
import pytest
import torch

from nearest_task import STYLES, Nearest, every_route, report
from support import descend, parameter
from torch_cgm import CGM, CGMAdam, CGMWarning, Constrained


@pytest.mark.parametrize("confidence", [None, 0.9, 0.999])
@pytest.mark.parametrize("side", [1, -1], ids=["a rare cost", "a high recall"])
@pytest.mark.long
def test_no_aim_lies_beyond_a_rate_of_zero_or_one(side, confidence):
    torch.manual_seed(0)
    optimizer, rates = CGMAdam([x := parameter([-2.0])], lr=0.05), []
    bound = {"upper": 0.01} if side == 1 else {"lower": 0.99}
    limit = optimizer.add_constraint(confidence=confidence, name="rate", **bound)
    for _ in range(300):
        chance = (side * x).sigmoid()
        limit.observe((torch.rand(32) < chance).double().mean()[None], chance)
        descend(optimizer, lambda: -x.sum())
        rates.append(x.sigmoid().item())
        assert optimizer.metrics().get("rate/margin", 0.0) < 0.005 + 1e-9
    # The aim is at least 0.005, and so rare an event leaves the rate within a factor of two of it.
    assert 0.005 / 2 < np.mean(rates[150:]) < (0.01 if confidence else 0.015)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:.*too noisy")
def test_nor_below_zero_on_a_hinge_whose_terms_skip_their_qps(seed):
    torch.manual_seed(seed)
    x = torch.zeros(4, requires_grad=True)
    optimizer = Constrained(torch.optim.SGD([x], 0.02, momentum=0.9))
    limit = optimizer.add_constraint(upper=0.002, confidence=0.9, name="hinge")
    for inputs in torch.randn(300, 16, 4):
        outputs, targets = inputs @ x, inputs[:, 0] + inputs[:, 1].abs()
        optimizer.zero_grad()
        (limit.term((outputs - 1).relu().mean()) + (outputs - targets).square().mean()).backward()
        optimizer.step()
        assert optimizer.metrics()["hinge/margin"] < 0.001 + 1e-9


def test_a_confident_aim_stays_in_the_outer_half_of_a_band():
    rng, optimizer = np.random.default_rng(0), CGM([x := parameter([0.0])], lr=0.01)
    limit = optimizer.add_constraint(lower=-0.1, upper=0.1, confidence=0.999, name="gap")
    for _ in range(60):
        limit.observe(x + rng.normal())
        descend(optimizer, x.sum)
    assert optimizer.metrics()["gap/margin"] == pytest.approx(0.05)


@pytest.mark.parametrize(("band", "least", "most"), [(5.0, 0.14, 0.26), (0.2, 0.0, 0.11)])
def test_the_memory_lengthens_where_the_noise_is_wider_than_the_band(band, least, most):
    """Running means of unit noise over 20 and 100 steps err by 0.16 and 0.07, at the least."""
    torch.manual_seed(0)
    optimizer = CGM([x := parameter(np.zeros(200))], lr=0.0)
    limit = optimizer.add_constraint(lower=-band, upper=band, smoothing="auto", name="rows")
    for noise in torch.randn(190, 200):
        limit.observe(x + noise)
        descend(optimizer, x.sum)
    assert least < limit.value.std() < most


@pytest.mark.parametrize("route", [{}, {"jacobian": "free"}, {"refresh": 2}], ids=str)
@pytest.mark.parametrize("style", STYLES)
@pytest.mark.long
def test_noisy_rows_that_contradict_each_other_do_not_run_away(style, route):
    rng, sizes = np.random.default_rng(1), []
    rows, goal = torch.eye(6)[0] * torch.tensor([[1.0], [-1.0]]), torch.ones(6)
    optimizer = CGM([x := parameter(np.zeros(6))], lr=0.02, momentum=0.9)
    limit = optimizer.add_constraint(upper=-0.5, **route)
    with pytest.warns(CGMWarning, match="stayed violated|No step can satisfy"):
        for noise in torch.tensor(rng.normal(size=(900, 2, 7))):
            optimizer.zero_grad()
            values = (rows + 0.03 * noise[:, 1:]) @ x + 0.1 * noise[:, 0]
            ((x - goal).square().sum() / 2 + report(style, limit, values)).backward()
            optimizer.step()
            sizes.append([x.norm().item(), limit.multiplier.abs().max().item()])
    assert (np.max(sizes, 0) < [2 * goal.norm(), 200]).all()


def test_a_step_that_a_row_sits_out_applies_a_limited_force():
    torch.manual_seed(0)
    optimizer = CGM([x := parameter([0.0])], lr=0.01)
    limit = optimizer.add_constraint(upper=0.0)

    def step(slope):
        optimizer.zero_grad()
        before = x.item()
        (limit.term(x.detach() + torch.randn(1), slope * x) - x.sum()).backward()
        optimizer.step()
        return abs(x.item() - before), optimizer.metrics()["backward_passes"]

    for _ in range(100):
        step(1.0)
    while not step(1.0)[1]:
        pass
    length, passes = step(1e6)
    assert not passes and length <= 4 * 0.01 and step(1.0)[1]


def test_an_lr_that_no_step_used_changes_nothing():
    def ending(built_with):
        optimizer = Constrained(torch.optim.Adam([x := parameter([0.0])], built_with))
        optimizer.add_constraint(lambda: x * 1, lower=0.1)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: 2**-6 / built_with)
        for _ in range(20):
            descend(optimizer, x.sum)
            schedule.step()
        return x.item()

    assert ending(1.0) == ending(2**-6) == pytest.approx(0.1, abs=0.02)


@pytest.mark.long
def test_the_scales_of_many_sampled_rows_do_not_matter():
    def worst_violation(spread):
        rng = np.random.default_rng(2)
        rows, scales = torch.tensor(rng.normal(size=(200, 60))), spread ** rng.uniform(-1, 1, 200)
        optimizer = CGMAdam([x := parameter(np.zeros(60))], lr=0.03)
        limit = optimizer.add_constraint(upper=2 * scales)
        for step, noise in enumerate(torch.tensor(rng.normal(size=(500, 200)))):
            optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / 500)
            limit.observe(torch.tensor(scales) * (rows @ x + noise))
            descend(optimizer, lambda: (x - 1).square().sum())
        return (rows @ x).max().item() - 2

    assert max(worst_violation(1), worst_violation(100)) < 0.5


@every_route
def test_a_batch_that_masks_every_row_keeps_their_multipliers(jacobian):
    run = Nearest(noise=0.01, style="observe", jacobian=jacobian).train(100, decay=False)
    run.optimizer.zero_grad()
    run.loss(mask=False).backward()
    run.optimizer.step()
    np.testing.assert_allclose(run.limit.multiplier, run.multipliers, rtol=0.3)


def test_one_wild_measurement_at_the_start_is_soon_forgotten():
    torch.manual_seed(0)
    optimizer = CGM([x := parameter(np.zeros(200))], lr=0.0)
    limit = optimizer.add_constraint(lower=-0.2, upper=0.2, smoothing="auto")
    for step, noise in enumerate(torch.randn(80, 200)):
        limit.observe(x + noise + 5.0 * (step == 1))
        descend(optimizer, x.sum)
    # It is in two of the 80 changes, there and back.
    assert limit._state.rows.estimate.noise.mean() == pytest.approx(1 + 2 * 25 / 80, rel=0.2)


@pytest.mark.parametrize("confidence", [None, 0.9])
@pytest.mark.filterwarnings("ignore:.*(too noisy|stayed violated)")
def test_a_long_memory_gives_way_to_a_rise_that_no_gradient_foretells(confidence):
    torch.manual_seed(0)
    optimizer = CGM([x := parameter(np.zeros(50))], lr=0.0)
    limit = optimizer.add_constraint(lower=-0.2, upper=0.2, smoothing="auto", confidence=confidence)
    for step, noise in enumerate(torch.randn(300, 50)):
        limit.observe(x + noise + 0.05 * max(step - 199, 0))
        descend(optimizer, x.sum)
    # It lags by less than one sample's noise. A mean over 100 steps would lag by 3.2.
    assert limit.value.mean() > 5 - 1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:.*(too noisy|stayed violated)")
@pytest.mark.long
def test_a_hinge_that_has_turned_flat_is_not_chased(seed):
    torch.manual_seed(seed)
    model = torch.nn.Sequential(torch.nn.Linear(4, 24), torch.nn.ReLU(), torch.nn.Linear(24, 1))
    optimizer, losses = CGM(model.parameters(), lr=0.015, momentum=0.9), []
    limit = optimizer.add_constraint(upper=0.0015)
    for inputs in torch.randn(600, 32, 4):
        outputs, targets = model(inputs).squeeze(1), inputs[:, 0] + inputs[:, 1].abs()
        limit.observe((outputs - 1).relu().mean())
        losses.append(loss := (outputs - targets).square().mean())
        descend(optimizer, lambda loss=loss: loss)
    # A constant output of the mean loses 1.36.
    assert torch.stack(losses[100:]).view(-1, 10).mean(1).max() < 1.36


def pushed_against(bounds, noise, steps=400, smoothing="auto"):
    """A hundred noisy rows, which the loss pushes up while lr decays."""
    torch.manual_seed(0)
    optimizer = CGM([x := parameter(np.zeros(100))], lr=0.1)
    limit = optimizer.add_constraint(name="band", smoothing=smoothing, **bounds)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps)
        limit.observe(x + noise * torch.randn(100))
        descend(optimizer, lambda: -x.sum())
    return x, optimizer


BAND = {"lower": -1.0, "upper": 1.0}


def test_few_rows_end_outside_a_band_that_is_narrower_than_their_noise():
    x, optimizer = pushed_against(BAND, noise=4.0)
    # Aimed at the edge, half of them would.
    assert (x > 1).sum() < 20 and optimizer.metrics()["band/margin"] <= 0.5
    # No estimate from 400 samples errs by less than 0.2. A drift learned from noise leaves 0.5.
    assert x.std() < 0.35


def test_a_band_that_is_wider_than_its_noise_aims_at_its_edge():
    x, optimizer = pushed_against(BAND, noise=0.5, steps=100)
    assert x.mean().item() == pytest.approx(1.0, abs=0.03)
    assert "band/margin" not in optimizer.metrics()


def test_a_one_sided_bound_has_no_margin_at_any_noise():
    assert "band/margin" not in pushed_against({"upper": 1.0}, 40.0, steps=30)[1].metrics()


def test_a_noisy_bands_margin_does_not_follow_its_checkpoint_into_exact_rows():
    x, noisy = pushed_against(BAND, noise=4.0, steps=60, smoothing=None)
    assert noisy.metrics()["band/margin"] > 0.3
    optimizer = CGM([x], lr=0.1)
    limit = optimizer.add_constraint(name="band", smoothing=0, **BAND)
    optimizer.load_state_dict(noisy.state_dict())
    optimizer.param_groups[0]["lr"] = 0.1
    for _ in range(150):
        limit.observe(1 * x)
        descend(optimizer, lambda: -x.sum())
    np.testing.assert_allclose(x.detach().cpu(), 1.0, atol=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_noisy_equalities_that_nearly_repeat_do_not_hold_back_a_loss_that_serves_them(seed):
    torch.manual_seed(seed)
    model = torch.nn.Sequential(torch.nn.Linear(3, 24), torch.nn.Tanh(), torch.nn.Linear(24, 1))
    optimizer, sides = CGMAdam(model.parameters(), lr=0.01), torch.randn(3, 20)
    limit = optimizer.add_constraint(lower=0.0, upper=0.0, smoothing="auto")

    def measure(size):
        inputs = torch.randn(size, 3)
        errors, groups = model(inputs).squeeze(1) - inputs[:, 1] - 2, (inputs @ sides > 0).float()
        return errors.square().mean(), (errors + torch.randn(size)) @ groups / groups.sum(0)

    for _ in range(90):
        loss, group_errors = measure(32)
        limit.observe(group_errors)
        descend(optimizer, lambda loss=loss: loss)
    # They start at about 2.5, and the loss alone brings them under 0.2.
    assert measure(20_000)[1].abs().max() < 0.5
