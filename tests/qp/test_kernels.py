"""The shortcuts that products with wide matrices take, against NumPy in float64."""

import itertools

import numpy as np
import pytest
import torch

from support import both_dtypes
from torch_cgm._qp import kernels, projection
from torch_cgm._qp.jacobian import Jacobian, in_one_piece

pytestmark = pytest.mark.host_only
# Several pieces, and some columns left over.
WIDTH = 2**19 + 77


def wide(count, dtype):
    """Rows, a metric and a vector."""
    numbers = torch.rand(count + 2, WIDTH, generator=torch.Generator().manual_seed(0), dtype=dtype)
    return numbers[:count] - 0.3, numbers[-2], numbers[-1]


def in_float64(*tensors):
    return (tensor.double().numpy() for tensor in tensors)


def test_any_pattern_of_zero_weights_gives_the_whole_sum():
    rows = torch.randn(5, 2**14 + 3, generator=torch.Generator().manual_seed(0)).double()
    for pattern, keep in itertools.product(itertools.product([0, 1], repeat=5), [False, True]):
        weights, out = pattern * np.arange(1.0, 6), torch.ones_like(rows[0])
        kernels.add_rows_(out, weights, rows, keep)
        np.testing.assert_allclose(out, keep + weights @ rows.numpy(), atol=1e-12)


@both_dtypes
@pytest.mark.parametrize("count", [1, 2])
def test_the_gram_matrix_of_wide_rows(count, dtype):
    given = wide(count, dtype)
    rows, metric, vector = in_float64(*given)
    expected = np.column_stack([(rows * metric) @ rows.T, rows @ vector])
    np.testing.assert_allclose(kernels.gram_of([given[0]], *given[1:], dtype), expected, rtol=1e-4)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("weight", [0.5, 1e39], ids=["ordinary", "beyond_float32"])
def test_the_factors_of_a_correction(count, weight):
    matrix, metric, _ = wide(count, torch.float32)
    matrix, weights = matrix * 1e-20, weight * np.arange(1, count + 1)
    found, jacobian = torch.zeros(WIDTH), Jacobian([(matrix, [(0, WIDTH)])], WIDTH)
    for columns, number, *vectors in jacobian.factors(in_one_piece(metric), weights, exact=False):
        found[columns].addcmul_(*vectors, value=number)
    rows, scale, found = in_float64(matrix, metric, found)
    np.testing.assert_allclose(found, weights @ rows * scale, atol=1e-25 * weight)


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("likeness", [0.0, 0.999, 1.0])
def test_independence_is_the_least_eigenvalue_of_the_unit_gram_matrix(count, likeness):
    rows = np.random.default_rng(0).normal(size=(count, 8))
    rows[0] = likeness * rows[1] + (1 - likeness) * rows[0]
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    matrix = torch.tensor(rows * 10.0 ** np.arange(count)[:, None])
    jacobian, ones = Jacobian([(matrix, [(0, 8)])], 8), torch.ones(8).double()
    found = projection.products(ones, in_one_piece(ones), jacobian).independence(cuts=[])
    assert found == pytest.approx(np.linalg.svd(unit)[1][-1] ** 2, rel=1e-5, abs=1e-14)
