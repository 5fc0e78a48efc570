"""A run that ends outside has been told so, however its bound is written."""

import warnings

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler

from nearest_task import STYLES, report
from support import descend, parameter
from torch_cgm import CGM, CGMAdam, CGMWarning

DECAYS = {
    "linear": lambda optimizer, steps: lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps),
    "to a tenth": lambda optimizer, steps: lr_scheduler.CosineAnnealingLR(optimizer, steps, 1e-4),
    "in stairs": lambda optimizer, steps: lr_scheduler.StepLR(optimizer, steps // 3, 0.2),
}


@pytest.mark.parametrize("steps", [150, 430])
@pytest.mark.parametrize("decay", DECAYS)
@pytest.mark.parametrize("start", [1.1, 3.0], ids=["near", "out of reach"])
@pytest.mark.long
def test_a_decay_that_ends_before_the_bound_is_reached(start, decay, steps):
    optimizer = CGMAdam([x := parameter([start / 1.05])], lr=1e-3)
    optimizer.add_constraint(lambda: x * 1, upper=1.0)
    schedule = DECAYS[decay](optimizer, steps)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CGMWarning)
        for _ in range(steps):
            descend(optimizer, lambda: -x.sum())
            schedule.step()
    assert len(caught) == (x.item() > 1.01) == (start > 2)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("noise", [0.0, 0.005])
@pytest.mark.parametrize(("offset", "sign"), [(0.0, 1), (1.0, -1), (-0.01, 1)], ids=str)
@pytest.mark.long
def test_a_miss_rate_a_recall_and_a_difference_are_judged_alike(offset, sign, noise, style):
    """The misses cannot fall below 0.03, and must be at most 0.01."""
    rng, optimizer = np.random.default_rng(0), CGMAdam([x := parameter([0.5])], lr=0.02)
    limit = optimizer.add_constraint(**{"upper" if sign > 0 else "lower": offset + sign * 0.01})
    with pytest.warns(CGMWarning, match="stayed violated|No step can"):
        for _ in range(650):
            optimizer.zero_grad()
            value = offset + sign * (0.03 + x.square() + noise * rng.normal())
            (x.square().sum() + report(style, limit, value)).backward()
            optimizer.step()


@pytest.mark.parametrize("jacobian", ["dense", "free"])
def test_a_small_row_is_judged_beside_a_large_one(jacobian):
    optimizer = CGM([x := parameter([0.0, 100.0])], lr=0.01)
    limit = optimizer.add_constraint(upper=[0.1, 1000.0], jacobian=jacobian, smoothing="auto")
    with pytest.warns(CGMWarning, match=r"\(rows 0\)|No step can"):
        for _ in range(200):
            limit.observe(torch.tensor([0.5, 100.0]), x)
            descend(optimizer, x.sum)


@pytest.mark.parametrize("seed", range(3))
def test_groups_of_uneven_size_are_not_taken_for_a_shuffled_batch(seed):
    rng, optimizer = np.random.default_rng(seed), CGM([x := parameter([0.0])], lr=0.01)
    limit = optimizer.add_constraint(lower=-0.03, upper=0.03, smoothing="auto")
    gaps, noise = 0.028 * (torch.arange(7) % 2), np.array([0.02] * 5 + [0.2] * 2)
    # The small groups' noise is seven half-widths.
    with pytest.warns(CGMWarning, match="too noisy for its bounds") as caught:
        for _ in range(420):
            limit.observe(x + gaps + torch.as_tensor(rng.normal(0, noise)))
            descend(optimizer, lambda: x.square().sum())
    assert abs(x) < 0.02 and len(caught) == 1


def test_a_shuffled_batch_that_is_told_to_average_is_reported():
    torch.manual_seed(0)
    optimizer = CGM([x := torch.ones(3, requires_grad=True)], lr=1e-3)
    limit = optimizer.add_constraint(lower=-1.5, upper=1.5, smoothing="auto")
    with pytest.warns(CGMWarning, match="shuffled batch"):
        for inputs in torch.randn(200, 50, 3):
            limit.observe(inputs @ x)
            descend(optimizer, lambda: (x - 1).square().sum())


def test_a_band_far_narrower_than_its_noise_is_reported():
    rng, optimizer = np.random.default_rng(0), CGM([x := parameter([0.0])], lr=0.01)
    limit = optimizer.add_constraint(lower=-0.01, upper=0.01)
    with pytest.warns(CGMWarning, match="too noisy for its bounds"):
        for _ in range(200):
            limit.observe(x + rng.normal())
            descend(optimizer, x.sum)


@pytest.mark.parametrize(
    ("count", "noise", "is_told"), [(1, 3, False), (40, 1, False), (40, 5, True)]
)
def test_noise_is_reported_where_it_leaves_the_worst_of_many_rows_outside(count, noise, is_told):
    torch.manual_seed(0)
    optimizer = CGM([x := parameter(np.ones(count))], lr=0.1)
    limit = optimizer.add_constraint(lower=-1.0, upper=1.0, smoothing="auto")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CGMWarning)
        for _ in range(300):
            limit.observe(x + noise * torch.randn(count))
            descend(optimizer, lambda: -x.sum())
    assert any("too noisy" in str(each.message) for each in caught) == is_told == (x.max() > 1.5)


def test_a_bound_far_smaller_than_its_rare_costs_noise_is_reported():
    optimizer = CGM([x := parameter([0.0])], lr=0.01)
    limit = optimizer.add_constraint(upper=0.005, smoothing="auto")
    with pytest.warns(CGMWarning, match="too noisy for its bounds"):
        for step in range(200):
            limit.observe(torch.tensor([float(step % 150 == 20)]), x)
            descend(optimizer, lambda: -x.sum())


def test_a_sampled_equality_that_a_short_decay_leaves_far_off_is_reported():
    torch.manual_seed(0)
    optimizer = CGMAdam([x := parameter([5.0])], lr=0.01)
    limit = optimizer.add_constraint(lower=0.0, upper=0.0, smoothing="auto")
    with pytest.warns(CGMWarning, match="stayed violated"):
        for step in range(300):
            optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / 300)
            limit.observe(x + 0.3 * torch.randn(1))
            descend(optimizer, lambda: -x.sum())
    assert x > 2
