"""Batched factorisations against NumPy's, one matrix at a time."""

import numpy as np
import pytest

from skhmogp._numerics.linalg import whitener


@pytest.mark.parametrize("order", [1, 7, 24, 25, 51, 99, 100])
@pytest.mark.parametrize("count", [1, 30])
def test_the_whitener_inverts_choleskys_factor(order, count):
    roots = np.random.default_rng(order).normal(size=(count, order, order))
    matrices = roots @ roots.mT + np.eye(order)
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(whitener(matrices), expected, atol=1e-12)
