"""Bad input gets an error that names its source, and changes nothing."""

import math
import sys
import warnings

import numpy as np
import pytest
import torch

import torch_cgm
from support import array, assert_close, both_dtypes, parameter, step_along, untouched
from torch_cgm import (
    CGM,
    Box,
    CGMAdam,
    CGMError,
    CGMWarning,
    ConstraintError,
    NonFiniteError,
    Simplex,
)

NAN, INF = math.nan, math.inf
FIELD = [-1.0, 2.0, -0.5, 1.0, 1.0]


class Run:
    """An optimizer that has momentum, an average, a multiplier and a set to lose."""

    def __init__(self, rule, dtype=torch.float64):
        self.x, self.boxed = parameter([1.0, 0.5, 2.0], dtype), parameter(0.0, dtype)
        self.params = [parameter(1.0, dtype), self.x, self.boxed]
        options = {"momentum": 0.9} if rule is CGM else {}
        self.optimizer = rule(self.params, lr=0.1, average="uniform", **options)
        self.good = self.optimizer.add_constraint(lambda: self.x.sum(), upper=1.0, name="good")
        self.optimizer.add_constraint(Box(self.boxed, lower=0.0), name="box")
        self.step()
        self.step()

    def step(self, field=FIELD):
        step_along(self.optimizer, self.params, field)

    def assert_refuses(self, error, match, action):
        with untouched(self.optimizer), pytest.raises(error, match=match):
            action()

    def assert_continues_as_if_nothing_happened(self):
        twin = Run(type(self.optimizer), self.x.dtype)
        self.step()
        twin.step()
        np.testing.assert_array_equal(array(*self.params), array(*twin.params))


@pytest.fixture(params=[CGM, CGMAdam])
def run(request):
    return Run(request.param)


def root_of_zero(x):
    return (x - x.detach()).sum().sqrt() + 1


BAD_CLOSURES = {
    "nan": (lambda x: x.sum() * NAN, NonFiniteError, "non-finite"),
    "nan among slack rows": (lambda x: x + x.new_tensor([-99, NAN, -99]), NonFiniteError, "row 1"),
    "infinity": (lambda x: x.sum() + INF, NonFiniteError, "non-finite"),
    "minus infinity": (lambda x: x.sum() - INF, NonFiniteError, "non-finite"),
    "infinite gradient": (root_of_zero, NonFiniteError, "NaN or an infinity"),
    "nan gradient": (lambda x: root_of_zero(0 * x), NonFiniteError, "NaN or an infinity"),
    "detached": (lambda x: x.detach().sum(), ConstraintError, "detached"),
    "detached and slack": (lambda x: x.detach().sum() - 99, ConstraintError, "detached"),
    "boolean": (lambda x: x > 0, ConstraintError, "surrogate"),
    "float": (lambda x: x.sum().item(), TypeError, "not a tensor"),
    "none": (lambda x: None, TypeError, "not a tensor"),
    "list": (lambda x: [x[0], x[1]], TypeError, "torch.stack"),
    "complex": (lambda x: x * 1j, ConstraintError, "complex"),
    "foreign": (lambda x: parameter(1.0) * 2, ConstraintError, "none of"),
    "foreign and slack": (lambda x: parameter(-99.0) * 2, ConstraintError, "none of"),
}


@pytest.mark.parametrize(("closure", "error", "advice"), BAD_CLOSURES.values(), ids=BAD_CLOSURES)
def test_a_bad_closure(run, closure, error, advice):
    bad = run.optimizer.add_constraint(lambda: closure(run.x), name="bad")
    run.assert_refuses(error, f"'bad'.*{advice}", run.step)
    run.assert_refuses(CGMError, "'bad'", run.step)
    bad.remove()
    run.assert_continues_as_if_nothing_happened()


@pytest.mark.parametrize("style", ["observe", "term"])
@pytest.mark.parametrize("width", [4, 2**15])
@pytest.mark.parametrize("spoiled", range(4))
def test_a_gradient_that_turns_nan_is_named_whether_or_not_its_row_pushes(spoiled, width, style):
    """Rows 0 and 3 push, and the others are slack."""
    optimizer = CGMAdam([x := parameter(np.zeros((4, width)))], lr=0.1, active_set="all")
    optimizer.add_constraint(lambda: x[0, 0], upper=0.0, name="good")
    limit = optimizer.add_constraint(upper=[-0.5, 99, 99, -0.5], jacobian="dense", name="bad")

    def step(factor):
        values, is_spoiled = x.mean(1), torch.arange(4) == spoiled
        # Only one row's own pass meets the NaN, and a term's does not.
        hook = values.register_hook(lambda grad: grad.where(grad * is_spoiled == 0, grad * factor))
        zero = getattr(limit, style)(values)
        hook.remove()
        optimizer.zero_grad()
        (-x.sum() if zero is None else zero - x.sum()).backward()
        optimizer.step()

    for _ in range(3):
        step(1.0)
    assert (limit.multiplier > 0).tolist() == [True, False, False, True]
    with untouched(optimizer), pytest.raises(NonFiniteError, match="of constraint 'bad' holds"):
        step(NAN)


