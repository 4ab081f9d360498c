"""Subjects who respond by different amounts, against a known truth."""

import numpy as np
import pytest

import skhmogp
from skhmogp import HMOGPLVRegressor

SHAPES = {
    "bump": lambda t: np.exp(-(((t - 3) / 1.2) ** 2)),
    "plateau": lambda t: 1 - np.exp(-1.5 * t),
}


def held(truth, mean, std):
    return np.mean(np.abs(mean - truth) < 1.96 * std)


@pytest.mark.parametrize("n_arms", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_sharp_response_of_varying_size_leaves_the_noise_as_it_is(shape, n_arms, tmp_path):
    rng, (subject, t) = np.random.default_rng(0), np.indices((100, 8)).reshape(2, -1)
    treated = subject % n_arms == 0
    response = treated * SHAPES[shape](t)
    levels, sizes = rng.normal(size=100), rng.normal(3, 3, 100)
    truth = levels[subject] + response * sizes[subject]
    X, y = np.column_stack([subject, t, treated])[:, : 1 + n_arms], rng.normal(truth, 0.3)
    model = HMOGPLVRegressor(output_col=None, replica_col=0, group_col=[None, 2][n_arms - 1])
    mean, std = model.fit(X, y).predict(X, return_std=True, include_noise=False)
    assert np.sqrt(model.noise_variance_[0]) == pytest.approx(0.3, rel=0.2)
    assert 0.85 < held(truth[treated], mean[treated], std[treated]) < 0.99
    trend, trend_std = model.predict_trend(X[:8], return_std=True)
    assert held(3 * response[:8], trend, trend_std) == 1
    shares = model.variance_components()
    assert 0.3 < shares["own_replica"][0] + shares["shared_replica"][0] < 0.9

    new = X[:16] + 100 * (np.arange(1 + n_arms) == 0)
    needed = np.sqrt(1 + sizes[::n_arms].var() * response[:16] ** 2 + 0.3**2)
    skhmogp.save(model, tmp_path / "model")
    loaded = skhmogp.load(tmp_path / "model")
    for each in (loaded.population(), loaded):
        np.testing.assert_allclose(each.predict(new, return_std=True)[1], needed, rtol=0.25)
        np.testing.assert_allclose(each.condition(new, y[:16]).predict(new), mean[:16], atol=0.1)
    assert loaded.set_params(warm_start=True).fit(X, y).score(X, truth) > 0.98


def test_each_output_has_its_own_response():
    rng, (output, subject, t) = np.random.default_rng(0), np.indices((4, 30, 10)).reshape(3, -1)
    response = SHAPES["bump"](t - output)
    truth = rng.normal(size=(4, 30))[output, subject] + response * rng.normal(4, 3, 30)[subject]
    X = np.column_stack([output, subject, t])
    model = HMOGPLVRegressor().fit(X, rng.normal(truth, 0.3))
    mean, std = model.predict(X, return_std=True, include_noise=False)
    assert np.sqrt(np.mean((mean - truth) ** 2)) < 0.2
    assert 0.85 < held(truth, mean, std) < 0.995
    some = slice(None, None, 37)
    covariance = model.predict(X[some], return_cov=True, include_noise=False)[1]
    np.testing.assert_allclose(np.diag(covariance), std[some] ** 2, rtol=1e-4)


def test_only_the_treated_arm_has_a_wide_peak():
    hours = np.array([0, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24])
    rng, (subject, visit) = np.random.default_rng(1), np.indices((24, 11)).reshape(2, -1)
    t, sizes = hours[visit], rng.normal(5, 2, 24) * (np.arange(24) % 2)
    y = rng.normal(
        rng.normal(0, 0.5, 24)[subject] + sizes[subject] * t / 2 * np.exp(1 - t / 2), 0.3
    )
    model = HMOGPLVRegressor(output_col=None, replica_col=0, group_col=2)
    model.fit(np.column_stack([subject, t, subject % 2]), y)
    peaks, new = y[t == 2].reshape(12, 2), [[99, 2, 0], [99, 2, 1]]
    trend, std = model.predict_trend(new, return_std=True)
    np.testing.assert_allclose(trend, peaks.mean(axis=0), atol=0.2)
    assert std[1] == pytest.approx(peaks[:, 1].std(ddof=1) / 12**0.5, rel=0.25)
    placebo, treated = model.predict(new, return_std=True)[1]
    assert treated > 2 * placebo
