"""Warnings are true, and what they and docs/troubleshooting.md advise does help."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.problems.dependent import laplace
from benchmarks.tools import curved_runs as curved
from curved_tasks import acyclic_graph
from support import descend, parameter, step_along
from torch_cgm import CGM, CGMAdam, CGMError, CGMWarning, NonFiniteError, smooth_max


def warns(text, expected=True):
    """Any other CGMWarning is an error throughout the suite."""
    return pytest.warns(CGMWarning, match=text) if expected else nullcontext()


@pytest.mark.parametrize("written_as", ["bound", "difference"])
@pytest.mark.long
def test_a_squared_error_far_over_a_tiny_bound_is_reported(written_as):
    # The least mean squared error is 1e-3, from a start of 0.4.
    rng, x = np.random.default_rng(0), parameter([0.6])
    targets = torch.tensor(1e-3**0.5 * rng.choice([-1, 1], 50))
    optimizer = CGMAdam([x], lr=1e-2)
    shift = 1e-5 * (written_as == "difference")
    optimizer.add_constraint(lambda: (x - targets).square().mean() - shift, upper=1e-5 - shift)
    with warns("stayed violated"):
        descend(optimizer, x.sum, 600)


@pytest.mark.long
def test_a_network_that_creeps_towards_a_far_bound_is_reported():
    def constrain(optimizer, misfit):
        optimizer.add_constraint(lambda: misfit().square().mean(), upper=1e-7)

    with warns("stayed violated"):
        assert laplace(constrain, 800, lr=1e-3)[1] > 1e-5


def test_a_row_that_starts_with_no_gradient_and_gains_one_is_not_reported():
    x = parameter([0.0, 0.0])
    optimizer = CGM([x], lr=0.1)
    circle = optimizer.add_constraint(lambda: x @ x, equals=1.0)
    descend(optimizer, lambda: (x - 2).square().sum(), 450)
    assert circle.violation < 1e-9


@pytest.mark.long
def test_decaying_lr_settles_a_row_too_curved_for_it():
    make = curved.OPTIMIZERS["CGM"]
    constant, decayed = (curved.run("ellipsoid_surface", 1, make, 600, decay) for decay in (0, 1))
    assert constant.warned and not constant.is_right
    assert decayed.is_right and not decayed.warned


@pytest.mark.parametrize("steps", [300, 700])
@pytest.mark.long
def test_a_row_that_a_decay_does_not_cure_is_reported_before_the_run_ends(steps):
    x = parameter([1.0])
    optimizer = CGMAdam([x], lr=0.05)
    optimizer.add_constraint(lambda: x.tanh(), lower=2.0)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    with warns("stayed violated"):
        for _ in range(steps):
            descend(optimizer, lambda: x.square().sum())
            schedule.step()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*stayed violated")  # One seed ends 30% over its last bound.
def test_a_bound_with_no_multiplier_is_reported_and_a_tightening_one_does_better():
    wrong, fewer = [], []
    for seed in range(6):
        with warns("from one side only"):
            wrong.append(acyclic_graph(None, 600, seed)[1])
        cycles, count = acyclic_graph(lambda done: 10 * 1e-5 ** min(done / 0.8, 1), 600, seed)
        fewer.append(count)
        assert cycles < 1e-3
    # Runs end in local optima, and rounding alone moves one seed's equality from 8 to 14 wrong.
    assert sum(fewer) < min(sum(wrong), 48)


@pytest.mark.parametrize(
    ("cap", "start", "fine"), [(0.5, 0.1, False), (2, 0, False), (2, 0.1, True)]
)
def test_looser_bounds_and_another_start_end_a_conflict(cap, start, fine):
    x = parameter([start])
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: x**2, lower=1.0)
    optimizer.add_constraint(lambda: x, upper=cap)
    with warns("No step can satisfy", not fine):
        descend(optimizer, lambda: x.square().sum(), 100)
    assert (optimizer.metrics()["violation"] < 1e-6) == fine


@pytest.mark.parametrize("remedy", [None, "observe", "remove"])
def test_a_stale_row(remedy, monkeypatch):
    monkeypatch.setattr("torch_cgm._warnings.complaints.STALE_AFTER", 150)
    x = parameter([0.0])
    optimizer = CGM([x], lr=0.1)
    handle = optimizer.add_constraint(upper=1.0)
    with warns("last measured", remedy is None):
        for step in range(201):
            if step == 0 or (step == 100 and remedy == "observe"):
                handle.observe(x * 1)
            if step == 100 and remedy == "remove":
                handle.remove()
            step_along(optimizer, [x], [-1.0])
    assert (x.item() < 1 + 1e-9) == (remedy != "remove")


def test_a_row_that_some_batch_measures_is_enforced_and_not_reported():
    x = parameter([0.0, 0.0])
    optimizer = CGM([x], lr=0.1)
    handle = optimizer.add_constraint(upper=1.0)
    for step in range(201):
        handle.observe(x * 1, mask=[True, step % 10 == 9])
        step_along(optimizer, [x], [-1.0, -1.0])
    assert handle.value.tolist() == pytest.approx([1, 1])


def test_a_higher_lr_or_restore_limit_reaches_a_far_bound_sooner():
    def reached(**options):
        x = parameter([0.0])
        optimizer = CGMAdam([x], **{"lr": 0.01} | options)
        optimizer.add_constraint(lambda: x, lower=10.0)
        descend(optimizer, x.sum, 100)
        return x.item()

    assert reached() < 2 and min(reached(lr=0.2), reached(restore_limit=20)) > 9.9


@pytest.mark.parametrize(("rule", "overshoots"), [("auto", True), ("all", False)])
def test_differentiating_every_row_stops_a_first_jump(rule, overshoots):
    x = parameter([0.0])
    optimizer = CGM([x], lr=1.0, active_set=rule)
    optimizer.add_constraint(lambda: x, upper=1.0)
    step_along(optimizer, [x], [-5.0])
    assert (x.item() > 1) == overshoots


def test_a_constraint_on_fresh_samples_holds_on_held_out_data():
    def held_out_mean(fresh):
        torch.manual_seed(0)
        model, inputs = nn.Linear(100, 1), torch.randn(32, 100) + 0.1
        optimizer = CGMAdam(model.parameters(), lr=0.003)
        size = optimizer.add_constraint(upper=0.5, smoothing=0.95)
        for _ in range(300):
            size.observe(model(torch.randn(256, 100) if fresh else inputs).square().mean())
            descend(optimizer, lambda: -model.weight.sum())
        return model(torch.randn(5000, 100)).square().mean()

    assert held_out_mean(fresh=True) < 0.55 < 2 < held_out_mean(fresh=False)


def test_bounding_the_square_avoids_a_roots_missing_derivative():
    x = parameter([0.0, 0.0])
    optimizer = CGM([x], lr=0.1, active_set="all")
    root = optimizer.add_constraint(lambda: (x @ x).sqrt(), upper=1.0)
    with pytest.raises(NonFiniteError, match="bound the square"):
        step_along(optimizer, [x], [-1.0, 0.0])
    root.remove()
    optimizer.add_constraint(lambda: x @ x, upper=1.0)
    descend(optimizer, lambda: -x[0], 100)
    assert x.tolist() == pytest.approx([1, 0], abs=1e-6)


def test_merging_rows_fits_them_under_the_memory_limit():
    x = parameter(np.full(50, 2.0))
    optimizer = CGM([x], lr=0.1, solver="daqp", max_jacobian_bytes=4000)
    each = optimizer.add_constraint(lambda: x - 1)
    with pytest.raises(CGMError, match="smooth_max"):
        step_along(optimizer, [x], np.zeros(50))
    each.remove()
    optimizer.add_constraint(smooth_max(lambda: x - 1, sharpness=100))
    descend(optimizer, lambda: -x.sum(), 60)
    assert 0.95 < x.min() <= x.max() < 1


def answering_late(optimizer_class, delay, is_brought_up_to_date=False, **options):
    """The row's value is `delay` steps old. Gives its true value by step."""
    rng, x, path = np.random.default_rng(0), parameter(np.zeros(3)), []
    optimizer = optimizer_class([x], lr=0.01)
    handle = optimizer.add_constraint(upper=1.0, **options)
    for step in range(900):
        path.append(x.sum().item())
        then = path[max(step - delay, 0)]
        since = (path[-1] - then) * is_brought_up_to_date
        handle.observe(then + since + 0.02 * rng.normal() * bool(options), surrogate=x.sum())
        descend(optimizer, lambda: (x - 1).square().sum())
    return np.array(path)


