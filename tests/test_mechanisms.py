"""Each tuned constant earns its place: a check that passes on defaults fails with it off."""

import math
from functools import partial

import numpy as np
import pytest
import test_adam
import test_base_rules
import test_confidence
import test_curved
import test_free_rows
import test_indexed_rows
import test_sampled
import torch
from support import descend, parameter, step_along

from benchmarks import curved
from torch_cgm import CGM, CGMAdam, CGMError, CGMWarning
from torch_cgm._core import constants


def ends_right(kind, optimizer, seed=0, **settings):
    assert curved.run(kind, seed, curved.OPTIMIZERS[optimizer], 400, **settings).is_right


@pytest.mark.parametrize(("reuse", "power"), [(5, 1), (1, 3)], ids=["shared", "skewed"])
def test_an_estimate_averages_its_noise(reuse, power):
    torch.manual_seed(0)
    optimizer = CGM([x := parameter([0.0] * 200)], lr=0.0)
    handle = optimizer.add_constraint(upper=1e6, smoothing=0.95)
    noise = torch.randn(60 // reuse, 200).abs().pow(power).repeat_interleave(reuse, 0).double()
    for sample in noise:
        handle.observe(x + sample)
        step_along(optimizer, [x], np.ones(200))
    weights = 0.95 ** torch.arange(len(noise)).flip(0).double()
    plain = weights @ noise / weights.sum()
    assert (handle.value - plain).abs().mean() < 0.02 * reuse * plain.std()


def test_a_kinked_row_is_held_at_a_constant_lr():
    ending = curved.run("lasso", 0, curved.OPTIMIZERS["CGMAdam"], 400, decay=False)
    assert ending.violation < 0.01


def test_a_kinked_row_is_held_under_a_noisy_field():
    ending = curved.run("lasso", 0, curved.OPTIMIZERS["CGM"], 400, decay=False, noise=0.1)
    assert ending.violation < 0.05


def test_a_squared_error_near_zero_settles_at_a_constant_lr():
    ends_right("small_squared_error", "CGM", decay=False)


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


def test_the_margin_fades():
    rng, x, path = np.random.default_rng(0), parameter(0.0), []
    optimizer = CGM([x], lr=0.05)
    handle = optimizer.add_constraint(upper=1.0, smoothing=0.5)
    for _ in range(400):
        handle.observe(x + 0.1 * rng.normal())
        step_along(optimizer, [x], [-1.0])
        path.append(x.item())
    assert np.mean(path[200:]) == pytest.approx(1, abs=0.04)


chosen_cost = test_free_rows.test_the_cost_that_auto_chooses
wide_margin = test_free_rows.test_a_wide_margin_that_starts_from_no_field_and_a_soft_bias
SWITCHES = [
    ("KAPPA", 0.0, partial(ends_right, "least_margin", "CGM")),
    ("EXACT_KAPPA_POWER", 1.0, test_a_bound_that_moves_late_in_a_decay_is_still_followed),
    ("FOLLOW_RATE", 0.0, partial(ends_right, "spectral_norm", "CGMAdam")),
    ("RELEASE_AFTER", math.inf, test_a_row_that_has_let_go_stops_costing_a_backward_pass),
    ("FORCE_LIMIT", math.inf, test_a_bound_out_of_reach_does_not_spoil_the_second_moment),
    ("FIELD_MEMORY", 0.0, test_a_field_that_comes_and_goes_keeps_its_multiplier_held),
    (
        "CORRECTION_LIMIT",
        math.inf,
        test_a_coordinate_with_a_tiny_moment_is_not_thrown,
    ),
    (
        "MULTIPLIER_LIMIT",
        math.inf,
        test_curved.test_a_boundary_condition_as_eighty_nearly_dependent_equalities,
    ),
    (
        "REACH",
        1e6,
        partial(
            test_curved.test_a_rarely_observed_row_does_not_run_away_along_its_old_gradient, CGM
        ),
    ),
    (
        "TRUST_GROWTH",
        1.0,
        test_adam.test_a_far_boundary_is_reached_quickly_where_the_constraint_is_straight,
    ),
    (
        "TRUST_SHRINKAGE",
        1.0,
        partial(
            test_adam.test_a_hopeless_flat_constraint_cannot_blow_up_the_weights, CGM, torch.atan
        ),
    ),
    (
        "LEAST_REACH",
        0.3,
        partial(
            test_curved.test_a_far_bound_is_reached_before_the_objective_collapses_the_model,
            partial(CGM, lr=3e-3, momentum=0.9),
        ),
    ),
    ("MODEL_ERROR_RATE", 0.0, test_a_kinked_row_is_held_at_a_constant_lr),
    ("OFFSET_LIMIT", 1e6, test_a_squared_error_near_zero_settles_at_a_constant_lr),
    ("SLOWEST_PACE", 1e-12, test_a_restart_from_a_tiny_lr_does_not_magnify_rounding_error),
    ("STEPS_AHEAD", 0.0, test_base_rules.test_the_auto_rule_sees_a_bound_coming),
    ("PEAK_MEMORY", 0.0, test_a_row_is_seen_coming_though_its_last_step_was_short),
    (
        "FIRST_SCATTER",
        0.0,
        test_sampled.test_observations_are_averaged_by_weight_even_if_one_is_satisfied,
    ),
    ("MODEL_ERROR_SPAN", math.inf, test_a_biased_surrogate_does_not_hold_a_sampled_row_outside),
    ("MARGIN_SPAN", math.inf, test_the_margin_fades),
    ("STANDARD_ERRORS", 0.0, test_sampled.test_the_margin_allows_for_steps_that_share_their_noise),
    ("GRADIENT_MEMORY", 0.0, test_a_smoothed_row_is_not_thrown_by_one_batchs_gradient),
    ("JUMP_FADING", 1e6, partial(test_an_estimate_averages_its_noise, 5, 1)),
    ("LASTING_GAP", 0.0, partial(test_an_estimate_averages_its_noise, 1, 3)),
    ("CORRECTION_SPAN", 0.5, test_confidence.check_the_share_is_what_was_asked),
    ("ERROR_MEMORY", 1e3, test_confidence.check_the_share_is_what_was_asked),
    ("ALWAYS_DENSE", 0, partial(chosen_cost, 4, 2**20, 0, 4)),
    ("DENSE_ENTRIES", 0, partial(chosen_cost, 8, 2**12, 0, 8)),
    ("MOST_DENSE_ROWS", math.inf, partial(chosen_cost, 200, 2**8, 0, 3)),
    ("STORED_ENTRIES", 0, partial(chosen_cost, 8, 2**19, 0.9, 1.25)),
    ("AUTO_REFRESH", 1, partial(chosen_cost, 8, 2**19, 0.9, 1.25)),
    (
        "ROUTE_HEADROOM",
        1.0,
        partial(test_free_rows.test_rows_that_come_and_go_do_not_make_the_route_flap, 100, 60),
    ),
    (
        "ROUTE_PATIENCE",
        0,
        partial(test_free_rows.test_rows_that_come_and_go_do_not_make_the_route_flap, 20, 15),
    ),
    ("DUAL_OVERSHOOT", 0.0, wide_margin),
    (
        "LEAST_ROOT",
        0.0,
        wide_margin,
    ),
    ("SCALE_MEMORY", 0.0, test_free_rows.test_separate_rows_whose_scales_span_four_decades),
    ("NEAR_STEPS", 0.0, test_a_noisy_field_does_not_use_up_the_trust_in_rows),
    ("FREE_FOLLOW", 1.0, wide_margin),
    ("VISIT_BOOST", 1.0, partial(test_indexed_rows.test_more_binding_rows_than_can_be_stored, 0)),
    ("VISIT_FOLLOW", 1.0, partial(test_indexed_rows.test_more_binding_rows_than_can_be_stored, 0)),
]


@pytest.mark.parametrize(("name", "off", "check"), SWITCHES, ids=[row[0] for row in SWITCHES])
@pytest.mark.filterwarnings("ignore::torch_cgm.CGMWarning")
def test_a_check_fails_without_it(name, off, check, monkeypatch):
    if isinstance(check, partial) and check.func is ends_right:
        check()
    monkeypatch.setattr(constants, name, off)
    with pytest.raises((AssertionError, CGMError, CGMWarning)):
        check()


def test_every_constant_has_a_switch():
    assert {name for name in vars(constants) if name.isupper()} == {row[0] for row in SWITCHES}
