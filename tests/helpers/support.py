"""References and assertions that several test files share."""

import copy
import warnings
from contextlib import contextmanager, suppress

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import settings

both_dtypes = pytest.mark.parametrize(
    "dtype", [torch.float32, torch.float64], ids=["float32", "float64"]
)


class CountedRows(torch.autograd.Function):
    """The identity. It counts cotangents, and cannot be batched."""

    passes = 0

    @staticmethod
    def forward(context, values):
        return values.clone()

    @staticmethod
    def backward(context, cotangent):
        cotangent.sum().item()
        CountedRows.passes += 1
        return cotangent


def device_type():
    return torch.empty(()).device.type


def parameter(values, dtype=torch.float64):
    return torch.nn.Parameter(torch.tensor(np.asarray(values), dtype=dtype))


def array(*tensors):
    """The tensors' elements as one float64 vector."""
    return np.concatenate([t.detach().double().numpy().ravel() for t in tensors])


def rounded(values, dtype):
    """What `dtype` makes of the values, so that a reference solves the same problem."""
    return torch.tensor(np.asarray(values), dtype=dtype).double().numpy()


def assert_close(actual, expected, tolerance):
    """Equal to within `tolerance`, relative to the largest expected entry if that is above one."""
    expected = np.asarray(expected, dtype=float).ravel()
    actual = array(actual) if isinstance(actual, torch.Tensor) else np.ravel(actual)
    scale = np.abs(expected).max(initial=1.0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def descend(optimizer, loss, steps=1):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def step_along(optimizer, params, field):
    """One step with the flat vector `field` as the parameters' gradient."""
    parts = torch.tensor(np.asarray(field)).split([param.numel() for param in params])
    for param, part in zip(params, parts):
        param.grad = part.to(param.dtype).view(param.shape)
    optimizer.step()


def seeded(examples):
    """Hypothesis settings that draw the same examples on every run."""
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def bounds_around(rng, values, kinds):
    """Random bounds that `values` meets, of the given kind for each row."""
    below, above = rng.uniform(0.05, 0.5, size=(2, len(values)))
    kinds = np.asarray(kinds)
    lower = np.where(kinds == "upper", -np.inf, values - below * (kinds != "equal"))
    upper = np.where(kinds == "lower", np.inf, values + above * (kinds != "equal"))
    return lower, upper


def add_linear(optimizer, params, rows, lower=None, upper=None, name=None):
    """Add lower ≤ rows·x ≤ upper, where x is all of `params` as one vector."""
    matrix = torch.tensor(np.asarray(rows), dtype=params[0].dtype)
    return optimizer.add_constraint(
        lambda: matrix @ torch.cat([param.flatten() for param in params]),
        lower=lower,
        upper=upper,
        name=name,
    )


def projecting(lrs):
    """Options under which a step removes all of a violation, so that it is a projection."""
    return {"alpha": 1 / np.max(lrs), "active_set": "all", "restore_limit": np.inf}


def solve_exactly(objective, constraints):
    """The least value, at the tightest tolerance that Clarabel can reach."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for tolerance in (1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8):
        options = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)
        with suppress(cp.SolverError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL, **options)
        if problem.status == cp.OPTIMAL:
            return problem.value
    raise AssertionError(f"The reference problem is {problem.status}.")


def within(expression, lower, upper):
    """cvxpy constraints for lower ≤ expression ≤ upper, where bounds may be infinite or equal."""
    lower, upper = (np.broadcast_to(bound, expression.shape) for bound in (lower, upper))
    equal = lower == upper
    chosen = equal, np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    relations = (
        lambda at: expression[at] == upper[at],
        lambda at: expression[at] >= lower[at],
        lambda at: expression[at] <= upper[at],
    )
    return [relate(np.flatnonzero(at)) for relate, at in zip(relations, chosen) if at.any()]


def nearest(target, metric, constraints_on):
    """argmin Σ (z − target)² / metric over the constraints that `constraints_on(z)` lists."""
    point = cp.Variable(len(target))
    weights = np.broadcast_to(np.sqrt(np.mean(metric) / metric), point.shape)
    solve_exactly(cp.sum_squares(cp.multiply(weights, point - target)), constraints_on(point))
    return point.value


@contextmanager
def untouched(optimizer):
    """Assert that the block changes no parameter and nothing in the state dict."""

    def snapshot():
        params = [p.detach() for group in optimizer.param_groups for p in group["params"]]
        return copy.deepcopy([params, optimizer.state_dict(), optimizer.metrics()])

    before = snapshot()
    yield
    _assert_identical(snapshot(), before)


def _assert_identical(ours, theirs):
    assert type(ours) is type(theirs)
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        for key in ours:
            _assert_identical(ours[key], theirs[key])
    elif isinstance(ours, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            _assert_identical(*pair)
    elif isinstance(ours, torch.Tensor | float):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0, equal_nan=True)
    else:
        assert ours == theirs
