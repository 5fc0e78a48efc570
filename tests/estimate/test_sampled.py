import warnings

import numpy as np
import pytest
import torch
from torch import nn

from torch_cgm import CGM, CGMAdam, CGMWarning, ConstraintError

BOTH = pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])


def point(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def pull_towards(optimizer, x, goal):
    x.grad = x.detach() - x.new_tensor(goal)
    optimizer.step()


def caught(run):
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always", CGMWarning)
        run()
    return [str(warning.message) for warning in record if warning.category is CGMWarning]


@BOTH
@pytest.mark.parametrize("smoothing", [0.0, 0.9])
def test_observing_equals_a_closure(optimizer_class, smoothing):
    paths = []
    for observed in (False, True):
        x = point(1.0, 1.0)
        optimizer = optimizer_class([x], lr=0.05)
        rows = lambda x=x: torch.stack([x @ x, x[0] - x[1]])  # noqa: E731
        handle = optimizer.add_constraint(
            None if observed else rows, upper=[1.0, -0.1], smoothing=smoothing
        )
        for _ in range(40):
            if observed:
                handle.observe(rows())
            pull_towards(optimizer, x, [3.0, 2.0])
        paths.append(x.tolist())
    assert paths[0] == pytest.approx(paths[1], abs=1e-12)


def test_the_value_is_the_measured_one_and_the_gradient_the_surrogates():
    x = point(0.0, 0.0)
    optimizer = CGM([x], lr=0.1, alpha=5.0, active_set="violated")
    handle = optimizer.add_constraint(upper=1.0)
    handle.observe(3.0, surrogate=100 + x[0] + x[1])
    pull_towards(optimizer, x, [0.0, 0.0])
    assert handle.value.item() == 3 and x.tolist() == pytest.approx([-0.5, -0.5])


def test_observations_are_averaged_by_weight_even_if_one_is_satisfied():
    x = point(0.0, 0.0)
    optimizer = CGM([x], lr=0.1, alpha=5.0, active_set="violated")
    handle = optimizer.add_constraint()
    handle.observe(4 * x[0] - 1, weight=1)
    handle.observe(4 * x[1] + 3, weight=3)
    pull_towards(optimizer, x, [0.0, 0.0])
    # The mean is x₀ + 3x₁ + 2.
    assert handle.value.item() == 2 and x.tolist() == pytest.approx([-0.1, -0.3])


@BOTH
@pytest.mark.parametrize("smoothing", [0.0, 0.95])
@pytest.mark.long
def test_a_constraint_holds_between_measurements(optimizer_class, smoothing):
    x = point(0.0, 0.0)
    optimizer = optimizer_class([x], lr=0.05)
    handle = optimizer.add_constraint(upper=1.0, smoothing=smoothing)
    for step in range(400):
        if step % 50 == 0:
            handle.observe(x.sum())
        pull_towards(optimizer, x, [3.0, 2.0])
        assert x.sum() <= 1 + 1e-9
    assert x.tolist() == pytest.approx([1, 0], abs=1e-4)


def test_a_masked_row_is_ignored_even_when_it_is_zero_over_zero():
    x = point(1.0, 1.0)
    optimizer = CGM([x], lr=0.1, alpha=5.0, active_set="violated")
    handle = optimizer.add_constraint()
    members = torch.tensor([[1.0, 0.0], [0.0, 0.0]], dtype=torch.float64)
    handle.observe(members @ x / members.sum(1), mask=members.sum(1) > 0)
    pull_towards(optimizer, x, [1.0, 1.0])
    assert x.tolist() == pytest.approx([0.5, 1.0])
    assert handle.value[1].isnan() and handle.violation.tolist() == [1, 0]


@pytest.mark.parametrize("smoothing", [0.0, 0.9])
@pytest.mark.long
def test_a_row_that_is_often_masked_is_still_enforced(smoothing):
    x = point(0.0, 0.0)
    optimizer = CGM([x], lr=0.05)
    handle = optimizer.add_constraint(upper=1.0, smoothing=smoothing)
    for step in range(300):
        mask = torch.tensor([True, step % 10 == 0])
        handle.observe(torch.where(mask, x, 1e9), mask=mask)
        pull_towards(optimizer, x, [3.0, 3.0])
    assert x.tolist() == pytest.approx([1, 1], abs=1e-4)


def noisy_path(smoothing):
    noise, x = np.random.default_rng(0), point(0.0)
    optimizer = CGM([x], lr=0.05)
    handle = optimizer.add_constraint(upper=1.0, smoothing=smoothing)
    path = []
    for _ in range(3000):
        handle.observe(x + 0.3 * noise.normal())
        pull_towards(optimizer, x, [3.0])
        path.append(x.item())
    return np.array(path)


@pytest.mark.long
def test_smoothing_halves_the_wander_and_aims_at_the_bound_throughout():
    raw, smooth = noisy_path(0.0), noisy_path(0.95)
    assert smooth[1500:].std() < 0.5 * raw[1500:].std()
    assert smooth[50:300].mean() == pytest.approx(1, abs=0.03)
    # No method can tell the noise's own mean from the value.
    shift = 0.3 * np.random.default_rng(0).normal(size=3000)[1500:].mean()
    assert smooth[1500:].mean() + shift == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("refresh", "lr"), [(1, 0.02), (4, 0.005)])
