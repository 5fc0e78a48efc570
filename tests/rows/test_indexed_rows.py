"""`rows=N` with `observe(values, index=ids)`."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from support import array, descend, parameter, solve_exactly, step_along, untouched
from torch_cgm import CGM, CGMAdam, CGMError, NonFiniteError


@pytest.mark.long
def test_a_band_on_every_residual_reaches_the_exact_fit():
    rng = np.random.default_rng(1)
    inputs = rng.normal(size=(300, 4))
    targets = inputs @ rng.normal(size=4) + 0.3 * rng.normal(size=300)
    fit = cp.Variable(4)
    band = 1.03 * solve_exactly(cp.norm_inf(inputs @ fit - targets), [])
    solve_exactly(cp.sum_squares(inputs @ fit - targets), [cp.abs(inputs @ fit - targets) <= band])
    w = parameter(np.zeros(4))
    optimizer = CGMAdam([w], lr=0.03)
    rows = optimizer.add_constraint(lower=-band, upper=band, rows=300)
    for step in range(400):
        optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / 400)
        ids = rng.choice(300, 30, replace=False)
        residuals = torch.tensor(inputs[ids]) @ w - torch.tensor(targets[ids])
        rows.observe(residuals, index=ids)
        descend(optimizer, residuals.square().mean)
    assert np.abs(inputs @ array(w) - targets).max() < 1.01 * band
    assert array(w) == pytest.approx(fit.value, abs=0.02)


@pytest.mark.parametrize("smoothing", [0.0, 0.5])
@pytest.mark.long
def test_more_binding_rows_than_can_be_stored(smoothing):
    torch.manual_seed(0)
    points, goal = torch.randn(400, 800) / 800**0.5, torch.randn(800)
    targets, x = torch.randn(400), torch.zeros(800, requires_grad=True)
    shift = torch.linalg.solve(points @ points.T, points @ goal - targets)
    optimizer = CGMAdam([x], lr=0.05)
    rows = optimizer.add_constraint(equals=targets, rows=400, smoothing=smoothing)
    for step in range(600):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 600)
        ids = torch.randperm(400)[:50]
        rows.observe(points[ids] @ x, index=ids)
        descend(optimizer, lambda: (x - goal).square().sum() / 2)
        if step == 300:
            multiplier = rows.multiplier
    assert optimizer.metrics()["backward_passes"] <= 3
    assert (points @ x - targets).norm() < 0.03 * targets.norm()
    assert torch.dist(x, goal - shift @ points) < 0.05 * x.norm()
    assert torch.cosine_similarity(multiplier, shift, dim=0) > 0.6
    assert 0.7 < multiplier.norm() / shift.norm() < 1.5


@pytest.mark.long
def test_rows_that_are_letting_go_do_not_make_the_route_flap():
    torch.manual_seed(0)
    inputs, w = torch.randn(1000, 4), torch.zeros(4, requires_grad=True)
    targets = inputs.sum(1) + torch.rand(1000) - 0.5
    optimizer, free = CGMAdam([w], lr=0.02), []
    fits = optimizer.add_constraint(lower=-0.6, upper=0.6, rows=1000)
    for step, ids in enumerate(torch.cat([torch.randperm(1000) for _ in range(60)]).split(100)):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / 600)
        fits.observe(inputs[ids] @ w - targets[ids], index=ids)
        descend(optimizer, lambda: w @ w)
        free.append(fits._state.choice.route == "free")
    assert free[0] and np.diff(free).sum() <= 1 and fits.violation.max() < 0.02


def exact_step(observe):
    x = parameter([0.0, 0.0])
    optimizer = CGM([x], lr=0.1, alpha=5.0, active_set="violated")
    handle = optimizer.add_constraint(upper=[9, 9, 1.0, 9, 5.0], rows=5)
    observe(handle, x)
    step_along(optimizer, [x], [0.0, 0.0])
    return x, handle


@pytest.mark.parametrize("split", [False, True])
def test_repeated_ids_are_averaged_by_weight(split):
    def observe(handle, x):
        values, ids = torch.stack([4 * x[0] + 6, x[0] + 2, 4 * x[1] + 2]), torch.tensor([2, 4, 2])
        weights = torch.tensor([1.0, 1.0, 3.0])
        for part in [slice(2), slice(2, 3)] if split else [slice(3)]:
            handle.observe(values[part], index=ids[part], weight=weights[part])

    x, handle = exact_step(observe)
    # Row 2 is x₀ + 3x₁ + 3 ≤ 1.
    assert x.tolist() == pytest.approx([-0.1, -0.3])
    np.testing.assert_allclose(array(handle.value), [np.nan, np.nan, 3, np.nan, 2])
    assert handle.violation.tolist() == [0, 0, 2, 0, 0]
    assert handle.multiplier.tolist() == pytest.approx([0, 0, 1, 0, 0])


def test_a_masked_example_is_ignored_even_when_it_is_zero_over_zero():
    def observe(handle, x):
        counts = x.new_tensor([1.0, 0.0])
        handle.observe((x + 3) * counts / counts, index=[2, 0], mask=counts > 0)

    x, handle = exact_step(observe)
    assert x.tolist() == pytest.approx([-1, 0]) and handle.value[0].isnan()


@pytest.mark.parametrize(
    ("index", "error", "message"),
    [
        ([0, 5], ValueError, "0 to 4.*holds 5"),
        ([-1, 0], ValueError, "holds -1"),
        ([0.0, 1.0], TypeError, "integers"),
        ([True, False], TypeError, "integers"),
        (["a", "b"], TypeError, "integers"),
        ([0], ValueError, "one id for each value"),
        ([[0, 1]], ValueError, "one id for each value"),
        (None, ValueError, "index=ids"),
    ],
)
def test_a_bad_index_changes_nothing(index, error, message):
    paths = []
    for attempt in (True, False):
        x = parameter([1.0, 2.0])
        optimizer = CGM([x], lr=0.1)
        handle = optimizer.add_constraint(rows=5, name="each")
        for ids in ([1, 2], [2, 3]):
            handle.observe(x * 1, index=ids)
            if attempt:
                with untouched(optimizer), pytest.raises(error, match=f"'each'.*{message}"):
                    handle.observe(x * 5, index=index)
            step_along(optimizer, [x], [0.0, 0.0])
        paths.append(x.tolist())
    assert paths[0] == paths[1]


def test_other_misuse_is_named():
    x = parameter([1.0, 2.0])
    optimizer = CGM([x], lr=0.1)
    with pytest.raises(ValueError, match="broadcast"):
        optimizer.add_constraint(upper=[1.0, 2.0], rows=5)
    plain = optimizer.add_constraint()
    with pytest.raises(CGMError, match="rows="):
        plain.observe(x * 1, index=[0, 1])
    plain.remove()
    each = optimizer.add_constraint(rows=50)
    each.observe(x * torch.tensor([1, torch.nan]), index=[7, 31])
    with untouched(optimizer), pytest.raises(NonFiniteError, match="row 31"):
        step_along(optimizer, [x], [0.0, 0.0])


class LargestResult(TorchFunctionMode):
    largest = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


def test_a_step_touches_its_batch_and_not_three_million_rows():
    torch.manual_seed(0)
    x = torch.zeros(20, requires_grad=True)
    optimizer = CGMAdam([x], lr=0.01)
    handle = optimizer.add_constraint(upper=-1.0, rows=3_000_000)

    def step():
        handle.observe(torch.rand(64, 20) @ x, index=torch.randint(3_000_000, (64,)))
        descend(optimizer, lambda: x.square().sum())

    step()
    with LargestResult() as results:
        for _ in range(5):
            step()
    assert results.largest < 5000 and x.max() < 0
    assert handle.value.shape == (3_000_000,) and 370 < handle.value.isfinite().sum() <= 384
