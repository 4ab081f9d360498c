"""Planted sparse factors come back, with their number."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from skhmogp import HMOGPLVRegressor
from skhmogp.analysis import factors
from skhmogp.analysis.inside import _factors

from .support import grid


def planted(n_outputs, n_factors):
    """A fifth of the outputs have no factor, and each has a smooth curve of its own."""
    rng, x, loaded = np.random.default_rng(0), np.linspace(0, 1, 10), np.arange(n_outputs * 4 // 5)
    loadings = np.zeros((n_outputs, n_factors))
    loadings[loaded, loaded % n_factors] = rng.choice([-1.2, -0.8, 0.8, 1.2], len(loaded))
    root = np.linalg.cholesky(np.exp(-10 * (x[:, None] - x) ** 2) + 1e-8 * np.eye(10))
    trends = 1.4 * np.cos(np.pi * np.arange(1, n_factors + 1)[:, None] * x)
    scores = trends[:, None] + 0.4 * rng.normal(size=(n_factors, 5, 10)) @ root.T
    y = np.tensordot(loadings, scores, 1) + 0.15 * rng.normal(size=(n_outputs, 1, 10)) @ root.T
    y = y + rng.normal(0, 0.3, y.shape)
    return grid(n_outputs, 5, x), y.ravel(), loadings, scores.reshape(n_factors, -1)


@pytest.mark.parametrize(
    ("n_outputs", "n_factors", "solver"), [(10, 2, "lbfgs"), (20, 1, "em"), (60, 4, "em")]
)
def test_planted_factors_come_back(n_outputs, n_factors, solver):
    X, y, loadings, scores = planted(n_outputs, n_factors)
    model = HMOGPLVRegressor(solver=solver, latent_kernel="linear").fit(X, y)
    found = factors(model)
    assert found.loadings.shape == (n_outputs, n_factors)
    likeness = np.corrcoef(loadings.T, found.loadings.T)[:n_factors, n_factors:]
    match = np.abs(likeness).argmax(axis=1)
    for factor, ours in enumerate(match):
        sign = np.sign(likeness[factor, ours])
        assert abs(likeness[factor, ours]) > 0.9
        assert sign * np.corrcoef(scores[factor], found.scores[:, ours])[0, 1] > 0.97
        wave = np.cos(np.pi * (factor + 1) * found.x)
        assert sign * np.corrcoef(wave, found.trends[ours])[0, 1] > 0.9
    assert (np.diff(found.share) <= 0).all()
    assert 0.6 < found.share.sum() < 0.85
    assert_allclose([found.scores.mean(axis=0) + 1, found.scores.std(axis=0)], 1)
    assert_allclose(np.c_[found.sample_replica, found.sample_x], X.to_numpy()[:50, 1:], atol=1e-8)
    assert factors(model, 1).scores.shape == (50, 1)
    for bad in 0, 1.5, True, "all", 61:
        with pytest.raises(ValueError, match="n_factors must be 'auto' or a whole number"):
            factors(model, bad)


def test_the_interpolated_trends_of_a_genome_are_the_exact_ones(monkeypatch):
    model = HMOGPLVRegressor().fit(*planted(10, 2)[:2])
    exact = factors(model).trends
    monkeypatch.setattr(_factors, "_MANY_OUTPUTS", 0)
    assert_allclose(factors(model).trends, exact, atol=0.01)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(2, 5))
def test_varimax_undoes_any_rotation_of_blocks(seed, count):
    blocks = np.eye(count).repeat(4, axis=0) / 2
    found = _factors._varimax(blocks @ ortho_group.rvs(count, random_state=seed))
    assert_allclose(np.abs(blocks.T @ found).max(axis=0), 1, atol=1e-6)
