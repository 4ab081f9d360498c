"""Batched factorisations against NumPy's, one matrix at a time."""

import numpy as np
import pytest

from skhmogp._numerics.linalg import invert_general, whitener


@pytest.mark.parametrize("order", [1, 7, 24, 25, 51, 99, 100])
@pytest.mark.parametrize("count", [1, 30])
def test_the_whitener_inverts_choleskys_factor(order, count):
    roots = np.random.default_rng(order).normal(size=(count, order, order))
    matrices = roots @ roots.mT + np.eye(order)
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(whitener(matrices), expected, atol=1e-12)


@pytest.mark.parametrize("order", [3, 25, 70])
def test_a_general_matrix_is_inverted_with_its_determinant(order):
    matrices = np.random.default_rng(order).normal(size=(2, 3, order, order))
    inverses, log_determinants = invert_general(matrices)
    np.testing.assert_allclose(inverses, np.linalg.inv(matrices), atol=1e-9)
    np.testing.assert_allclose(log_determinants, np.linalg.slogdet(matrices)[1])
    with pytest.raises(np.linalg.LinAlgError):
        invert_general(0 * matrices)
