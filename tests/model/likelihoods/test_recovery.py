"""Fits find what generated the table, and their predictions are calibrated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skhmogp import HMOGPLVRegressor

from .support import COLUMNS, CONTINUOUS, COUNTS, distribution, make_curves, make_table, rmse


def holds(model, X, values, include_noise):
    lower, upper = model.predict_interval(X, include_noise=include_noise)
    return (lower <= values) & (values <= upper)


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.parametrize("level", [-0.5, 3.0])
def test_randomised_quantile_residuals_are_uniform(name, level):
    table, rng = make_table(name, level, 0.3, seed=1, n_outputs=25), np.random.default_rng(0)
    hidden = rng.random(len(table)) < 0.4
    model = HMOGPLVRegressor(likelihood=name).fit(table[COLUMNS][~hidden], table.y[~hidden])
    X, y = table[COLUMNS][hidden], table.y[hidden].to_numpy(dtype=int)
    row = np.arange(len(y)).repeat(y + 1)
    counts = np.concatenate([np.arange(top + 1) for top in y])
    at_most = np.bincount(row, np.exp(model.log_density(X.iloc[row], counts)))
    residuals = at_most - rng.random(len(y)) * np.exp(model.log_density(X, y))
    assert stats.kstest(residuals, "uniform").pvalue > 0.005
    assert 0.88 < stats.norm.ppf(residuals).std() < 1.12


@pytest.mark.parametrize("name", COUNTS)
def test_exposure_multiplies_the_mean(name):
    table = make_curves()
    depth, rate = (
        np.exp(np.random.default_rng(0).normal(8, 1.5, len(table))),
        np.exp(table.curve - 5),
    )
    y = distribution(name, np.log(rate * depth), 0.05).rvs(random_state=0)
    X, options = table[COLUMNS].assign(depth=depth), {"likelihood": name, "exposure_col": "depth"}
    model = HMOGPLVRegressor(**options).fit(X, y)
    mean = model.predict(X)
    assert rmse(np.log(mean), np.log(rate * depth)) < 0.2
    assert_allclose(model.predict(X.assign(depth=2 * depth)), 2 * mean)
    assert_array_equal(model.predict_trend(X), model.predict_trend(X.assign(depth=1.0)))
    assert rmse(np.log(model.predict_trend(X)), np.log(rate)) < 0.3
    in_millions = X.assign(depth=depth / 1e6)
    assert_allclose(
        HMOGPLVRegressor(**options).fit(in_millions, y).predict(in_millions), mean, 1e-3
    )


def test_dispersions_follow_a_trend_in_the_mean():
    table = make_curves(n_outputs=120, n_replicas=3, n_points=6)
    level = np.linspace(0.5, 7, 120)
    truth = 0.03 + 1.5 * np.exp(-level)
    curve = level[table.output] + table.curve.to_numpy() / 2
    y = distribution("negative_binomial", curve, truth[table.output]).rvs(random_state=0)
    X = table[COLUMNS].assign(output=[f"gene {code:03}" for code in table.output])
    # On so few genes, sample effects would take over part of the smallest dispersions.
    model = HMOGPLVRegressor(likelihood="negative_binomial", sample_effects=False).fit(X, y)
    errors = np.log(model.likelihood_params_.dispersion / truth)
    # Eighteen rows alone would give errors of 0.45 at the very best.
    assert errors.std() < 0.25
    assert_allclose(errors.reshape(4, -1).mean(axis=1), 0, atol=0.25)


def test_outputs_with_many_rows_keep_their_own_dispersions():
    table, truth = make_curves(n_replicas=6, n_points=20), np.array([0.05, 0.15, 0.5, 1.5])
    y = distribution("negative_binomial", table.curve + 5, truth[table.output]).rvs(random_state=0)
    X = table[COLUMNS].assign(output=np.array(list("dcba"))[table.output])
    model = HMOGPLVRegressor(likelihood="negative_binomial").fit(X, y)
    assert_allclose(np.log(model.likelihood_params_.dispersion / truth[::-1]), 0, atol=0.6)


def test_degrees_of_freedom_tell_heavy_tails_from_light_ones():
    table = make_curves(n_outputs=6, n_replicas=8, n_points=25)
    shape = np.where(table.output < 3, 3.0, 1e3)
    y = distribution("student_t", table.curve, 0.1, shape).rvs(random_state=0)
    model = HMOGPLVRegressor(likelihood="student_t").fit(table[COLUMNS], y)
    found = model.likelihood_params_.degrees_of_freedom
    assert np.median(found[:3]) < 5 < 8 < np.median(found[3:])
    assert_allclose(np.sqrt(model.noise_variance_), np.sqrt(0.1), rtol=0.25)
    assert holds(model, table[COLUMNS], table.curve, False).mean() > 0.9


def test_lognormal_intervals_hold_at_each_level():
    table = make_curves(n_replicas=6, n_points=24)
    curve = 0.4 * table.x + table.curve / 3
    y = distribution("lognormal", curve, 0.04).rvs(random_state=0)
    model = HMOGPLVRegressor(likelihood="lognormal").fit(table[COLUMNS], y)
    inside = pd.Series(holds(model, table[COLUMNS], y, True))
    assert inside.groupby(pd.qcut(curve, 4, labels=False)).mean().min() > 0.9
    assert_allclose(np.sqrt(model.noise_variance_), 0.2, rtol=0.2)


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("side", [-1, 1])
def test_censoring_removes_the_bias_at_a_detection_limit(name, side):
    table = make_curves(n_replicas=8)
    curve = side * (0.45 * table.x + 0.1 * table.curve - 3.9).to_numpy()
    given, limit = distribution(name, curve, 0.09, 6.0), float(name == "lognormal")
    y = given.rvs(random_state=0)
    cut = side * (y - limit) > 0
    X, y, last = table[COLUMNS].assign(side=side * cut), np.where(cut, limit, y), table.x == 10
    model = HMOGPLVRegressor(likelihood=name, censored_col="side").fit(X, y)
    link = np.log if name == "lognormal" else np.array
    assert abs(np.mean(link(y[last]) - curve[last])) > 0.5
    assert abs(np.mean(link(model.predict(X[last])) - link(given.mean()[last]))) < 0.2
    assert holds(model, X, given.mean(), False).mean() > 0.85

    # Only log_density reads the column, and gives the chance of that side.
    assert_array_equal(model.predict(X), model.predict(X.assign(side=0)))
    lower = model.predict_interval(X, 0.6)[0]
    assert_allclose(np.exp(model.log_density(X.assign(side=-1), lower)), 0.2, rtol=1e-4)
    assert_allclose(np.exp(model.log_density(X.assign(side=1), lower)), 0.8, rtol=1e-4)


@pytest.mark.parametrize("code", [-999.0, 1e200])
def test_students_t_ignores_a_code_for_missing(code):
    table = make_table("gaussian", noise=0.02)
    X, y = table[COLUMNS], table.y.mask(table.index == 7, code)
    model = HMOGPLVRegressor(likelihood="student_t").fit(X, y)
    assert rmse(model.predict(X), table.truth) < 0.12
    assert np.argmin(model.likelihood_params_.degrees_of_freedom) == 0
    density = model.log_density(X, y)
    assert np.isfinite(density).all()
    assert np.argmin(density) == 7


def test_students_t_keeps_a_narrow_peak_that_replicas_share():
    table = make_curves(n_points=20)
    truth = 10 * np.exp(-(((table.x - 2 - 2 * table.output) / 0.3) ** 2))
    y = distribution("gaussian", truth, 0.01).rvs(random_state=0)
    model = HMOGPLVRegressor(likelihood="student_t").fit(table[COLUMNS], y)
    assert rmse(model.predict(table[COLUMNS]), truth) < 0.1


def test_students_t_takes_a_known_variance():
    table = make_curves()
    known = np.where(table.index % 2, 1.0, 0.0)
    y = distribution("gaussian", table.curve, 0.01 + known).rvs(random_state=0)
    X = table[COLUMNS]
    model = HMOGPLVRegressor(likelihood="student_t").fit(X, y, known)
    assert np.sqrt(model.noise_variance_).max() < 0.2
    without, with_known = (model.predict(X, True, noise_variance=v)[1] for v in (None, known))
    assert_allclose(with_known**2 - without**2, known, atol=1e-9)
