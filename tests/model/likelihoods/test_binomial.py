"""Successes out of trials, against SciPy's beta-binomial and tables with a known truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from skhmogp import HMOGPLVRegressor
from skhmogp._model.likelihoods.binomial import Binomial

from .support import BY_NAME, COLUMNS, belief, fine_grid, make_curves, rmse

BINOMIAL, FEATURES = Binomial(), [*COLUMNS, "trials"]
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
rows = given(
    st.floats(-6, 6),
    st.floats(-7, 1.5).map(np.exp),
    st.floats(-6, 1).map(np.exp),
    st.sampled_from([1, 2, 7, 63, 150, 3000]),
    st.floats(0.002, 0.998),
)


def given_curve(trials, curve, noise):
    return stats.betabinom(trials, 1 / (noise * expit(-curve)), 1 / (noise * expit(curve)))


def at(mean, variance, noise, trials):
    found = belief(mean, variance, noise)
    return replace(found, exposure=trials + 0 * found.mean)


def all_masses(mean, variance, noise, trials):
    counts = np.arange(trials + 1.0)
    return np.exp(
        BINOMIAL.log_density(counts, 0 * counts, at(mean + 0 * counts, variance, noise, trials))
    )


@quick
@rows
def test_a_rows_evidence(mean, variance, noise, trials, share):
    y = np.r_[np.searchsorted(all_masses(mean, variance, noise, trials).cumsum(), share) * 1.0]
    curve, weights = fine_grid(mean, variance, mean)

    def masses(factor):
        return weights * given_curve(trials, curve.clip(-15, 15), noise * factor).pmf(y)

    centre = np.average(curve, weights=masses(1))
    spread = np.average((curve - centre) ** 2, weights=masses(1))
    row = at(mean, variance, noise, trials)
    found = BINOMIAL.evidence(y, 0 * y, row)
    assert_allclose(BINOMIAL.log_density(y, 0 * y, row), np.log(masses(1).sum()), atol=1e-4)
    assert_allclose(mean + variance * found.slope, centre, atol=0.02 * np.sqrt(spread))
    assert_allclose(variance - variance**2 * found.curvature, spread, rtol=0.04)
    in_noise = np.log(masses(1.01).sum() / masses(1 / 1.01).sum()) / (2 * np.log(1.01))
    assert_allclose((found.quadratic - found.trace) / 2, in_noise, rtol=0.01, atol=0.01)


@quick
@rows
def test_the_masses_give_the_rest(mean, variance, noise, trials, share):
    masses, row = all_masses(mean, variance, noise, trials), at(mean, variance, noise, trials)
    counts, below = np.arange(trials + 1.0), masses.cumsum()
    assert below[-1] == pytest.approx(1, abs=1e-5)
    centre, spread = BINOMIAL.moments(row)
    assert_allclose(centre, masses @ counts, rtol=1e-4)
    assert_allclose(spread + BINOMIAL.scatter(row), masses @ (counts - centre) ** 2, rtol=1e-3)
    some = counts[:: trials // 40 + 1]
    found = BINOMIAL.distribution(some, at(mean + 0 * some, variance, noise, trials))
    assert_allclose(found, below[some.astype(int)], atol=2e-4)
    least = int(BINOMIAL.quantile(share, row)[0])
    assert below[least] - masses[least] - 2e-4 < share < below[least] + 2e-4


@pytest.mark.parametrize("trials", [1e9, 1e12])
def test_rare_successes_are_negative_binomial(trials):
    y, curve = np.array([0.0, 3, 40, 900]), np.log([2.0, 2, 60, 500])
    row, counts = at(curve - np.log(trials), 0.3, 0.2, trials), belief(curve, 0.3, 0.2)
    other = BY_NAME["negative_binomial"]
    assert_allclose(BINOMIAL.log_density(y, 0 * y, row), other.log_density(y, 0 * y, counts), 5e-3)
    assert_allclose(BINOMIAL.quantile(0.9, row), other.quantile(0.9, counts), rtol=0.02)


def test_the_score_has_no_bias_and_its_variance_is_the_information():
    y = np.arange(21.0)
    score, information = BINOMIAL.score(y, 0 * y, at(0 * y - 1, 0, 0.4, 20))
    masses = given_curve(20, -1, 0.4).pmf(y)
    assert_allclose([masses @ score, masses @ score**2], [0, information[0]], atol=1e-9)


@pytest.fixture(scope="module")
def table():
    table, rng = make_curves(n_outputs=3, n_replicas=6), np.random.default_rng(0)
    table["curve"] += np.take([-4, 0, 2], table.output)
    table["trials"] = rng.integers(20, 400, len(table))
    y = given_curve(table.trials, table.curve, 0.15).rvs(random_state=rng)
    return table.assign(y=y.astype(float))


@pytest.fixture(scope="module")
def model(table):
    estimator = HMOGPLVRegressor(likelihood="binomial", exposure_col="trials")
    return estimator.fit(table[FEATURES], table.y)


def test_it_recovers_the_shares_and_the_dispersion(table, model):
    X, truth = table[FEATURES], expit(table.curve)
    assert model.converged_
    assert rmse(model.predict(X) / X.trials, truth) < 0.6 * rmse(table.y / X.trials, truth)
    assert_allclose(model.likelihood_params_.dispersion, 0.15, rtol=0.5)
    of_trend = truth.groupby([table.output, table.x]).transform("mean")
    assert rmse(model.predict_trend(table[COLUMNS]), of_trend) < 0.04


def test_draws_and_limits_stay_within_the_trials(table, model):
    X = table[FEATURES][::17].assign(replica=99)
    draws, (lower, upper) = model.sample_y(X, 20_000).T, model.predict_interval(X, 0.8)
    mean, std = model.predict(X, return_std=True)
    assert_array_equal(draws, draws.round().clip(0, X.trials))
    assert_allclose((draws.mean(axis=0) - mean) / std, 0, atol=0.03)
    assert_allclose(draws.std(axis=0), std, rtol=0.05)
    for limit, share in (lower, 0.1), (upper, 0.9):
        assert np.all(np.mean(draws < limit, axis=0) < share + 0.01)
        assert np.all(np.mean(draws <= limit, axis=0) > share - 0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("trials", [1, 10, 10**9])
def test_extreme_tables(share, trials):
    X = make_curves(n_outputs=2, n_replicas=3, n_points=6)[COLUMNS].assign(trials=trials)
    y = np.random.default_rng(0).binomial(trials, share, len(X))
    model = HMOGPLVRegressor(likelihood="binomial", exposure_col="trials").fit(X, y)
    assert model.predict(X).mean() / trials == pytest.approx(y.mean() / trials, abs=0.05)
    lower, upper = model.predict_interval(X)
    assert np.mean((lower <= y) & (y <= upper)) > 0.9 and upper.max() <= trials


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", 500.0, "y is 500.0 for the output 0 in row 3.*more successes than trials"),
        ("y", 0.25, "y is 0.25 .* not their share"),
        ("y", -1.0, "cannot be negative"),
        ("trials", 400.5, "exposure_col is 400.5 in row 3.*whole number of trials"),
    ],
)
def test_errors(table, model, column, value, message):
    bad = table.astype({column: float})
    bad.loc[3, column] = value
    before = model.predict(table[FEATURES])
    for call in model.fit, model.condition, model.log_density:
        with pytest.raises(ValueError, match=message):
            call(bad[FEATURES], bad.y)
    if column == "trials":
        with pytest.raises(ValueError, match=message):
            model.predict(bad[FEATURES])
    assert_array_equal(model.predict(table[FEATURES]), before)


def test_it_needs_the_trials(table):
    with pytest.raises(ValueError, match="likelihood='binomial' needs exposure_col"):
        HMOGPLVRegressor(likelihood={1: "binomial"}).fit(table[COLUMNS], table.y)