@both_dtypes
@pytest.mark.parametrize("rule", ["auto", "violated", "all"])
def test_a_row_that_turns_nan_does_not_read_as_inactive(rule, dtype):
    x = parameter([0.15], dtype)
    optimizer = CGM([x], lr=0.1, active_set=rule)
    optimizer.add_constraint(lambda: x.log(), upper=100.0, name="log")
    step_along(optimizer, [x], [2.0])
    with untouched(optimizer), pytest.raises(NonFiniteError, match="'log'"):
        step_along(optimizer, [x], [2.0])


def test_a_closures_own_error_passes_through(run):
    bad = run.optimizer.add_constraint(lambda: 1 / 0)
    run.assert_refuses(ZeroDivisionError, "division", run.step)
    bad.remove()
    run.assert_continues_as_if_nothing_happened()


def test_a_closure_that_returns_a_spent_graph(run):
    value = run.x.exp().sum()
    value.backward()
    run.optimizer.add_constraint(lambda: value, name="stale")
    run.assert_refuses(ConstraintError, "'stale'.*anew", run.step)


@pytest.mark.parametrize("value", [NAN, INF, -INF])
@pytest.mark.parametrize("place", [0, 2, 4], ids=["free", "constrained", "boxed"])
def test_a_non_finite_field(run, place, value):
    field = np.where(np.arange(5) == place, value, FIELD)
    run.assert_refuses(NonFiniteError, "gradient of .*param", lambda: run.step(field))
    run.assert_continues_as_if_nothing_happened()


def test_a_step_that_overflows_leaves_no_nan_behind():
    x = parameter([1.0], torch.float32)
    optimizer = CGM([x], lr=10.0)
    optimizer.add_constraint(lambda: x)
    with untouched(optimizer), pytest.raises(NonFiniteError):
        step_along(optimizer, [x], [-3e38])


def test_a_non_finite_parameter_in_a_set(run):
    run.boxed.data.fill_(NAN)
    run.assert_refuses(NonFiniteError, "'box'", run.step)


def test_a_sparse_gradient_with_a_nan(run):
    run.x.grad = (run.x.grad * NAN).to_sparse()
    run.assert_refuses(NonFiniteError, "gradient of .*param", run.optimizer.step)


@pytest.mark.parametrize(
    ("arguments", "error", "advice"),
    [
        ({"lower": 1.0, "upper": 0.0}, ValueError, "lower <= upper"),
        ({"lower": torch.tensor([0.0, 2.0, 0.0]), "upper": 1.0}, ValueError, "lower <= upper"),
        ({"lower": INF}, ValueError, "no finite value"),
        ({"equals": -INF}, ValueError, "no finite value"),
        ({"upper": NAN}, ValueError, "NaN"),
        ({"lower": torch.zeros(2), "upper": torch.ones(3)}, ValueError, "broadcast"),
        ({"equals": 0.0, "upper": 1.0}, ValueError, "not both"),
        ({"upper": "1"}, TypeError, "numbers or tensors"),
        ({"upper": parameter(1.0)}, ValueError, "Detach"),
        ({"smoothing": 1.0}, ValueError, "1.0"),
        ({"refresh": 0}, ValueError, "at least 1"),
        ({"refresh": 1.5}, TypeError, "integer"),
        ({"jacobian": "sparse"}, ValueError, "must be one of"),
        ({"jacobian": "free", "refresh": 2}, ValueError, "Drop one"),
        ({"rows": 0}, ValueError, "at least 1"),
        ({"rows": 3}, ValueError, "Drop the closure"),
    ],
)
def test_bad_arguments_of_a_constraint(run, arguments, error, advice):
    def add():
        run.optimizer.add_constraint(lambda: run.x, name="bad", **arguments)

    run.assert_refuses(error, f"'bad'.*{advice}", add)