@pytest.mark.long
def test_a_large_multiplier_does_not_hold_a_sampled_row_outside(refresh, lr):
    def draw(size):
        inputs = torch.randn(2, size, 8)
        inputs[1, :, 0] += 1
        return inputs, inputs[..., :1] + inputs[..., 1:2].sin()

    def gap(predictions):
        return predictions[1].mean() - predictions[0].mean()

    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 1))
    optimizer = CGMAdam(model.parameters(), lr=lr)
    handle = optimizer.add_constraint(lower=-0.05, upper=0.05, smoothing=0.95, refresh=refresh)
    gaps = []
    for _ in range(600):
        inputs, targets = draw(128)
        optimizer.zero_grad()
        predictions = model(inputs)
        handle.observe(gap(predictions))
        (predictions - targets).square().mean().backward()
        optimizer.step()
        gaps.append(gap(predictions).item())
    assert np.mean(gaps[300:]) == pytest.approx(0.045, abs=0.02)


def test_margins_give_way_where_the_bounds_leave_no_room():
    noise, logits = np.random.default_rng(0), point(1.0, 0.0, -1.0)
    optimizer = CGMAdam([logits], lr=0.05)
    handle = optimizer.add_constraint(lower=0.33, smoothing=0.95)
    for _ in range(300):
        shares = logits.softmax(0)
        counted = noise.multinomial(100, shares.detach().numpy()) / 100
        handle.observe(counted, surrogate=shares)
        pull_towards(optimizer, logits, [2.0, 0.0, -2.0])
    assert logits.softmax(0).tolist() == pytest.approx([1 / 3] * 3, abs=0.03)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_margins_do_not_throw_the_weights_out_of_a_narrow_set(seed):
    rng = np.random.default_rng(seed)
    centres, goal = torch.tensor(rng.normal(size=(5, 10))), 2 * rng.normal(size=10)
    x = point(*rng.normal(size=10))
    optimizer = CGM([x], lr=0.02)
    handle = optimizer.add_constraint(upper=centres.square().sum(1) + 1, smoothing=0.9)
    lengths = []
    for step in range(300):
        if step % 3 == 0:
            shaken = centres + 0.03 * torch.tensor(rng.normal(size=(5, 10)))
            handle.observe((x - shaken).square().sum(1), mask=rng.random(5) < 0.7)
        pull_towards(optimizer, x, goal)
        lengths.append(x.detach().norm())
    assert max(lengths) < np.linalg.norm(goal)


def test_a_constraint_that_is_never_observed_is_reported_once():
    x = point(0.0)
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(name="forgotten")
    (message,) = caught(lambda: [pull_towards(optimizer, x, [1.0]) for _ in range(5)])
    assert "'forgotten' has never been observed" in message


@pytest.mark.parametrize(
    ("mask", "expected"), [(True, "stayed violated"), ([True, False], "masked in every")]
)
@pytest.mark.long
def test_an_unmet_constraint_is_reported_once_with_advice(mask, expected):
    x = point(0.0, 0.0)
    optimizer = CGMAdam([x], lr=0.01)
    handle = optimizer.add_constraint(name="rate")

    def run():
        for _ in range(650):
            handle.observe(torch.full((2,), 1.0 if mask is True else -1.0), x, mask=mask)
            pull_towards(optimizer, x, [0.0, 0.0])

    (message,) = caught(run)
    assert "'rate'" in message and expected in message


def test_misuse_of_observe_names_the_fix():
    x = point(1.0, 1.0)
    optimizer = CGM([x], lr=0.1)
    handle = optimizer.add_constraint(name="late", smoothing=0.5)
    values = x.exp()
    values.sum().backward()
    with pytest.raises(ConstraintError, match="'late'.*before backward"):
        handle.observe(values)
    with pytest.raises(ConstraintError, match="surrogate"):
        handle.observe((x > 0).double())
    with pytest.raises(ValueError, match="surrogate of shape"):
        handle.observe(torch.zeros(3), x)
    handle.observe(x)
    with pytest.raises(ConstraintError, match="changed shape"):
        handle.observe(x[:1])
    with pytest.raises(ConstraintError, match="takes no observations"):
        optimizer.add_constraint(lambda: x).observe(x)


def test_an_estimate_does_not_lag_behind_a_row_that_curves_upward():
    """Like a divergence from the starting model, the row starts at zero with no gradient."""
    torch.manual_seed(0)
    x = torch.zeros(50, requires_grad=True)
    optimizer, peak = CGMAdam([x], lr=0.015), 0.0
    limit = optimizer.add_constraint(upper=1.0, smoothing=0.95)
    for _ in range(40):
        optimizer.zero_grad()
        limit.observe(x.square().sum() * (1 + 0.02 * torch.randn(())))
        (x - 1).square().sum().backward()
        optimizer.step()
        peak = max(peak, x.square().sum().item())
    assert 0.9 < peak < 1.15
