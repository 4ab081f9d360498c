"""Features of curves whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.gaussian_process.kernels import ExpSineSquared

from skhmogp import HMOGPLVRegressor
from skhmogp.analysis import curve_features, trend_test

from .support import grid

FINE = np.linspace(0, 10, 2001)


def table(model, *arguments, **options):
    return pd.DataFrame(curve_features(model, *arguments, **options))


def features_of(curve, threshold):
    slope = np.gradient(curve, FINE)
    extremes = curve.max(), FINE[curve.argmax()], curve.min(), FINE[curve.argmin()]
    crossing = FINE[np.argmax(curve >= threshold)]
    return *extremes, np.trapezoid(curve, FINE), slope.max(), FINE[slope.argmax()], crossing


@pytest.mark.parametrize(
    ("by", "options"),
    [
        ("trend", {}),
        ("replica", {}),
        ("replica", {"solver": "lbfgs", "latent_kernel": "linear"}),
        ("trend", {"likelihood": "negative_binomial"}),
    ],
)
def test_intervals_hold_the_truth_and_their_estimate(by, options):
    rng, X = np.random.default_rng(0), grid(6, 5, np.linspace(0, 10, 16))
    centre, height, level = rng.uniform(3, 7, 6), rng.uniform(2, 3, 6), rng.normal(0, 0.15, (6, 5))
    link = (lambda curve: np.exp(3 + curve)) if "likelihood" in options else np.asarray

    def bump(output, x):
        return height[output] * np.exp(-((x - centre[output]) ** 2) / 4) + 0.3 * np.sin(0.6 * x)

    y = bump(X["output"], X["x"]) + level[X["output"], X["replica"]] + rng.normal(0, 0.15, len(X))
    y = rng.poisson(link(y)) if "likelihood" in options else y
    found = table(HMOGPLVRegressor(**options).fit(X, y), by, threshold=float(link(1.2)))
    levels = level if by == "replica" else np.zeros((6, 1))
    curves = [link(bump(output, FINE) + each) for output in range(6) for each in levels[output]]
    truth = np.array([features_of(curve, link(1.2)) for curve in curves])
    estimate, lower, upper = found[["estimate", "lower", "upper"]].to_numpy().T.reshape(3, -1, 8)
    assert ((lower <= estimate) & (estimate <= upper)).all()
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.88
    assert_allclose(estimate[:, [1, 7]], truth[:, [1, 7]], atol=0.5)
    assert np.median((upper - lower)[:, [1, 7]]) < 1.2


@pytest.fixture(scope="module")
def lines():
    """Output 0 rises by 1 or by 2 for each x, by its arm, and output 1 falls."""
    X = grid(2, 6, np.arange(11)).assign(arm=lambda X: np.where(X["replica"] < 3, "a", "b"))
    y = X["x"] * np.where(X["arm"] == "a", 1, 2) * (1 - 2 * X["output"])
    y = y + np.random.default_rng(0).normal(0, 0.05, len(X))
    return X, y, HMOGPLVRegressor(group_col="arm").fit(X, y)


def test_edges_and_thresholds_out_of_reach_are_reported(lines):
    found = table(lines[2], window=(2, 8), threshold=12).set_index(["output", "group", "feature"])
    estimate = found["estimate"].unstack()
    assert estimate["peak_x"].tolist() == [8, 8, 2, 2]
    assert_allclose(estimate["area"], [30, 60, -30, -60], rtol=0.01)
    assert_allclose(estimate["crossing_x"], [np.nan, 6, np.nan, np.nan], atol=0.05)
    assert found.loc[0, "a", "crossing_x"].isna().all()
    falling = table(lines[2], outputs=1, threshold=-8).query("feature == 'crossing_x'")
    assert_allclose(falling["estimate"], [8, 4], atol=0.05)


def test_estimates_are_those_of_predict_trend_whatever_else_is_asked(lines):
    X, _, model = lines
    found = table(model, outputs=[1, 0]).query("output == 0").reset_index(drop=True)
    pd.testing.assert_frame_equal(found, table(model, outputs=0), rtol=1e-6)
    ends = model.predict_trend(X.query("output == 0 and x == 10 and replica in (0, 5)"))
    assert_allclose(found.query("feature == 'peak'")["estimate"], ends)


@pytest.mark.parametrize("start", [pd.Timestamp("2020-03-01"), pd.Timedelta(0)])
def test_times_are_dates_where_x_is(lines, start):
    X, y, _ = lines
    day = pd.Timedelta(days=1)
    model = HMOGPLVRegressor(group_col="arm").fit(X.assign(x=start + X["x"] * day), y)
    found = table(model, outputs=0, window=(start + 2 * day, start + 8 * day), threshold=12)
    estimate = found.set_index(["group", "feature"])["estimate"]
    assert estimate["a", "peak_x"] == start + 8 * day
    assert abs(estimate["b", "crossing_x"] - (start + 6 * day)) < 0.05 * day
    assert pd.isna(estimate["a", "crossing_x"])
    assert estimate["a", "area"] == pytest.approx(30, rel=0.01)


def test_other_inputs_are_averaged_over():
    X = grid(1, 3, np.arange(8)).merge(pd.Series([0, 1, 5], name="dose"), how="cross")
    y = X["x"] + 2 * X["dose"] + np.random.default_rng(0).normal(0, 0.05, len(X))
    model = HMOGPLVRegressor().fit(X, y)
    peaks = [table(model, along=along)["estimate"][0] for along in ("x", "dose")]
    assert_allclose(peaks, [7 + 4, 3.5 + 10], atol=0.2)


@pytest.mark.parametrize("drift", [0, 0.03])
def test_times_wrap_under_a_period(drift):
    X, peaks = grid(4, 3, np.arange(6, 78, 2)), np.array([0.05, 9, 22, 23.9])
    y = np.cos((X["x"] - peaks[X["output"]]) * np.pi / 12) + drift * (X["x"] - 42)
    model = HMOGPLVRegressor(period=24).fit(X, y + np.random.default_rng(0).normal(0, 0.1, len(X)))
    found = table(model, threshold=0).set_index("feature")
    for feature, lag in ("peak_x", 0), ("trough_x", 12), ("crossing_x", 18):
        times = found.loc[feature]
        assert times["estimate"].between(0, 24, inclusive="left").all()
        assert_allclose((times["estimate"] - peaks - lag + 12) % 24, 12, atol=0.7)
        assert (times["upper"] - times["lower"]).between(0, 6).all()
    assert table(model, outputs=1, window=(50, 62))["estimate"][1] == pytest.approx(57, abs=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "group"}, "by must be one of .*'group'"),
        ({"outputs": [7]}, "outputs holds 7"),
        ({"window": 3}, "window=3 is no range.* from 0 to 10"),
        ({"window": (8, 2)}, "is empty"),
        ({"window": (20, 30)}, "outside the training rows"),
        ({"window": (None, 3)}, "not in the units"),
        ({"window": pd.to_datetime(["2020", "2021"])}, "not in the units"),
        ({"threshold": np.nan}, "threshold must be a number"),
        ({"along": "arm"}, "along must be the name of an input"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_arguments_are_named(lines, arguments, message):
    with pytest.raises(ValueError, match=message):
        curve_features(lines[2], **arguments)


def indexed(model, **options):
    return table(model, **options).set_index(["output", "feature"])


def test_the_lag_the_growth_rate_and_the_halfway_point():
    rng = np.random.default_rng(0)
    X = pd.MultiIndex.from_product([range(21), range(4), range(25)], names=["well", "n", "hour"])
    X, (middle, width) = X.to_frame(index=False), rng.uniform([9, 1.5], [14, 2], (21, 2)).T
    height = np.r_[np.full(20, 3.0), 0]

    def log_density(well, hour):
        return height[well] * expit((hour - middle[well]) / width[well]) - 3

    y = np.exp(log_density(X.well, X.hour) + rng.normal(0, 0.05, len(X)))
    model = HMOGPLVRegressor(likelihood="lognormal").fit(X, y)
    names, wells = ["steepest", "lag_x", "halfway_x"], np.arange(20)
    found = indexed(model, features=names, scale="link")
    start, end, rate = log_density(wells, 0), log_density(wells, 24), 0.75 / width[:20]
    lag = middle[:20] - (-1.5 - start) / rate
    halfway = middle[:20] + width[:20] * logit(((start + end) / 2 + 3) / 3)
    truth, grown = np.column_stack([rate, lag, halfway]).ravel(), found.iloc[:60]
    np.testing.assert_allclose(grown.estimate, truth, rtol=0.1)
    assert np.mean((grown.lower <= truth) & (truth <= grown.upper)) >= 0.88
    assert found.loc[20].loc[names[1:], ["estimate", "lower", "upper"]].isna().all(axis=None)

    falling = HMOGPLVRegressor().fit(X[X.well < 3], -np.log(y[X.well < 3]))
    found = indexed(falling, features=["steepest_fall", "steepest_fall_x", "lag_x"]).estimate
    np.testing.assert_allclose(found[:, "steepest_fall"], -rate[:3], rtol=0.1)
    np.testing.assert_allclose(found[:, "steepest_fall_x"], middle[:3], atol=0.6)
    assert found[:, "lag_x"].isna().all()
    for options, message in [
        ({"features": ["lag"]}, "features must be one of.*'lag_x'"),
        ({"features": []}, "features must be one of"),
        ({"features": "crossing_x"}, "needs a threshold"),
        ({"scale": "log"}, "'response', 'link'"),
    ]:
        with pytest.raises(ValueError, match=message):
            curve_features(falling, **options)


def test_features_keep_to_an_outputs_own_range():
    X = pd.MultiIndex.from_product([range(4), range(3), range(12)], names=["gene", "n", "day"])
    X = X.to_frame(index=False)
    y = X.day + np.random.default_rng(0).normal(0, 0.05, len(X))
    model = HMOGPLVRegressor().fit(X.assign(day=X.day / np.where(X.gene == 2, 22, 1)), y)
    found = indexed(model, outputs=[3, 2, 0], features="peak_x").estimate
    assert found.droplevel(1).to_dict() == pytest.approx({3: 11, 2: 0.5, 0: 11})


def test_a_peak_at_night_under_a_periodic_kernel_object():
    levels = [[21, 22, 23, 8], range(4), range(0, 24, 4)]
    X = pd.MultiIndex.from_product(levels, names=["gene", "n", "hour"]).to_frame(index=False)
    y = np.cos(2 * np.pi * (X.hour - X.gene) / 24) + np.random.default_rng(0).normal(0, 0.05, 96)
    model = HMOGPLVRegressor(kernel=ExpSineSquared(2, 24, periodicity_bounds="fixed")).fit(X, y)
    for found in indexed(model, features="peak_x").estimate, trend_test(model).peak_x:
        np.testing.assert_allclose(found, model.outputs_, atol=0.5)