@pytest.mark.filterwarnings("ignore:.*stayed violated:torch_cgm.CGMWarning")
@pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])
@pytest.mark.parametrize(("delay", "options"), [(40, {}), (150, {"smoothing": "auto"})])
@pytest.mark.long
def test_a_value_that_answers_late_is_reported(optimizer_class, delay, options):
    with warns("answers the steps late: "):
        assert answering_late(optimizer_class, delay, **options).min() < 0


@pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])
@pytest.mark.long
def test_adding_the_surrogates_change_mends_a_late_value(optimizer_class):
    path = answering_late(optimizer_class, 150, True, smoothing="auto")
    assert path[-300:] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("scale", [1.0, 0.1])
@pytest.mark.long
def test_a_saturated_softmax_is_named_and_scaling_its_logits_down_frees_it(scale):
    costs, worth = torch.tensor([1.0, 4, 9]), torch.tensor([0.0, 1, 1.5])
    logits = torch.tensor([[-25.0, -8, 8]]).mul(scale).repeat(5, 1).requires_grad_()
    optimizer = CGMAdam([logits], lr=0.01)
    budget = optimizer.add_constraint(lambda: (logits.softmax(1) @ costs).mean(), upper=2.5)
    with warns("saturated.*scale", scale == 1):
        descend(optimizer, lambda: -(logits.softmax(1) @ worth).mean(), 1000)
    assert (budget.violation < 0.05) == (scale < 1)


def test_rough_steps_are_counted_and_reported_once(monkeypatch):
    x = parameter([2.0, 2.0])
    optimizer = CGM([x], lr=0.1, momentum=0.5)
    optimizer.add_constraint(lambda: x * 1, upper=1.0, name="caps")
    step_along(optimizer, [x], [-1.0, -1.0])
    assert optimizer.metrics()["rough_steps"] == 0
    monkeypatch.setattr("torch_cgm._qp.dense._first_optimal", lambda *_: None)
    with warns("No solver answered.*'caps'") as caught:
        for _ in range(3):
            step_along(optimizer, [x], [-1.0, -1.0])
    resumed = CGM([x], lr=0.1)
    resumed.add_constraint(lambda: x * 1, upper=1.0, name="caps")
    resumed.load_state_dict(optimizer.state_dict())
    assert len(caught) == 1 and resumed.metrics()["rough_steps"] == 3
