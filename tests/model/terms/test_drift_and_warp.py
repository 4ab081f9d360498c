"""Curves that grow, and sampling that is dense early and sparse late."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import Matern

from skhmogp import HMOGPLVRegressor

from ...estimator.generated import error, from_curve, held
from ...estimator.support import fit, moments, table

EVEN, UNEVEN = np.arange(12.0), np.array([0, 0.25, 0.5, 1, 2, 4, 8, 12, 24])


def line(hours):
    return 1 + hours / 2


def dose(hours):
    return 3 * (np.exp(-hours / 6) - np.exp(-2 * hours))


def forecast(drawn, **params):
    """A model of the first two thirds, and the rows and values of the last."""
    late = (drawn.X.hour > 7).to_numpy()
    model = HMOGPLVRegressor(**params).fit(drawn.X[~late], drawn.y[~late])
    return model, drawn.X[late], drawn.y[late]


@pytest.mark.parametrize("seed", range(2))
def test_each_replica_goes_on_at_its_own_slope(seed):
    drawn = from_curve(seed, line, EVEN)
    assert error(*forecast(drawn, drift=False)) > error(*(drifting := forecast(drawn)))
    assert error(*drifting) < 0.2 and held(*drifting) > 0.88


@pytest.mark.parametrize(
    "curve",
    [
        lambda t: 3 * (1 - np.exp(-t / 1.5)),
        lambda t: 3 * np.exp(-((t - 4) ** 2) / 6),
    ],
    ids=["levels off", "returns"],
)
def test_a_curve_that_stops_rising_is_not_shot_into_the_sky(curve):
    results = [forecast(from_curve(seed, curve, EVEN)) for seed in range(3)]
    # Going on at the mean slope of the rise would miss by 1.5 or more.
    assert np.mean([error(*result) for result in results]) < 1
    assert np.mean([held(*result) for result in results]) > 0.9


def test_the_noise_follows_its_growth_along_x():
    drawn = from_curve(0, line, EVEN, n_replicas=10, noise=0)
    y = np.random.default_rng(0).normal(drawn.y, 0.05 * np.exp(drawn.X.hour / 5))
    model, rows = HMOGPLVRegressor().fit(drawn.X, y), drawn.X[:3].assign(hour=[0, 11, 1e3])
    curve = model.predict(rows, return_std=True, include_noise=False)[1]
    first, last, beyond = np.sqrt(moments(model, rows)[1] ** 2 - curve**2)
    assert_allclose(np.log([first, last]), np.log([0.05, 0.45]), atol=0.5)
    assert beyond == pytest.approx(last)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("curve", "hours"), [(line, EVEN), (np.exp, EVEN / 3), (dose, UNEVEN)])
def test_far_beyond_the_data_means_stay_finite_and_intervals_widen(curve, hours, side):
    drawn = from_curve(0, curve, hours, n_replicas=3)
    model, spans = fit(drawn.X, drawn.y, max_iter=20), np.array([1, 2, 10, 1e3, 1e6, 1e12])
    rows = drawn.X.loc[[0] * len(spans)].assign(hour=hours.max() * (0.5 + side * spans))
    mean, std = moments(model, rows)
    assert (np.diff(std) > 0).all()
    assert (np.maximum(np.abs(mean), std) < 10 * spans * np.ptp(drawn.y)).all()


@pytest.mark.parametrize("seed", range(2))
def test_the_warp_bridges_a_late_gap_after_an_early_peak(seed):
    drawn = from_curve(seed, dose, UNEVEN, noise=0.05)
    gap = (drawn.X.hour == 8).to_numpy()
    warped, plain = (
        HMOGPLVRegressor(warp=w).fit(drawn.X[~gap], drawn.y[~gap]) for w in (True, False)
    )
    missed = error(warped, drawn.X[gap], drawn.truth[gap])
    assert missed < min(0.1, error(plain, drawn.X[gap], drawn.truth[gap]))
    assert held(warped, drawn.X[gap], drawn.y[gap]) > 0.85


@pytest.mark.parametrize(
    "hours",
    [EVEN, np.delete(EVEN, [3, 4]), np.random.default_rng(0).uniform(0, 10, 12)],
    ids=["even", "with a gap", "random"],
)
def test_the_warp_does_nothing_on_even_sampling(hours):
    X, y = from_curve(0, np.sin, hours, n_replicas=2).training
    assert_array_equal(*(moments(fit(X, y, warp=warp), X) for warp in (True, False)))


@pytest.mark.parametrize(
    "restated",
    [
        lambda hours: hours - 1000,
        lambda hours: pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, "h"),
        lambda hours: pd.to_timedelta(hours, "min"),
    ],
    ids=["negative", "dates", "durations"],
)
def test_the_warp_does_not_depend_on_the_origin_or_the_kind_of_x(restated):
    X, y = from_curve(0, dose, UNEVEN, n_replicas=2).training
    rows = X[:5].assign(hour=[-30, -0.5, 0.125, 16, 100])
    expected = moments(fit(X, y), rows)
    X, rows = (each.assign(hour=restated(each.hour)) for each in (X, rows))
    assert_allclose(moments(fit(X, y), rows), expected, atol=1e-4)


def test_sampling_that_is_dense_late_is_warped_the_other_way():
    drawn = from_curve(0, lambda hours: dose(-hours), -UNEVEN, noise=0.05)
    gap = (drawn.X.hour == -8).to_numpy()
    model = HMOGPLVRegressor().fit(drawn.X[~gap], drawn.y[~gap])
    assert error(model, drawn.X[gap], drawn.truth[gap]) < 0.1


def test_each_input_column_is_warped_by_its_own_sampling():
    X, y = from_curve(0, dose, UNEVEN, n_replicas=5).training
    bend = fit(
        X.assign(heat=X.replicate * 5.0), y, optimizer=None
    )._fitted.posterior.model.basis.axis.bend
    assert bend[0] > 0 and bend[1] == 0


def test_a_kernel_object_leaves_both_off():
    X, y = table()
    X, kernel = X.assign(hour=2**X.hour), Matern(100.0)
    off = fit(X, y, kernel=kernel, drift=False, warp=False)
    assert_array_equal(moments(fit(X, y, kernel=kernel), X), moments(off, X))
