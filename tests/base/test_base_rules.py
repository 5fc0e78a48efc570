"""The optimizers beside torch's own, their multipliers, active rows, handles and metrics."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

from support import array, assert_close, both_dtypes, descend, parameter, step_along
from torch_cgm import CGM, Box, CGMAdam

TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-12}
PAIRS = {
    "sgd": (CGM, torch.optim.SGD, {}),
    "momentum": (CGM, torch.optim.SGD, {"momentum": 0.9, "dampening": 0.3, "weight_decay": 0.1}),
    "nesterov": (CGM, torch.optim.SGD, {"momentum": 0.8, "nesterov": True, "weight_decay": 0.1}),
    "adam": (CGMAdam, torch.optim.AdamW, {"weight_decay": 0}),
    "adamw": (CGMAdam, torch.optim.AdamW, {"betas": (0.5, 0.9), "eps": 1e-3, "weight_decay": 0.1}),
}


@both_dtypes
@pytest.mark.parametrize("slack", [None, "inactive row", "differentiated row", "box"])
@pytest.mark.parametrize("pair", PAIRS)
def test_equal_to_torch_while_no_constraint_binds(pair, slack, dtype):
    ours, theirs, options = PAIRS[pair]
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).to(dtype)
    twin, batches = copy.deepcopy(model), torch.randn(10, 8, 3, dtype=dtype)

    def groups(net):
        last = {"params": net[2].parameters(), "lr": 0.01, "maximize": True}
        return [{"params": net[0].parameters()}, last]

    rule = "all" if slack == "differentiated row" else "auto"
    optimizer = ours(groups(model), lr=0.05, active_set=rule, **options)
    if slack == "box":
        optimizer.add_constraint(Box(model.parameters(), -100.0, 100.0))
    elif slack:
        optimizer.add_constraint(lambda: model(batches[0]).mean(0), lower=-1e3, upper=1e3)
    for net, stepper in (model, optimizer), (twin, theirs(groups(twin), lr=0.05, **options)):
        scheduler = torch.optim.lr_scheduler.ExponentialLR(stepper, 0.9)
        for number, batch in enumerate(batches):
            stepper.zero_grad()
            net(batch).square().mean().backward()
            if number % 3 == 1:
                net[0].bias.grad = None
            stepper.step()
            scheduler.step()
    assert_close(array(*model.parameters()), array(*twin.parameters()), TOLERANCE[dtype])


@both_dtypes
@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (CGM, {}),
        (CGM, {"momentum": 0.6}),
        (CGM, {"momentum": 0.6, "dampening": 0.3}),
        (CGM, {"momentum": 0.5, "nesterov": True}),
        (CGMAdam, {"betas": (0.5, 0.999), "alpha": 2.0}),
    ],
)
@pytest.mark.long
def test_resting_point_and_multipliers_with_unequal_lr(rule, options, dtype):
    """The nearest point to (3, 2, 0) with x + y ≤ 2 and z − x ≥ 0 is (1, 1, 1)."""
    x, y, z = (parameter(0.0, dtype) for _ in range(3))
    groups = [{"params": [x, z]}, {"params": [y], "lr": 0.1, "maximize": True}]
    optimizer = rule(groups, lr=0.25, **options)
    total = optimizer.add_constraint(lambda: x + y, upper=2.0)
    order = optimizer.add_constraint(lambda: z - x, lower=0.0)
    # y ascends, so its term enters with the other sign.
    descend(optimizer, lambda: ((x - 3) ** 2 - (y - 2) ** 2 + z**2) / 2, 80)
    assert_close(array(x, y, z), [1.0, 1.0, 1.0], 1e-3)
    assert_close(array(total.multiplier, order.multiplier), [1.0, -1.0], 1e-3)


def test_weight_decay_is_part_of_the_objective_that_multipliers_price():
    x = parameter(0.0)
    optimizer = CGM([x], lr=0.2, weight_decay=0.5, alpha=4.0)
    cap = optimizer.add_constraint(lambda: 2 * x, upper=2.0)
    descend(optimizer, lambda: -3 * x, 30)
    assert_close(array(x, cap.multiplier), [1.0, (3 - 0.5) / 2], 1e-9)


@pytest.mark.parametrize("rule", [CGM, CGMAdam])
def test_a_constraint_moves_a_parameter_that_the_loss_does_not_touch(rule):
    x, helper, bystander = parameter(1.0), parameter(0.0), parameter(5.0)
    optimizer = rule([x, helper, bystander], lr=0.1, alpha=5.0)
    optimizer.add_constraint(lambda: helper - 0.2, lower=0.0)
    descend(optimizer, lambda: x**2, 30)
    # Nothing holds it against the bound, so momentum may carry it a little way in.
    assert 0.2 - 1e-6 < helper.item() < (0.2 + 1e-6 if rule is CGM else 0.3)
    assert helper.grad is None and bystander.item() == 5.0


@pytest.mark.parametrize("rule", [CGM, CGMAdam])
def test_nothing_moves_at_zero_lr_and_gradients_are_left_alone(rule):
    x, y = parameter([3.0, 1.0]), parameter([2.0])
    optimizer = rule([x, y], lr=0.1)
    optimizer.add_constraint(lambda: x.sum(), upper=0.0)
    optimizer.add_constraint(Box(y, upper=0.0))
    step_along(optimizer, [x, y], [1.0, 2.0, 3.0])
    assert array(x.grad, y.grad).tolist() == [1.0, 2.0, 3.0]
    optimizer.param_groups[0]["lr"], before = 0.0, array(x, y)
    step_along(optimizer, [x, y], [1.0, 2.0, 3.0])
    np.testing.assert_array_equal(array(x, y), before)


class Spy(torch.autograd.Function):
    """The identity. It notes which rows a backward pass asks for."""

    @staticmethod
    def forward(ctx, values, asked):
        ctx.asked = asked
        return values.clone()

    @staticmethod
    def backward(ctx, cotangent):
        ctx.asked.update(np.flatnonzero(cotangent.tolist()).tolist())
        return cotangent, None


@pytest.mark.parametrize(
    ("rule", "expected"), [("violated", {1, 3}), ("auto", {1, 3}), ("all", {0, 1, 2, 3})]
)
def test_only_active_rows_are_differentiated(rule, expected):
    x, asked, asked_of_slack = parameter([-50.0, 2.0, -9.0, 1.5, 0.0]), set(), set()
    optimizer = CGM([x], lr=0.1, active_set=rule)
    optimizer.add_constraint(lambda: Spy.apply(x, asked), upper=[1, 1, 1, 1, math.inf])
    optimizer.add_constraint(lambda: Spy.apply(x[:1], asked_of_slack), upper=1.0)
    for _ in range(3):
        step_along(optimizer, [x], np.full(5, -0.1))
    assert asked == expected
    assert bool(asked_of_slack) == (rule == "all")
    assert optimizer.metrics()["active_rows"] == len(expected) + len(asked_of_slack)


def path_towards_a_wall(rule):
    """A steady push of 0.3 a step against x ≤ 1."""
    x, path = parameter(0.0), []
    optimizer = CGM([x], lr=0.1, alpha=5.0, active_set=rule)
    optimizer.add_constraint(lambda: x, upper=1.0)
    for _ in range(30):
        step_along(optimizer, [x], [-3.0])
        path.append(x.item())
    return np.array(path)


def test_the_violated_rule_crosses_a_bound_and_returns():
    assert_close(path_towards_a_wall("violated")[:6], [0.3, 0.6, 0.9, 1.2, 1.1, 1.05], 1e-12)


def test_the_all_rule_uses_a_share_of_the_slack():
    assert_close(path_towards_a_wall("all")[:4], [0.3, 0.6, 0.8, 0.9], 1e-12)


def test_the_auto_rule_sees_a_bound_coming():
    path = path_towards_a_wall("auto")
    assert 1 - 1e-6 < path[-1] <= path.max() <= 1


def test_the_auto_rule_keeps_a_row_that_the_violated_rule_drops():
    """Outside the unit disc, a step along the tangent satisfies the row strictly."""
    worst = {}
    for rule in ("violated", "auto"):
        x, errors = parameter([1.0, 0.5]), []
        optimizer = CGM([x], lr=0.1, alpha=10.0, active_set=rule)
        optimizer.add_constraint(lambda x=x: x @ x, lower=1.0)
        for _ in range(100):
            step_along(optimizer, [x], 2 * (array(x) - [0.0, 0.7]))
            errors.append(abs(x.norm().item() - 1))
        worst[rule] = max(errors[50:])
    assert worst["auto"] < 1e-3 < 1e-2 < worst["violated"]


def test_a_row_lets_go_when_the_field_turns():
    x = parameter(1.0)
    optimizer = CGM([x], lr=0.1)
    wall = optimizer.add_constraint(lambda: x, upper=1.0)
    step_along(optimizer, [x], [-3.0])
    assert_close(array(x, wall.multiplier), [1.0, 3.0], 1e-12)
    step_along(optimizer, [x], [2.0])
    assert_close(array(x, wall.multiplier), [0.8, 0.0], 1e-12)


@both_dtypes
def test_a_handle_reports_each_row_as_of_the_last_step(dtype):
    x = parameter([[2.0, 0.5], [-3.0, 7.0]], dtype)
    optimizer = CGM([x], lr=0.1, alpha=2.0, active_set="violated")
    upper = torch.tensor([1.0, math.inf])
    handle = optimizer.add_constraint(lambda: x, lower=-1.0, upper=upper, name="entries")
    assert (handle.value, handle.violation, handle.multiplier) == (None, None, None)
    step_along(optimizer, [x], [-1.0, 1.0, 1.0, 1.0])
    readings = torch.stack([handle.value, handle.violation, handle.multiplier])
    expected = [[[2, 0.5], [-3, 7]], [[1, 0], [2, 0]], [[3, 0], [-5, 0]]]
    torch.testing.assert_close(readings, torch.tensor(expected, dtype=dtype))
    assert not readings.requires_grad and optimizer.constraints["entries"] is handle


def test_bounds_can_be_reassigned_and_a_constraint_removed():
    x = parameter(0.0)
    optimizer = CGM([x], lr=0.1, alpha=10.0, active_set="all", restore_limit=math.inf)
    handle = optimizer.add_constraint(lambda: x)

    def pushed():
        step_along(optimizer, [x], [-100.0])
        return pytest.approx(x.item())

    assert pushed() == 0.0
    handle.upper = bound = torch.tensor(2.0)
    assert pushed() == 2.0
    bound.fill_(3.0)
    assert pushed() == 3.0
    handle.equals = -1.0
    assert pushed() == -1.0
    handle.remove()
    assert pushed() == 9.0 and not optimizer.constraints


def test_step_returns_the_closures_loss_and_calls_it_once():
    x, losses = parameter(2.0), []
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: x, lower=2.0)

    def closure():
        optimizer.zero_grad()
        losses.append(x**2)
        losses[-1].backward()
        return losses[-1]

    with torch.no_grad():
        assert optimizer.step(closure) is losses[0]
    assert len(losses) == 1 and x.item() == pytest.approx(2.0)


def test_metrics_are_plain_floats_that_vanish_only_at_a_solution():
    x, free = parameter([2.0, 0.0]), parameter(4.0)
    optimizer = CGM([x, free], lr=0.5, alpha=1.0)
    optimizer.add_constraint(lambda: x[0], upper=1.0, name="cap")
    optimizer.add_constraint(lambda: x, lower=-100.0, name="floor")

    def loss():
        return ((x - torch.tensor([3.0, 2.0])).square().sum() + free**2) / 2

    descend(optimizer, loss)
    first = optimizer.metrics()
    assert all(type(value) is float for value in first.values())
    # F = (−1, −2, 4) and λ = 2, so F + Jᵀλ = (1, −2, 4).
    expected = {"cap/value": 2, "cap/violation": 1, "cap/multiplier": 2, "floor/violation": 0}
    expected |= {"violation": 1, "stationarity": math.sqrt(21), "kkt_residual": math.sqrt(21)}
    assert {key: first[key] for key in expected} == pytest.approx(expected)
    descend(optimizer, loss, 40)
    assert optimizer.metrics()["kkt_residual"] < 1e-9
    assert optimizer.metrics()["cap/multiplier"] == pytest.approx(2.0)
