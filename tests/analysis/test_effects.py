"""Effects against the textbook's formulas and against known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skhmogp import HMOGPLVRegressor
from skhmogp.analysis import effect, effect_curve, group_difference, group_test

from .support import bump, grid, noise, once, read

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SUMMARIES = {
    "mean": lambda y, x: np.trapezoid(y, x) / np.ptp(x),
    "area": lambda y, x: np.trapezoid(y, x),
    "change": lambda y, x: y[..., -1] - y[..., 0],
    "slope": lambda y, x: np.polyfit(x, y.T, 1, w=np.sqrt(np.trapezoid(np.eye(len(x)), x)))[0],
}


@pytest.fixture(scope="module", params=range(3))
def trial(request):
    """The model, the visits, and the values as (outputs, subjects, visits)."""
    rng, X = np.random.default_rng(request.param), grid(1, (14, 22), 5)
    visits = np.array([0, 1, 2, 6, 10.0])
    y = 50 + noise(X, rng) * (1 + X.x) * (1.5 - X.group / 2) - 2 * X.x * X.group
    return read(X.assign(x=np.resize(visits, len(X))), y), visits, y.to_numpy().reshape(-1, 36, 5)


@pytest.mark.parametrize("summary", SUMMARIES)
@pytest.mark.parametrize("first", [0, 2])
def test_complete_rows_give_welchs_test_of_the_subjects_summaries(trial, summary, first):
    model, visits, y = trial
    own = np.array([SUMMARIES[summary](each[:, first:], visits[first:]) for each in y])
    expected = stats.ttest_ind(own[:, 14:], own[:, :14], axis=1, equal_var=False)
    found = effect(model, summary, between=(1, 0), window=(visits[first], 10), level=0.9)
    np.testing.assert_allclose(found.estimate, own[:, 14:].mean(1) - own[:, :14].mean(1), 1e-5)
    np.testing.assert_allclose(found.estimate / found.std_error, expected.statistic, 1e-5)
    low, high = expected.confidence_interval(0.9)
    np.testing.assert_allclose(found.upper - found.lower, high - low, 0.02)
    trend = effect(model, summary, window=(visits[first], 10)).estimate
    np.testing.assert_allclose(trend, (own[:, 14:].mean(1) + own[:, :14].mean(1)) / 2, 1e-5)


def test_tests_intervals_and_curves_agree(trial):
    model = trial[0]
    mean = effect(model, column="group")
    np.testing.assert_allclose(group_test(model, part="level").p_value, mean.p_value, 1e-9)
    touching = effect(model, column="group", level=1 - mean.p_value[0])
    assert min(abs(touching.lower[0]), abs(touching.upper[0])) < 1e-6
    curve = effect_curve(model, [4, 10], between=(1, 0), simultaneous=False)
    for at, x in enumerate(curve.x):
        point = effect(model, between=(1, 0), window=x)
        for name in "estimate", "lower", "upper":
            np.testing.assert_allclose(curve[name][:, at], point[name], 1e-5)
    np.testing.assert_allclose(effect(model, between=(0, 1)).estimate, -mean.estimate)


def test_one_value_for_each_replica_gives_the_analysis_of_variance():
    X = grid(20, (30, 30, 30), points=1)
    y = np.random.default_rng(2).normal(size=len(X)) + 0.2 * X.group.to_numpy()
    expected = stats.f_oneway(*np.split(y.reshape(20, -1), 3, axis=1), axis=1).pvalue
    np.testing.assert_allclose(np.log(group_test(read(X, y)).p_value), np.log(expected), 0.25, 0.1)


@pytest.mark.parametrize(("count", "points"), [(40, 6), (400, 25)])
def test_the_band_holds_the_whole_curve_and_no_more(count, points):
    rng, X, held, pointwise = np.random.default_rng(1), grid(count, (6, 9), points), [], []
    for _ in range(400 // count):
        model = read(X, noise(X, rng, replica=2) * (1 + X.x) + 3 * bump(X) * X.group)
        for shares, simultaneous in (held, True), (pointwise, False):
            curve = effect_curve(model, column="group", simultaneous=simultaneous)
            shares.append((curve.lower <= 3 * bump(curve)) & (3 * bump(curve) <= curve.upper))
    assert 0.92 <= np.mean(np.all(held, axis=2)) <= 0.985
    assert 0.925 <= np.mean(pointwise) <= 0.97


def test_the_onset_is_where_the_band_first_leaves_zero():
    rng, X = np.random.default_rng(2), grid(2, (8, 8), 11)
    y = noise(X, rng, 0) + 5 * (X.x > 0.55) * X.group * (X.output == 0)
    assert effect_curve(read(X, y), column="group").onset_x == pytest.approx(
        [0.6, np.nan], nan_ok=True
    )
    dated = read(
        X.assign(x=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(10 * X.x), "D")), y
    )
    onset = effect_curve(dated, column="group").onset_x
    assert onset[0] == pd.Timestamp("2020-01-07")
    assert np.isnat(onset[1])
    window = pd.Timestamp("2020-01-07"), pd.Timestamp("2020-01-11")
    assert effect(dated, "area", column="group", window=window).estimate[0] == pytest.approx(
        20, abs=3
    )


@pytest.mark.parametrize("wander", ["line", "walk"])
def test_dropout_that_follows_earlier_values_leaves_no_bias(wander):
    rng, X = np.random.default_rng(3), grid(45, (60, 60), 5)
    steps = rng.normal(size=(45, 120, 5))
    y = noise(X, rng, 2) if wander == "line" else 1.5 * steps.cumsum(axis=2).ravel()
    y = (y - 4 * X.x * X.group).to_numpy()
    leaves = (y.reshape(steps.shape) > 0.5) & (rng.random(steps.shape) < 0.5)
    kept = (leaves.cumsum(axis=2) - leaves == 0).ravel()
    found = effect(read(X[kept], y[kept]), between=(1, 0), window=1)
    last = kept & (X.x == 1)
    assert y[last & (X.group == 1)].mean() - y[last & (X.group == 0)].mean() > -3.4
    assert found.estimate.mean() == pytest.approx(-4, abs=0.3)
    assert np.mean((found.lower < -4) & (found.upper > -4)) > 0.85


@pytest.mark.parametrize("count", [3, 80])
def test_zeros_alone_give_a_bound_and_no_huge_number(count):
    rng, X = np.random.default_rng(4), once(grid(count, (3, 3), 4))
    y = rng.negative_binomial(20, 20 / 3020, len(X)) * ((X.output > 1) | (X.group == 1))
    y[X.output == 1] = 0
    model = HMOGPLVRegressor(likelihood="negative_binomial", group_col="group", max_iter=15)
    found = effect(model.fit(X, y), column="group")
    # None in twelve samples rules out more than about three.
    assert found.lower[0] == pytest.approx(np.log(3000 * 12 / 3), abs=1)
    assert found.estimate[0] < np.log(1e5) < np.log(1e7) < found.upper[0]
    assert found.p_value[0] < 1e-6
    np.testing.assert_equal(
        [found[name][1] for name in ("estimate", "lower", "upper")], [np.nan, -np.inf, np.inf]
    )
    assert np.all(effect_curve(model, column="group").lower[0] > 2)
    mean, std = group_difference(model, X[X.output == 0], 1, 0)
    assert np.all(mean - 1.96 * std > 1)


def test_the_fitted_differences_band_follows_the_spread_and_holds_the_truth():
    rng, X = np.random.default_rng(5), grid(8, (25, 25), 8)
    y = noise(X, rng, 2) * (0.5 + 1.5 * X.x) + 2 * bump(X) * X.group * (X.output < 2)
    model, at = HMOGPLVRegressor(group_col="group", max_iter=30).fit(X, y), X[X.replica == 0]
    mean, std = group_difference(model, at, 1, 0)
    assert np.mean(np.abs(mean - 2 * bump(at) * (at.output < 2)) < 1.96 * std) > 0.88
    groups = y.groupby([X.output, X.x, X.group]).sem()
    ratio = std / np.sqrt((groups**2).groupby(["output", "x"]).sum()).to_numpy()
    assert np.all(np.abs(np.median(ratio.reshape(8, 8), axis=0) - 1) < 0.35)


@pytest.mark.parametrize("likelihood", ["gaussian", "negative_binomial"])
def test_the_band_holds_a_difference_that_the_fit_has_shrunk(likelihood):
    rng, X = np.random.default_rng(6), grid(120, (4, 4))
    unit, differs = 1.0 if likelihood == "gaussian" else 0.3, X.output < 30
    link = unit * (noise(X, rng, 0.5) + 4 * X.group * differs * np.cos(X.output + 7 * X.x))
    y = link if likelihood == "gaussian" else rng.poisson(100 * np.exp(link))
    at = X[differs & (X.replica == 0)]
    model = read(X, y, likelihood=likelihood)  # too coarse to follow the difference
    mean, std = group_difference(model, at, 1, 0)
    assert np.mean(np.abs(mean - 4 * unit * np.cos(at.output + 7 * at.x)) < 1.96 * std) > 0.88
    np.testing.assert_allclose(group_difference(model, at[7:9], 1, 0)[1], std[7:9], 1e-6)
