"""Outputs that never vary, such as genes that were never counted, change nothing for the others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skhmogp import HMOGPLVRegressor

GENE, MOUSE, HOUR = np.indices((60, 5, 8)).reshape(3, -1)
X, IS_REAL = np.column_stack([GENE, MOUSE, HOUR]), GENE % 2 == 1


@pytest.mark.parametrize("likelihood", ["gaussian", "negative_binomial"])
def test_the_others_keep_their_trends_and_bands(likelihood):
    rng = np.random.default_rng(0)
    y = rng.normal(3 + np.sin(HOUR / 2 + rng.uniform(0, 6, 60)[GENE]), 0.3)
    y = (y if likelihood == "gaussian" else rng.poisson(np.exp(y))) * IS_REAL
    alone = HMOGPLVRegressor(likelihood=likelihood).fit(X[IS_REAL], y[IS_REAL])
    beside = HMOGPLVRegressor(likelihood=likelihood).fit(X, y)
    (mean, std), (found, spread) = (
        model.predict_trend(X[IS_REAL], return_std=True) for model in (alone, beside)
    )
    assert np.abs((found - mean) / std).max() < 0.3
    assert_allclose(spread, std, rtol=0.05)
    assert_allclose(beside.predict(X[~IS_REAL]), 0, atol=0.02)
