"""Every route through the QP over general rows, against cvxpy."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from unittest import mock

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
    nearest,
    parameter,
    projecting,
    rounded,
    seeded,
    solve_exactly,
    step_along,
    untouched,
    within,
)
from torch_cgm import CGM, Box, CGMWarning, SolverError
from torch_cgm._qp import backends, dense
from torch_cgm._qp.jacobian import Jacobian
from torch_cgm._qp.problem import Products

TOLERANCE = {torch.float32: 2e-4, torch.float64: 1e-6}
KINDS = ["upper", "lower", "both", "equal"]
seeds = st.integers(0, 2**32 - 1)


@dataclass
class Projection:
    """One step from `start`, with an lr for each coordinate, onto lower ≤ rows·x ≤ upper."""

    start: np.ndarray
    field: np.ndarray
    lrs: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(cls, rng, rows, kinds):
        start, field, inside = rng.normal(size=(3, rows.shape[1]))
        lrs = 10 ** rng.uniform(-2, 0, size=len(start))
        return cls(start, field, lrs, rows, *bounds_around(rng, rows @ inside, kinds))

    @property
    def target(self):
        return self.start - self.lrs * self.field

    def expected(self):
        return nearest(
            self.target, self.lrs, lambda x: within(self.rows @ x, self.lower, self.upper)
        )

    def build(self, dtype=torch.float64, **options):
        params = [parameter(value, dtype) for value in self.start]
        groups = [{"params": [p], "lr": lr} for p, lr in zip(params, self.lrs)]
        optimizer = CGM(groups, **projecting(self.lrs), **options)
        add_linear(optimizer, params, self.rows, self.lower, self.upper, name="rows")
        return params, optimizer

    def solve(self, dtype=torch.float64, **options):
        params, optimizer = self.build(dtype, **options)
        step_along(optimizer, params, self.field)
        return array(*params), array(optimizer.constraints["rows"].multiplier)

    def check(self, dtype=torch.float64, **options):
        point, multipliers = self.solve(dtype, **options)
        assert_close(point, self.expected(), TOLERANCE[dtype])
        assert_close(self.target - self.lrs * (multipliers @ self.rows), point, TOLERANCE[dtype])
        held = multipliers != 0
        bounds = np.where(multipliers > 0, self.upper, self.lower)
        assert_close((self.rows @ point)[held], bounds[held], 10 * TOLERANCE[dtype])


@st.composite
def projections(draw, shapes=("plain", "duplicate", "dependent", "zero", "tall")):
    rng, shape = np.random.default_rng(draw(seeds)), draw(st.sampled_from(shapes))
    count = 1 if shape == "single" else draw(st.integers(2, 5))
    # Eighths, so that dependent rows are exactly dependent in float32 too.
    rows = np.round(8 * rng.normal(size=(count, 10))) / 8
    kinds = draw(st.lists(st.sampled_from(KINDS), min_size=count, max_size=count))
    if shape == "duplicate":
        rows, kinds = np.vstack([rows, rows, -rows[:1]]), kinds + kinds + ["both"]
    elif shape == "dependent":
        rows = np.vstack([rows, rng.integers(-2, 3, size=(3, count)) @ rows])
        kinds += list(rng.choice(KINDS, 3))
    elif shape == "zero":
        rows[rng.integers(count)] = 0
    elif shape == "tall":
        rows = rng.normal(size=(8 * count, 3))
        kinds = kinds[:1] + list(rng.choice(KINDS[:3], len(rows) - 1))
    return Projection.around(rng, rows, kinds)


def example(seed=0):
    rng = np.random.default_rng(seed)
    return Projection.around(rng, rng.normal(size=(6, 8)), KINDS + ["upper", "both"])


def without_daqp():
    return mock.patch("daqp.solve", side_effect=AssertionError("DAQP was called."))


@pytest.fixture(scope="module")
def qpth():
    if np.lib.NumpyVersion(np.__version__) >= "2.0.0":
        pytest.importorskip("qpth", reason="qpth needs NumPy 1.")
    return "qpth"


@pytest.fixture(scope="module", params=["auto", "qpth"])
def solver(request):
    return request.getfixturevalue("qpth") if request.param == "qpth" else request.param


@both_dtypes
@seeded(10)
@given(projections(shapes=["single"]))
def test_one_row_needs_no_solver(dtype, problem):
    with without_daqp():
        problem.check(dtype)


@both_dtypes
@seeded(40)
@given(projections())
def test_daqp(dtype, problem):
    problem.check(dtype, solver="daqp")


@both_dtypes
@seeded(20)
@given(projections())
def test_qpth(qpth, dtype, problem):
    problem.check(dtype, solver=qpth)


@seeded(20)
@given(projections(shapes=["single", "plain", "duplicate", "zero", "tall"]))
def test_qpth_answers_without_falling_back_on_daqp(qpth, problem):
    with without_daqp():
        problem.check(solver=qpth)


@both_dtypes
@seeded(10)
@given(projections(shapes=["plain", "dependent", "tall"]), seeds)
def test_the_scale_of_a_row_changes_only_its_multiplier(solver, dtype, problem, seed):
    scales = 2.0 ** np.random.default_rng(seed).integers(-60, 60, size=len(problem.rows))
    scaled = replace(
        problem,
        rows=problem.rows * scales[:, None],
        lower=problem.lower * scales,
        upper=problem.upper * scales,
    )
    point, multipliers = scaled.solve(dtype, solver=solver)
    assert_close(point, problem.expected(), TOLERANCE[dtype])
    force = multipliers @ scaled.rows
    assert_close(problem.target - problem.lrs * force, point, TOLERANCE[dtype])


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_the_scale_of_the_problem_does_not_matter(solver, size):
    problem = example()
    lengths = {key: size * getattr(problem, key) for key in ("start", "field", "lower", "upper")}
    point, _ = replace(problem, **lengths).solve(solver=solver)
    assert_close(point / size, problem.expected(), 1e-7)


@pytest.mark.parametrize("angle", [1e-2, 1e-4])
def test_rows_that_nearly_oppose_each_other_meet_far_away(solver, angle):
    rows = np.array([[1.0, angle, 0.0], [-1.0, angle, 0.0]])
    problem = Projection(np.zeros(3), np.zeros(3), np.ones(3), rows, -np.inf, -1.0)
    assert_close(problem.solve(solver=solver)[0], [0, -1 / angle, 0], 1e-6)


@both_dtypes
@seeded(10)
@given(seeds, st.sampled_from([2, 9]))
def test_contradictory_rows_give_the_least_violating_step(solver, dtype, seed, size):
    rng = np.random.default_rng(seed)
    rows = np.round(8 * rng.normal(size=(3, size))) / 8 + 1 / 16
    rows = np.vstack([rows, -2 * rows[0], -rows[1]])
    problem = Projection.around(rng, rows, ["upper"] * 5)
    problem.upper[3] = -2 * (problem.upper[0] + rng.uniform(0.1, 2))
    with pytest.warns(CGMWarning, match="'rows'"):
        point, _ = problem.solve(dtype, solver=solver)

    # A violation is a distance in the step's metric, so a row's scale does not count.
    lengths = np.sqrt(rows**2 @ problem.lrs)
    x = cp.Variable(size)
    solve_exactly(cp.sum_squares(cp.pos(rows @ x - problem.upper) / lengths), [])
    reachable = np.maximum(problem.upper, rows @ x.value + 1e-8)
    assert_close(point, replace(problem, upper=reachable).expected(), 1e-3)


@seeded(10)
@given(projections(shapes=["plain", "tall"]), st.sampled_from([1e-4, 1e-1, 10.0]))
def test_an_inexact_answer_meets_the_papers_criterion(solver, problem, epsilon):
    lr, alpha, rows = 0.1, 3.0, problem.rows
    x = parameter(problem.start)
    optimizer = CGM(
        [x], lr=lr, alpha=alpha, active_set="violated", solver=solver, qp_tolerance=epsilon
    )
    upper = np.where(np.isfinite(problem.upper), problem.upper, problem.lower + 10)
    add_linear(optimizer, [x], rows, upper=upper)
    step_along(optimizer, [x], problem.field)

    found, values = (array(x) - problem.start) / lr, rows @ problem.start - upper
    limits = np.where(values >= 0, -alpha * values, np.inf)
    assert (rows @ found <= limits + 1e-6).all()
    # The box keeps the linear program bounded when rounding tilts its objective.
    other = cp.Variable(len(found))
    polytope = [*within(rows @ other, -np.inf, limits), cp.abs(other - found) <= 1e3]
    assert -solve_exactly((found + problem.field) @ (other - found), polytope) <= epsilon / 2 + 1e-6


def test_a_tolerance_lets_qpth_stop_early(qpth):
    problem = replace(example(1), lower=np.full(6, -np.inf))
    with without_daqp():
        exact, loose = (problem.solve(solver=qpth, qp_tolerance=e)[0] for e in (0.0, 10.0))
    assert np.abs(exact - problem.expected()).max() < 1e-7 < np.abs(loose - exact).max()


WRONG_ANSWERS = {
    "none": lambda right: None,
    "zero": np.zeros_like,
    "nan": lambda right: right * np.nan,
    "negated": np.negative,
    "slightly long": lambda right: right * 1.001,
    "all rows held": lambda right: right + 0.1,
}


@pytest.mark.parametrize("spoil", WRONG_ANSWERS.values(), ids=WRONG_ANSWERS)
def test_a_wrong_answer_is_caught_and_replaced(qpth, spoil):
    wrong = mock.Mock(side_effect=lambda *problem: spoil(backends.solve_daqp(*problem)))
    told = pytest.warns(CGMWarning, match="DAQP has answered in its place")
    is_mended = spoil in (WRONG_ANSWERS["slightly long"],)
    with mock.patch.dict(backends.BACKENDS, qpth=wrong), nullcontext() if is_mended else told:
        example().check(solver=qpth)
    wrong.assert_called()


def test_with_no_right_answer_the_step_is_refused():
    problem = example()
    params, optimizer = problem.build()
    wrong = dict.fromkeys(backends.BACKENDS, lambda rows, *_: np.zeros(len(rows)))
    with mock.patch.dict(backends.BACKENDS, wrong), untouched(optimizer):  # noqa: SIM117
        with pytest.raises(SolverError):
            step_along(optimizer, params, problem.field)


@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.long
def test_on_defaults_training_goes_on_to_the_solution_without_a_solver(boxed):
    x = parameter([0.0, 0.0, 0.0])
    optimizer = CGM([x], lr=0.2)
    add_linear(optimizer, [x], [[1, 1, 0], [0, 1, 1]], [1.0, 2.0], [1.0, 2.0])
    if boxed:
        optimizer.add_constraint(Box(x, lower=0.5))
    unanswered = mock.patch.object(dense, "_candidates", lambda *_: [])
    with unanswered, pytest.warns(CGMWarning, match="No solver"):
        for _ in range(400):
            step_along(optimizer, [x], array(x))
    assert_close(x, [0.5, 0.5, 1.5] if boxed else [0, 1, 1], 1e-2)


@seeded(15)
@given(seeds, st.integers(1, 6), st.integers(1, 6))
def test_the_gram_factor_keeps_every_rows_precision_and_drops_dependent_rows(seed, count, rank):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(count, rank)) @ np.linalg.qr(rng.normal(size=(9, rank)))[0].T
    rows *= 10 ** rng.uniform(-20, 20, size=(count, 1))
    lengths = np.linalg.norm(rows, axis=1)[:, None]
    factor = dense.factor_gram(rows @ rows.T, 1e-14) / lengths
    assert factor.shape == (count, min(count, rank))
    assert_close(factor @ factor.T, (rows / lengths) @ (rows / lengths).T, 1e-12)


@pytest.mark.host_only
@both_dtypes
@pytest.mark.parametrize("unit", [1, 4096, 60_001])
def test_a_jacobian_in_blocks_multiplies_like_the_whole_matrix(unit, dtype):
    rng, width = np.random.default_rng(0), 10 * unit
    whole, blocks = np.zeros((6, width)), []
    for rows, runs in ([0, 1], [(0, 3), (5, 8)]), ([2], [(2, 6)]), ([3, 4, 5], [(1, 2), (7, 9)]):
        runs = [(unit * start, unit * stop) for start, stop in runs]
        columns = np.concatenate([np.arange(*run) for run in runs])
        matrix = rounded(rng.normal(size=(len(rows), len(columns))), dtype)
        whole[np.ix_(rows, columns)] = matrix
        blocks.append((torch.tensor(matrix, dtype=dtype), runs))
    jacobian, weights = Jacobian(blocks, width), rng.normal(size=6)
    metric, vector = torch.tensor(rng.uniform(size=(2, width)), dtype=dtype)
    for may_round, tolerance in (False, 1e-12), (True, 1e-5):
        found = jacobian.grams(metric, vector, may_round)
        assert_close(found.gram, whole * array(metric) @ whole.T, tolerance)
        assert_close(found.squared, whole * array(metric) ** 2 @ whole.T, tolerance)
        assert_close(found.product, whole @ array(vector), tolerance)
    assert_close(jacobian.times(vector.double()).get(), whole @ array(vector), 1e-12)
    for exact in False, True:
        found = jacobian.add_to_(torch.ones_like(vector), weights, metric, exact)
        assert_close(found, 1 + weights @ whole * array(metric), 1e-6)
    np.testing.assert_array_equal(jacobian.dense(), whole)


@pytest.mark.parametrize("count", [1, 2])
def test_weights_beyond_float32_on_tiny_rows(count):
    matrix, weights = 1e-20 * torch.rand(count, 9), 1e39 * np.arange(1, count + 1)
    found = Jacobian([(matrix, [(0, 9)])], 9).add_to_(torch.zeros(9), weights)
    assert_close(found, weights @ array(matrix).reshape(count, 9), 1e-6)


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("likeness", [0.0, 0.999, 1.0])
def test_independence_is_the_least_eigenvalue_of_the_unit_gram_matrix(count, likeness):
    rows = np.random.default_rng(0).normal(size=(count, 8))
    rows[0] = likeness * rows[1] + (1 - likeness) * rows[0]
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    matrix, ones = torch.tensor(rows * 10.0 ** np.arange(count)[:, None]), torch.ones(8).double()
    found = Products.of(Jacobian([(matrix, [(0, 8)])], 8), ones, ones).independence(cuts=[])
    assert found == pytest.approx(np.linalg.svd(unit)[1][-1] ** 2, rel=1e-5, abs=1e-14)
