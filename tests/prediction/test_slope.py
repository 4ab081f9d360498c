"""Slopes, against differences of the predictions and against a known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from skhmogp import HMOGPLVRegressor

from ..estimator.generated import design, with_factors
from ..estimator.support import fit, table

X, y = table(3, 3, 10)
QUERY = X[::13].assign(hour=lambda rows: rows.hour + 0.4, replicate=[1, 2, 3, 1, 2, 99, 99])
SMOOTH = {"kernel": "rbf", "replica_kernel": "rbf"}


@pytest.mark.parametrize("params", [{"sample_effects": False}, {"solver": "lbfgs"}], ids=str)
def test_it_is_the_difference_of_joint_predictions(params):
    model, step = fit(X, y, **SMOOTH, **params), 0.01
    both = pd.concat([QUERY.assign(hour=QUERY.hour + side * step) for side in (-1, 1)])
    contrast = np.kron([-1, 1], np.eye(len(QUERY))) / (2 * step)
    mean, covariance = model.predict(both, return_cov=True, include_noise=False)
    slope, std = model.predict_slope(QUERY, return_std=True)
    assert_allclose([slope, model.predict_slope(QUERY)], [contrast @ mean] * 2, atol=1e-3)
    assert_allclose(std**2, np.diag(contrast @ covariance @ contrast.T), rtol=0.01)
    of_trend, trend_std = model.predict_slope(QUERY[["gene", "hour"]], True, trend=True)
    assert_allclose(of_trend, contrast @ model.predict_trend(both), atol=1e-3)
    assert np.all(trend_std[-2:] < std[-2:])


@pytest.mark.parametrize(
    "params",
    [{"solver": "lbfgs"}, *({"likelihood": n} for n in ("gaussian", "lognormal", "poisson"))]
    + [{"likelihood": "binomial", "exposure_col": "trials"}],
    ids=str,
)
def test_bands_hold_the_truth_on_the_links_scale(params):
    rng, rows = np.random.default_rng(0), design(4, 4, np.linspace(0, 20, 14))
    tilt = rng.normal(0, 0.03, (4, 4))[rows.gene, rows.replicate]
    curve = np.sin(0.4 * rows.hour + rows.gene) + tilt * rows.hour
    if "exposure_col" in params:
        rows["trials"] = 200
    values = {
        "lognormal": rng.lognormal(curve, 0.1),
        "poisson": rng.poisson(100 * np.exp(curve)),
        "binomial": rng.binomial(200, expit(curve)),
    }.get(params.get("likelihood"), rng.normal(curve, 0.1))
    model = HMOGPLVRegressor(**params).fit(rows, values)
    of_trend = 0.4 * np.cos(0.4 * rows.hour + rows.gene)
    for trend, truth in (True, of_trend), (False, of_trend + tilt):
        slope, std = model.predict_slope(rows, True, trend=trend)
        assert np.mean(np.abs(slope - truth) < 1.96 * std) > 0.88
        assert np.std(slope - truth) < 0.3 * np.std(truth) and np.median(std) < 0.7 * np.std(truth)


def test_sample_effects_are_left_out():
    drawn = with_factors(0, 1, n_outputs=12)
    model = HMOGPLVRegressor().fit(drawn.X, drawn.y)
    near = drawn.X.assign(hour=drawn.X.hour + 0.03)
    assert np.std(model.predict(drawn.X) - model.predict(near)) > 0.1
    assert_allclose(model.predict_slope(drawn.X, True), model.predict_slope(near, True), atol=0.05)


def test_units_are_those_of_y_for_each_day():
    def dated(rows):
        return rows.assign(hour=pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.hour, "h"))

    found = fit(dated(X), 1000 * y).predict_slope(dated(QUERY), True)
    assert_allclose(np.divide(found, 24_000), fit(X, y).predict_slope(QUERY, True), atol=1e-4)


def test_one_of_several_inputs():
    rows = X.assign(dose=X.index % 4, fixed=1.0)
    model = fit(rows, 0.3 * rows.hour - 2 * rows.dose + y / 20, max_iter=20)
    assert np.median(model.predict_slope(rows, along="hour")) == pytest.approx(0.3, rel=0.1)
    assert np.median(model.predict_slope(rows, along=3)) == pytest.approx(-2, rel=0.1)
    for along in None, "gene", 0:
        with pytest.raises(ValueError, match="names no input. The inputs are 'hour', 'dose'"):
            model.predict_slope(rows, along=along)
    with pytest.raises(ValueError, match="'fixed' had a single value"):
        model.predict_slope(rows, along="fixed")


def test_a_rough_kernel_has_no_spread_of_slopes():
    model = fit(X, y, replica_kernel="matern12")
    assert np.isfinite(
        [model.predict_slope(QUERY), *model.predict_slope(QUERY, True, trend=True)]
    ).all()
    with pytest.raises(ValueError, match="replica_kernel is a Matérn 1/2"):
        model.predict_slope(QUERY, return_std=True)