@pytest.mark.parametrize("shape", [(2,), (3, 1), (2, 3)])
def test_bounds_that_do_not_broadcast_to_the_value(run, shape):
    run.optimizer.add_constraint(lambda: run.x, upper=torch.ones(shape), name="bad")
    run.assert_refuses(ValueError, "'bad'.*broadcast", run.step)


def test_reassigning_a_bound_past_the_other(run):
    run.assert_refuses(ValueError, "'good'.*set_bounds", lambda: setattr(run.good, "lower", 2.0))
    run.assert_continues_as_if_nothing_happened()


def test_a_repeated_name(run):
    run.assert_refuses(
        ValueError, "already.*'good'", lambda: run.optimizer.add_constraint(run.x.sum, name="good")
    )
    assert run.optimizer.constraints["good"] is run.good


def test_a_value_in_place_of_a_closure(run):
    run.assert_refuses(TypeError, "lambda", lambda: run.optimizer.add_constraint(run.x.sum()))


@pytest.mark.parametrize(
    ("make_set", "advice"),
    [
        (Box, "no bounds"),
        (lambda x: Box(x, 1.0, 0.0), "lower <= upper"),
        (lambda x: Box(x, torch.zeros(2)), "broadcast"),
        (lambda x: Box(x[:2], 0.0), "not views"),
        (lambda x: Box(iter([]), 0.0), "no parameters"),
        (lambda x: Simplex(x, dim=1), "dim=1"),
        (lambda x: Simplex(x, total=0.0), "total"),
    ],
)
def test_a_bad_set(run, make_set, advice):
    run.assert_refuses(ValueError, advice, lambda: run.optimizer.add_constraint(make_set(run.x)))


GROUP_OPTIONS = [
    (CGM, "lr", -0.1),
    (CGM, "lr", NAN),
    (CGM, "lr", INF),
    (CGM, "momentum", -0.5),
    (CGM, "momentum", 1.0),
    (CGM, "nesterov", True),
    (CGM, "weight_decay", -1.0),
    (CGM, "maximize", "yes"),
    (CGMAdam, "lr", -0.1),
    (CGMAdam, "betas", (0.9, 1.0)),
    (CGMAdam, "betas", 0.9),
    (CGMAdam, "eps", -1.0),
]


@pytest.mark.parametrize(("rule", "name", "value"), GROUP_OPTIONS)
def test_a_bad_hyperparameter_wherever_it_is_given(rule, name, value):
    with pytest.raises(ValueError, match=name):
        rule([parameter(0.0)], **{name: value})
    group = {"params": [parameter(0.0)], name: value}
    with pytest.raises(ValueError, match=name):
        rule([group])
    optimizer = rule([parameter(0.0)])
    with untouched(optimizer), pytest.raises(ValueError, match=name):
        optimizer.add_param_group(group)


@pytest.mark.parametrize("rule", [CGM, CGMAdam])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", 0.0),
        ("alpha", NAN),
        ("active_set", "some"),
        ("solver", "osqp"),
        ("average", "mean"),
        ("method", "newton"),
        ("qp_tolerance", -1.0),
        ("restore_limit", 0.0),
        ("max_jacobian_bytes", -1),
    ],
)
def test_a_bad_option_is_quoted(rule, name, value):
    with pytest.raises(ValueError, match=f"{name}.*{value}"):
        rule([parameter(0.0)], **{name: value})


def test_an_option_of_the_whole_optimizer_is_refused_in_a_group():
    with pytest.raises(ValueError, match="alpha.*whole optimizer"):
        CGM([{"params": [parameter(0.0)], "alpha": 1.0}])


@pytest.mark.parametrize("lr", [-0.1, NAN])
def test_a_schedule_that_spoils_lr(run, lr):
    run.optimizer.param_groups[0]["lr"] = lr
    run.assert_refuses(ValueError, "lr of group 0", run.step)


@pytest.mark.parametrize(
    ("helper", "arguments", "name"),
    [
        (torch_cgm.ball, {"params": torch.ones(2), "radius": -1.0}, "radius"),
        (torch_cgm.smooth_max, {}, "closures"),
        (torch_cgm.monotone_settings, {"radius": 1, "field_bound": 0, "steps": 9}, "field_bound"),
        (torch_cgm.strongly_monotone_settings, {"mu": 1.0, "gamma": 1.0}, "gamma"),
        (torch_cgm.strongly_convex_settings, {"mu": 0.0, "steps": 100}, "mu"),
    ],
)
def test_bad_arguments_of_the_papers_helpers(helper, arguments, name):
    with pytest.raises(ValueError, match=name):
        helper(**arguments)


