"""Trends, draws, deeper hierarchies, summaries and conditioning, against a known truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skhmogp import HMOGPLVRegressor
from skhmogp.datasets import make_hierarchical
from skhmogp.metrics import coverage, nmse

from .curves import draw, table


@pytest.mark.slow
def test_trend_intervals_hold_the_true_trend():
    shares = []
    for seed in range(6):
        options = {"trend_variance": 1.0, "replica_variance": 0.3, "latent_kernel": "linear"}
        X, y, truth = make_hierarchical(
            8, 6, 12, common_inputs=True, return_truth=True, random_state=seed, **options
        )
        mean, std = HMOGPLVRegressor().fit(X, y).predict_trend(X, return_std=True)
        shares.append(coverage(truth.trend, mean, std))
    assert 0.88 < np.mean(shares) < 0.99


@pytest.mark.parametrize("inference", ["collapsed", "kronecker"])
@pytest.mark.parametrize("include_noise", [True, False])
def test_draws_have_the_predicted_moments(inference, include_noise):
    X, y = make_hierarchical(4, 3, 6, common_inputs=True, random_state=0)
    model = HMOGPLVRegressor(inference=inference, tol=1e-2).fit(X, y)
    rows = np.array([[0, 0, 1], [0, 0, 1], [0, 1, 1.5], [1, 1, 1.5], [2, 7, 4], [3, 7, 4.2]])
    mean, covariance = model.predict(rows, return_cov=True, include_noise=include_noise)
    std = model.predict(rows, return_std=True, include_noise=include_noise)[1]
    assert_allclose(np.diag(covariance), std**2, rtol=1e-6)
    noise = covariance[0, 0] - covariance[0, 1]
    assert noise == pytest.approx(include_noise * model.noise_variance_[0], abs=1e-9)
    draws = model.sample_y(rows, 40_000, include_noise=include_noise)
    assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=0.02)
    assert_allclose((np.cov(draws) - covariance) / np.outer(std, std), 0, atol=0.03)


def test_three_levels_beat_two_on_a_new_animal_of_a_known_batch():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 10)
    curves = draw(rng, x, 3, 1, 1) + draw(rng, x, 3, 5, 1) + 0.3 * draw(rng, x, 3, 5, 4)
    X, y = table(curves, x, rng, noise=0.1)
    new = X[:, 2] == 3
    nested = HMOGPLVRegressor(replica_col=[1, 2]).fit(X[~new], y[~new])
    assert len(nested.replicas_) == 15
    flat_X = np.column_stack([X[:, 0], 4 * X[:, 1] + X[:, 2], X[:, 3]])
    flat = HMOGPLVRegressor().fit(flat_X[~new], y[~new])
    assert nmse(y[new], nested.predict(X[new])) < 0.3 * nmse(y[new], flat.predict(flat_X[new]))


@pytest.mark.slow
def test_variance_components_and_correlation_match_the_generator():
    rng, x = np.random.default_rng(0), np.linspace(0, 30, 24)
    loading = np.tile([1.0, -1.0, 0.8, 1.2], 4)[:, None, None]
    parts = {
        "shared_trend": loading * draw(rng, x, 1, 1, lengthscale=2),
        "shared_replica": 0.7 * loading * draw(rng, x, 1, 6, lengthscale=2),
        "own_trend": 0.6 * draw(rng, x, 16, 1, lengthscale=2),
        "own_replica": 0.5 * draw(rng, x, 16, 6, lengthscale=3),
        "noise": 0.3 * rng.normal(size=(16, 6, 24)),
    }
    model = HMOGPLVRegressor().fit(*table(sum(parts.values()), x, rng, noise=0))
    variances = {name: part.var(axis=(1, 2)) for name, part in parts.items()}
    shares = model.variance_components()
    assert_allclose(sum(shares.values()), 1)
    for name, variance in variances.items():
        assert np.abs(shares[name] - variance / sum(variances.values())).mean() < 0.08, name
    curves = (sum(parts.values()) - parts["noise"]).reshape(16, -1)
    assert np.abs(model.output_correlation() - np.corrcoef(curves)).mean() < 0.1


SOLVERS = {
    "one block": ((14, 3, 10), {}),
    "arrow, shared noise": ((6, 40, 5), {"noise": "shared"}),
    "kronecker": ((14, 3, 10), {"inference": "kronecker", "tol": 1e-3}),
    "rbf, curve noise": ((14, 3, 10), {"latent_kernel": "rbf", "noise": "curve", "tol": 1e-3}),
    "learned inducing": (
        (14, 3, 10),
        {"output_effects": False, "n_inducing": 8},
    ),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_condition_on_new_outputs_and_replicas_comes_close_to_a_refit(solver):
    sizes, params = SOLVERS[solver]
    X, y = make_hierarchical(*sizes, common_inputs=True, latent_kernel="linear", random_state=0)
    train = np.random.default_rng(0).random(len(y)) < 0.7
    refit = HMOGPLVRegressor(**params).fit(X[train], y[train])
    for late in (X[:, 0] < 2, X[:, 1] == 1):
        earlier = HMOGPLVRegressor(**params).fit(X[train & ~late], y[train & ~late])
        before = earlier.predict(X[~late], return_std=True)
        model = earlier.condition(X[train & late], y[train & late])
        assert_array_equal(earlier.predict(X[~late], return_std=True), before)
        assert_array_equal(model.outputs_, refit.outputs_)
        assert (model.kernel_, model.replica_kernel_) == (earlier.kernel_, earlier.replica_kernel_)
        test = late & ~train
        assert nmse(y[test], model.predict(X[test])) < 1.5 * nmse(y[test], refit.predict(X[test]))


def test_condition_on_later_visits_extends_the_inducing_inputs():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 40)
    X, y = table(draw(rng, x, 3, 1) + 0.5 * draw(rng, x, 3, 3), x, rng, noise=0.05)
    late = X[:, 2] > 7
    model = HMOGPLVRegressor().fit(X[~late], y[~late]).condition(X[late][::2], y[late][::2])
    assert nmse(y[late][1::2], model.predict(X[late][1::2])) < 0.05
