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


def cohort():
    """Two markers with a noise of 0.3 in twelve subjects, and a third that is zero."""
    rng, (marker, subject, visit) = np.random.default_rng(0), np.indices((3, 12, 8)).reshape(3, -1)
    y = rng.normal(np.sin(visit / 2) + rng.normal(size=(3, 12))[marker, subject], 0.3)
    return np.column_stack([marker, subject, visit]), y * (marker < 2)


@pytest.mark.parametrize("likelihood", ["gaussian", "student_t"])
def test_a_flat_output_has_narrow_intervals(likelihood):
    X, y = cohort()
    lower, upper = HMOGPLVRegressor(likelihood=likelihood).fit(X, y).predict_interval(X[-1:])
    assert -0.05 < lower < 0 < upper < 0.05


@pytest.mark.parametrize("size", [1, 300])
def test_one_that_starts_to_vary_is_learned_and_moves_no_other(size):
    (X, y), visits = cohort(), np.arange(8)
    model = HMOGPLVRegressor().fit(X, y)
    new, values = np.column_stack([0 * visits + 2, 0 * visits + 99, visits]), size * visits
    later = model.condition(new, values)
    assert_allclose(later.predict(new), values, atol=0.7 * size)
    assert_allclose(later.predict(X[:96]), model.predict(X[:96]), atol=0.15)


def test_a_marker_that_is_wild_in_one_subject_leaves_its_others_their_noise():
    X, y = cohort()
    is_wild = (X[:, 0] == 2) & (X[:, 1] == 0)
    y[is_wild] = np.random.default_rng(1).gamma(1, 10, 8)
    std = HMOGPLVRegressor().fit(X, y).predict(X[:8], return_std=True)[1]
    assert 0.25 < std.mean() < 0.65