def test_misuse_of_the_average(run):
    with run.optimizer.averaged_parameters():
        run.assert_refuses(CGMError, "averaged_parameters", run.step)
    run.assert_continues_as_if_nothing_happened()
    with pytest.raises(ValueError, match="average="), CGM([run.x]).averaged_parameters():
        pass


def test_missing_qpth_gives_the_install_command(monkeypatch):
    for module in ("qpth", "qpth.qp"):
        monkeypatch.setitem(sys.modules, module, None)
    x = parameter([1.0, 2.0])
    optimizer = CGM([x], lr=0.1, solver="qpth")
    optimizer.add_constraint(lambda: x)
    with untouched(optimizer), pytest.raises(ImportError, match=r"pip install .torch-cgm\[qpth\]"):
        step_along(optimizer, [x], [0.0, 0.0])


@both_dtypes
def test_the_memory_limit_counts_the_active_rows_of_all_constraints(dtype):
    x = parameter(np.arange(10.0), dtype)
    optimizer = CGM(
        [x], lr=0.1, alpha=0.1, solver="daqp", max_jacobian_bytes=4 * 10 * dtype.itemsize
    )
    optimizer.add_constraint(lambda: x, upper=6.5, name="three rows")
    last = optimizer.add_constraint(lambda: x, lower=0.5, name="last")
    step_along(optimizer, [x], np.zeros(10))
    last.lower = 1.5
    with untouched(optimizer), pytest.raises(CGMError, match="'last'.*max_jacobian_bytes"):
        step_along(optimizer, [x], np.zeros(10))


@pytest.mark.parametrize("options", [{"solver": "daqp"}, {"alpha": 1.0, "active_set": "violated"}])
def test_a_dense_jacobian_of_terabytes_is_refused(options):
    x = torch.nn.Parameter(torch.ones(1_000_000))
    optimizer = CGM([x], lr=0.1, **options)
    optimizer.add_constraint(lambda: x, name="each")
    with pytest.raises(CGMError, match="'each'.*free.*Box"):
        optimizer.step()
    assert (x == 1).all()


def test_a_dense_step_that_would_seem_to_hang_is_announced_first():
    x = torch.nn.Parameter(torch.ones(2000))
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: x, name="each", jacobian="dense")
    with untouched(optimizer), pytest.raises(CGMWarning, match="'each'.*minutes"):
        optimizer.step()


@both_dtypes
def test_contradictory_constraints_warn_once_and_meet_half_way(dtype):
    x = parameter([4.0, 0.0], dtype)
    optimizer = CGM([x], lr=0.1, alpha=5.0)
    optimizer.add_constraint(lambda: x[0], upper=-1.0, name="low")
    optimizer.add_constraint(lambda: 100 * x[0], lower=200.0, name="high")
    optimizer.add_constraint(lambda: x[1], upper=0.0, name="innocent")
    with pytest.warns(CGMWarning) as caught:
        for _ in range(40):
            step_along(optimizer, [x], [1.0, -1.0])
    (message,) = (str(warning.message) for warning in caught)
    assert "'low'" in message and "'high'" in message and "innocent" not in message
    assert_close(x, [0.5, 0.0], 1e-5)


def test_a_violated_row_with_no_gradient_warns_and_the_rest_goes_on():
    x = parameter([0.0, 1.0])
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: x[0] ** 2, lower=1.0, name="flat")
    optimizer.add_constraint(lambda: x[1], upper=1.0)
    with pytest.warns(CGMWarning, match="'flat'.*zero gradient"):
        for _ in range(20):
            step_along(optimizer, [x], [0.0, -1.0])
    assert_close(x, [0.0, 1.0], 1e-12)


def test_a_warning_turned_into_an_error_changes_nothing(run):
    run.optimizer.add_constraint(lambda: 0 * run.x.sum() + 1, name="flat")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(19):
            run.step()
        run.assert_refuses(CGMWarning, "'flat'", run.step)


@pytest.mark.parametrize("jacobian", ["dense", "free"])
def test_a_failed_step_keeps_stored_gradients_however_large(jacobian):
    x = torch.zeros(400_000, requires_grad=True)
    optimizer = CGM([x], lr=0.1)
    handle = optimizer.add_constraint(lower=1.0, jacobian=jacobian)
    handle.observe(x.sum())
    optimizer.step()
    with untouched(optimizer), pytest.raises(NonFiniteError):
        handle.observe(-x.sum())
        x.grad = torch.full_like(x, NAN)
        optimizer.step()
