"""`Box` and `Simplex`, alone and together with general rows, against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import (
    add_linear,
    array,
    assert_close,
    both_dtypes,
    bounds_around,
    descend,
    nearest,
    parameter,
    projecting,
    seeded,
    solve_exactly,
    step_along,
    within,
)
from torch_cgm import CGM, Box, CGMAdam, CGMWarning, ConstraintError, Simplex

TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-6}
SHAPES = [(2, 3), (2, 3, 2), (3,)]
FIRST, SECOND, THIRD = (
    part.reshape(shape) for part, shape in zip(np.split(np.arange(21), [6, 18]), SHAPES)
)
FLOORS, CAPS = np.array([-np.inf, 0.1, -0.2]), np.array([0.3, 0.1, np.inf])


def simplices(x, places, axis, total=1.0):
    """cvxpy constraints for one simplex along `axis` of the entries of x at `places`."""
    slices = np.moveaxis(places, axis, -1).reshape(-1, places.shape[axis])
    return [x[places.ravel()] >= 0, *(cp.sum(x[entries]) == total for entries in slices)]


def box(x, places, lower, upper):
    bounds = (np.broadcast_to(bound, places.shape).ravel() for bound in (lower, upper))
    return within(x[places.ravel()], *bounds)


# Each gives the sets for the three parameters, and the same for cvxpy's flat variable.
LAYOUTS = {
    "box": (lambda p: [Box(p, -0.3, 0.4)], lambda x: [x >= -0.3, x <= 0.4]),
    "box of tensors": (
        lambda p: [Box([p[2], p[0]], torch.tensor(FLOORS), torch.tensor(CAPS))],
        lambda x: box(x, FIRST, FLOORS, CAPS) + box(x, THIRD, FLOORS, CAPS),
    ),
    "whole simplex": (lambda p: [Simplex(p[1])], lambda x: simplices(x, SECOND.ravel(), 0)),
    "simplex over tensors": (
        lambda p: [Simplex([p[2], p[0]], total=2.5)],
        lambda x: simplices(x, np.append(FIRST, THIRD), 0, 2.5),
    ),
    "slices": (
        lambda p: [Simplex(p[:2], dim=1)],
        lambda x: simplices(x, FIRST, 1) + simplices(x, SECOND, 1),
    ),
    "mixed": (
        lambda p: [Simplex(p[0], dim=0), Simplex(p[1], dim=-1), Box(p[2], lower=0.0)],
        lambda x: simplices(x, FIRST, 0) + simplices(x, SECOND, -1) + [x[THIRD] >= 0],
    ),
}


@pytest.mark.parametrize("joint", [False, True], ids=["alone", "with rows"])
@pytest.mark.parametrize("layout", LAYOUTS)
@seeded(8)
@given(
    seed=st.integers(0, 2**32 - 1),
    dtype=st.sampled_from(list(TOLERANCE)),
    rule=st.sampled_from([CGM, CGMAdam]),
    kinds=st.lists(st.sampled_from(["upper", "lower", "both", "equal"]), min_size=1, max_size=4),
)
def test_a_step_is_the_projection_in_its_metric(layout, joint, seed, dtype, rule, kinds):
    rng, (sets_on, constraints_on) = np.random.default_rng(seed), LAYOUTS[layout]
    start, field = rng.normal(size=21), rng.choice([-1, 1], 21) * 10 ** rng.uniform(-1, 1, 21)
    lrs = 10 ** rng.uniform(-2, 0, size=3)
    params = [parameter(start[places], dtype) for places in (FIRST, SECOND, THIRD)]
    optimizer = rule([{"params": [p], "lr": lr} for p, lr in zip(params, lrs)], **projecting(lrs))
    for spec in sets_on(params):
        optimizer.add_constraint(spec)
    rows = rng.normal(size=(len(kinds), 21))
    lower, upper = -np.inf, np.inf
    if joint:
        inside = nearest(0.02 * rng.normal(size=21), 1.0, constraints_on)
        lower, upper = bounds_around(rng, rows @ inside, kinds)
        add_linear(optimizer, params, rows, lower, upper)
    step_along(optimizer, params, field)

    # Adam's first step divides by the field's size.
    metric = np.repeat(lrs, [6, 12, 3]) / (np.abs(field) + 1e-8 if rule is CGMAdam else 1.0)
    expected = nearest(
        start - metric * field, metric, lambda x: constraints_on(x) + within(rows @ x, lower, upper)
    )
    assert_close(array(*params), expected, TOLERANCE[dtype])


@both_dtypes
@pytest.mark.parametrize("rule", [CGM, CGMAdam])
@pytest.mark.parametrize("joint", [False, True], ids=["alone", "with rows"])
def test_iterates_that_start_inside_stay_inside(joint, rule, dtype):
    rng = np.random.default_rng(0)
    weights, policy = parameter(np.full(6, 0.2), dtype), parameter(np.full((3, 4), 0.25), dtype)
    optimizer = rule([weights, policy], lr=0.3)
    optimizer.add_constraint(Box(weights, 0.1, 0.7))
    optimizer.add_constraint(Simplex(policy, dim=1))
    if joint:
        optimizer.add_constraint(lambda: weights.square().sum() + policy[:, 0].sum(), upper=0.9)
    reached_box = reached_simplex = False
    for _ in range(60):
        step_along(optimizer, [weights, policy], rng.normal(size=18) * 10 ** rng.uniform(-2, 2))
        assert ((weights >= 0.1) & (weights <= 0.7)).all() and (policy >= 0).all()
        assert_close(policy.sum(1), np.ones(3), 1e3 * torch.finfo(dtype).eps)
        reached_box |= (weights == 0.1).any()
        reached_simplex |= (policy == 0).any()
    assert reached_box and reached_simplex


def test_iterates_that_start_outside_come_in_by_the_share_alpha_lr():
    x, p = parameter([3.0, -2.0, 0.5]), parameter([-1.0, 4.0])
    optimizer = CGM([x, p], lr=0.1, alpha=2.5)
    optimizer.add_constraint(Box(x, 0.0, 1.0))
    optimizer.add_constraint(Simplex(p))
    for _ in range(3):
        step_along(optimizer, [x, p], np.zeros(5))
    left = 0.75**3
    assert_close(array(x, p), [1 + 2 * left, -2 * left, 0.5, -left, 1 + 3 * left], 1e-12)


@both_dtypes
def test_multipliers_of_a_box(dtype):
    x = parameter(np.zeros((1, 3)), dtype)
    optimizer = CGM([x], lr=0.5)
    handle = optimizer.add_constraint(Box(x, -1.0, 1.0), name="box")
    descend(optimizer, lambda: (x - torch.tensor([3.0, 0.5, -1.5])).square().sum() / 2, 40)
    assert_close(handle.value, [1.0, 0.5, -1.0], 1e-6)
    assert_close(handle.multiplier, [2.0, 0.0, -0.5], 1e-6)
    assert handle.multiplier.shape == handle.violation.shape == x.shape
    assert optimizer.metrics()["kkt_residual"] < 1e-5


@both_dtypes
def test_multipliers_of_a_simplex_and_a_row(dtype):
    """The cheapest entry is capped at 0.3, so the next cheapest takes the rest."""
    x, costs = parameter(np.full(4, 0.25), dtype), torch.tensor([1.0, 2.0, 4.0, 7.0])
    optimizer = CGM([x], lr=0.1, alpha=5.0)
    simplex = optimizer.add_constraint(Simplex(x))
    cap = optimizer.add_constraint(lambda: x[0], upper=0.3)
    descend(optimizer, lambda: (costs * x).sum(), 40)
    assert_close(x, [0.3, 0.7, 0.0, 0.0], 1e-5)
    assert_close(cap.multiplier, 1.0, 1e-5)
    assert_close(simplex.sum_multiplier, -2.0, 1e-5)
    assert_close(simplex.multiplier, [0.0, 0.0, -2.0, -5.0], 1e-5)
    assert optimizer.metrics()["kkt_residual"] < 1e-4


@both_dtypes
@pytest.mark.parametrize(
    ("make_set", "expected"),
    [(lambda x: Box(x, 0.0, 0.5), [0.5, 0.5, 0.15]), (Simplex, [0.65, 0.35, 0.0])],
    ids=["box", "simplex"],
)
def test_a_row_that_contradicts_a_set_gives_way(make_set, expected, dtype):
    x = parameter([0.5, 0.25, 0.25], dtype)
    optimizer = CGM([x], lr=0.1, **projecting(0.1))
    optimizer.add_constraint(make_set(x), name="set")
    optimizer.add_constraint(lambda: x[0] + x[1], lower=3.0, name="greedy")
    with pytest.warns(CGMWarning, match="'greedy'.*'set'"):
        step_along(optimizer, [x], [0.0, 0.5, 1.0])
    assert_close(x, expected, 1e-5)


@pytest.mark.parametrize("kind", ["box", "simplex"])
def test_rows_that_contradict_each_other_inside_a_set_give_the_least_violating_step(kind):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        rows, goal, field = rng.normal(size=(4, 3)), rng.normal(size=4), rng.normal(size=3)
        x, z = parameter(np.full(3, 1 / 3)), cp.Variable(3)
        optimizer = CGM([x], lr=0.1, **projecting(0.1))
        optimizer.add_constraint(Box(x, 0.0, 1.0) if kind == "box" else Simplex(x))
        add_linear(optimizer, [x], rows, goal, goal)
        with pytest.warns(CGMWarning):
            step_along(optimizer, [x], field)
        distances = (rows @ z - goal) / np.linalg.norm(rows, axis=1)
        inside = [z >= 0, z <= 1 if kind == "box" else cp.sum(z) == 1]
        solve_exactly(cp.sum_squares(distances), inside)
        assert_close(x, z.value, 1e-4)


@pytest.mark.parametrize(("offset", "spread"), [(1e3, 1.0), (1e6, 1.0), (0.0, 1e4), (0.0, 1e8)])
def test_a_huge_field_does_not_round_a_simplex_away(offset, spread):
    rng, x = np.random.default_rng(0), parameter(np.full(1000, 1e-3), torch.float32)
    optimizer = CGM([x], lr=1.0)
    optimizer.add_constraint(Simplex(x))
    for _ in range(5):
        step_along(optimizer, [x], offset + spread * rng.normal(size=1000))
        assert x.min() >= 0 and array(x).sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("kind", ["duplicate", "zero", "the sum itself"])
def test_degenerate_rows_beside_a_simplex(kind):
    rng = np.random.default_rng(0)
    row, field = rng.normal(size=(2, 5))
    extra = {"duplicate": 1e6 * row, "zero": 0 * row, "the sum itself": np.ones(5)}[kind]
    x, rows = parameter(np.full(5, 0.2)), np.vstack([row, extra])
    optimizer = CGM([x], lr=0.5, **projecting(0.5))
    optimizer.add_constraint(Simplex(x))
    add_linear(optimizer, [x], rows, rows.mean(1), rows.mean(1))
    step_along(optimizer, [x], field)
    expected = nearest(
        0.2 - 0.5 * field, 1.0, lambda z: [z >= 0, cp.sum(z) == 1, row @ z == row.mean()]
    )
    assert_close(x, expected, 1e-7)


def test_a_frozen_parameter_keeps_its_share_of_a_simplex():
    moving, frozen = parameter([0.3, 0.3]), parameter([0.4]).requires_grad_(False)
    optimizer = CGM([moving, frozen], lr=1.0)
    optimizer.add_constraint(Simplex([moving, frozen]))
    step_along(optimizer, [moving], [-5.0, 0.0])
    assert_close(array(moving, frozen), [0.6, 0.0, 0.4], 1e-12)


def test_the_bounds_of_a_box_can_move():
    x = parameter([0.0])
    optimizer = CGM([x], lr=1.0)
    handle = optimizer.add_constraint(Box(x, upper=1.0))
    step_along(optimizer, [x], [-10.0])
    assert x.item() == 1.0
    handle.upper = 2.0
    step_along(optimizer, [x], [-10.0])
    assert x.item() == 2.0


@pytest.mark.parametrize("second", [lambda x: Box(x, upper=2.0), Simplex], ids=["box", "simplex"])
def test_overlapping_sets_are_refused(second):
    x, y = parameter([0.5, 0.5]), parameter([1.0])
    optimizer = CGM([x, y], lr=0.1)
    first = optimizer.add_constraint(Box([y, x], lower=0.0), name="first")
    with pytest.raises(ValueError, match="'first' and 'second' overlap"):
        optimizer.add_constraint(second(x), name="second")
    assert list(optimizer.constraints) == ["first"]
    first.remove()
    optimizer.add_constraint(second(x), name="second")
    assert list(optimizer.constraints) == ["second"]


def test_a_million_bounded_weights_with_four_rows():
    generator, size = torch.Generator().manual_seed(0), 1_000_000
    x = torch.nn.Parameter(torch.zeros(size))
    rows, field = torch.randn(4, size, generator=generator), torch.randn(size, generator=generator)
    goal = torch.tensor([0.02, -0.01, 0.03, 0.0])
    optimizer = CGM([x], lr=0.2, max_jacobian_bytes=rows.nbytes, **projecting(0.2))
    optimizer.add_constraint(Box(x, -0.1, 0.1))
    handle = optimizer.add_constraint(lambda: rows @ x / size, equals=goal)
    step_along(optimizer, [x], field.numpy())
    # These two are the KKT conditions, so they prove the step optimal.
    assert_close(rows.double() @ x.double() / size, goal, 1e-7)
    assert_close(x, (-0.2 * (field + handle.multiplier @ rows / size)).clamp(-0.1, 0.1), 1e-6)
    assert 0.3 < (x.abs() == 0.1).float().mean() < 0.9


def test_a_large_policy_table_with_one_row():
    generator = torch.Generator().manual_seed(0)
    policy = torch.nn.Parameter(torch.full((10_000, 100), 0.01))
    cost, field = torch.rand(2, *policy.shape, generator=generator)
    optimizer = CGM([policy], lr=0.2, max_jacobian_bytes=cost.nbytes, **projecting(0.2))
    simplex = optimizer.add_constraint(Simplex(policy, dim=1))
    cap = optimizer.add_constraint(lambda: (cost * policy).sum(1).mean(), upper=0.3)
    step_along(optimizer, [policy], field.flatten().numpy())
    assert_close((cost * policy).sum(1).mean(), 0.3, 1e-6)
    assert_close(policy.sum(1), np.ones(10_000), 1e-5)
    force = cap.multiplier * cost / 10_000 + simplex.sum_multiplier[:, None]
    assert_close(policy, (0.01 - 0.2 * (field + force)).clamp(min=0), 1e-6)
    assert cap.multiplier > 0 and (policy == 0).float().mean() > 0.3


def test_a_set_refuses_parameters_that_a_trainer_has_flattened():
    boxed, free = parameter([0.0, 0.0]), parameter([0.0])
    optimizer = CGM([boxed, free], lr=0.1)
    optimizer.add_constraint(Box(boxed, -0.1, 0.1))
    optimizer.param_groups[0]["params"] = [flat := parameter([0.0, 0.0, 5.0])]
    with pytest.raises(ConstraintError, match="'box_0'.*ZeRO"):
        step_along(optimizer, [flat], [1.0, 1.0, 1.0])
    assert flat.tolist() == [0, 0, 5]
