"""Curves that repeat, with a period that is given or has to be found."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import ConstantKernel, ExpSineSquared

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp._model.specification import Specification
from skhmogp._model.terms.cycles import periods_of
from skhmogp._table.rows import Data, Rows

from ...estimator.generated import design, error


def rhythm(hour, gene=0):
    angle = 2 * np.pi * hour / 24 + gene
    return np.sin(angle) + 0.4 * np.cos(2 * angle)


def days(count, n_outputs=1, n_replicas=2, step=2.0, start=0):
    X = design(n_outputs, n_replicas, np.arange(24 * start, 24 * (start + count), step))
    truth = rhythm(X.hour, X.gene).to_numpy()
    return X, np.random.default_rng(0).normal(truth, 0.3), truth


@pytest.mark.parametrize(
    "params",
    [
        {"period": 24},
        {},
        {"kernel": "periodic"},
        {"kernel": ConstantKernel() * ExpSineSquared(1.0, 24.0, periodicity_bounds="fixed")},
        {"kernel": ConstantKernel() * ExpSineSquared(1.0, 21.0)},
    ],
    ids=["given", "unnamed", "periodic", "fixed object", "free object"],
)
def test_a_hundred_days_are_forecast_ten_days_on(params):
    model = HMOGPLVRegressor(n_inducing=16, **params).fit(*days(100)[:2])
    X, _, truth = days(10, step=1.0, start=100)
    trend, std = model.predict_trend(X, return_std=True)
    assert error(model, X, truth) < 0.08
    if "period" in params:  # a band knows nothing of the error in a period that was found
        assert np.mean(np.abs(trend - truth) < 2 * std) > 0.85
    if params:
        assert model.kernel_.k2.periodicity == pytest.approx(24, rel=1e-3)


def test_the_data_weigh_a_drift_beside_the_cycle(tmp_path):
    X, y, truth = days(8, n_outputs=2)
    drift = np.sin(X.hour.to_numpy() / 60) * X.gene.to_numpy()
    skhmogp.save(HMOGPLVRegressor(period=24).fit(X, y + drift), tmp_path / "model")
    assert error(skhmogp.load(tmp_path / "model"), X, truth + drift) < 0.1


def test_a_single_cycle_joins_its_end_to_its_start():
    X, y, _ = days(1, n_outputs=4, n_replicas=4, step=3.0)
    model, first = HMOGPLVRegressor(period=24).fit(X, y), X[X.hour == 0]
    ends = [model.predict(first.assign(hour=hour)) for hour in (-0.5, 23.5, 239.5)]
    assert_allclose(ends[1:], [ends[0]] * 2, atol=1e-5)
    assert error(model, first.assign(hour=23.0), rhythm(23.0, first.gene)) < 0.25


def test_counts_on_dates_with_groups_and_a_second_input():
    rng, (X, _, truth) = np.random.default_rng(0), days(12, n_replicas=4, step=3.0)
    X = X.assign(diet=X.replicate % 2, dose=rng.integers(0, 3, len(X)))
    mean = np.exp(4 + np.where(X.diet, rhythm(X.hour - 6), truth) + 0.3 * X.dose)
    X["hour"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(X.hour, "h")
    period = {"hour": pd.Timedelta(days=1)}
    model = HMOGPLVRegressor(likelihood="poisson", group_col="diet", period=period, n_inducing=24)
    early = (X.hour < "2020-01-10").to_numpy()
    model.fit(X[early], rng.poisson(mean)[early])
    assert np.sqrt(np.mean(np.log(model.predict(X[~early]) / mean[~early]) ** 2)) < 0.1


def test_noise_is_not_taken_for_a_rhythm():
    X = design(1, 1, np.arange(24.0))
    rows = Rows(X.gene.to_numpy(), X[["replicate"]].to_numpy(), X[["hour"]].to_numpy())
    for y in np.random.default_rng(0).normal(size=(100, 24)):
        assert periods_of(Data(rows, y, np.zeros(24)), Specification()) == ((), ())


@pytest.mark.parametrize("seed", range(5))
def test_a_slow_waves_alias_is_not_taken_for_a_rhythm(seed):
    rng = np.random.default_rng(seed)
    odd_one = design(1, 1, rng.uniform(0, 8, 40)).assign(gene=20)
    X = pd.concat([design(20, 4, np.arange(9.0)), odd_one])
    rows = Rows(X.gene.to_numpy(), X[["replicate"]].to_numpy(), X[["hour"]].to_numpy())
    y = rng.normal(np.sin(2 * np.pi * X.hour / 8 + X.gene) * (X.gene < 20), 0.3)
    assert periods_of(Data(rows, y, np.zeros(len(y))), Specification()) == ((), ())
