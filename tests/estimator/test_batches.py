"""Plates, runs and sites: each label shifts each output by a constant."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp._table.rows import Rows

NOISE = 0.1


def plated(n_outputs, n_replicas=4, n_points=8, n_plates=5, shift=1.0, seed=0):
    """X, y, the trend at the mean of these plates, and the noise-free value."""
    rng = np.random.default_rng(seed)
    gene, animal, step = np.indices((n_outputs, n_replicas, n_points)).reshape(3, -1)
    dealt = rng.permutation(n_replicas * n_points).reshape(n_replicas, -1) % n_plates
    plate, hour = dealt[animal, step], step / (n_points - 1)
    shifts = shift * rng.normal(size=(n_outputs, n_plates))
    trend = np.sin(4 * hour + rng.uniform(0, 6, n_outputs)[gene])
    curve = (
        trend + shifts[gene, plate] + 0.1 * rng.normal(size=(n_outputs, n_replicas))[gene, animal]
    )
    X = pd.DataFrame({"gene": gene, "animal": animal, "hour": hour, "plate": plate})
    y = curve + NOISE * rng.normal(size=len(curve))
    return X, y, trend + shifts.mean(axis=1)[gene], curve


def fit(X, y, **params):
    return HMOGPLVRegressor(batch_col="plate", **params).fit(X, y)


def rmse(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


@pytest.fixture(scope="module", params=[6, 80], ids=["few outputs", "many outputs"])
def case(request):
    X, y, trend, curve = plated(request.param)
    return fit(X, y), X, y, trend, curve


def test_the_trend_looks_past_the_plates(case):
    model, X, _, trend, curve = case
    found = model.predict_trend(X.drop(columns=["animal", "plate"]))
    assert rmse(found, trend) < 0.12
    assert rmse(model.predict(X), curve) < NOISE
    assert_array_equal(model.predict_trend(X.assign(plate=None)), found)
    assert np.median(model.variance_components().batch) > 0.4
    assert "5 in 'plate'" in model.summary()


def test_a_plate_shifts_a_curve_by_a_constant(case):
    model, X, *_ = case
    rows = X[X.gene == 0].assign(animal=99, hour=lambda rows: 3 * rows.hour - 1)
    assert np.ptp(model.predict(rows.assign(plate=0)) - model.predict(rows.assign(plate=1))) < 1e-8


def test_an_unseen_plate_widens_a_prediction_until_it_is_seen(case):
    model, X, y, _, curve = case
    new = X.assign(plate="new")
    assert 0.7 < np.median(model.predict(new, return_std=True)[1]) < 1.4
    covariance = model.predict(new[:2], return_cov=True)[1]
    assert_allclose(np.diag(covariance), model.predict(new[:2], return_std=True)[1] ** 2)
    assert covariance[0, 1] > 0.8 * covariance[0, 0]
    again = X.assign(plate=X.plate.map({0: "new"})).dropna()
    first = again.groupby("gene").head(3).index
    later = model.condition(again.loc[first], y[first] + 1)
    assert rmse(later.predict(again), curve[again.index] + 1) < 2 * NOISE


def test_rows_without_batch_columns_are_predicted_without_batches(case):
    fitted = case[0]._fitted
    rows = fitted.posterior.data.rows.take(slice(20))
    bare = Rows(rows.output, 0 * rows.replica - 1, rows.x)
    found = fitted.marginals(bare, True, False, trend=True)
    assert_allclose(found[0], fitted.link_trend(rows)[0])
    assert_allclose(found[1] ** 2, fitted.link_trend(rows)[1])


def test_it_is_stored(case, tmp_path):
    model, X, *_ = case
    skhmogp.save(model, tmp_path / "model")
    for restored in skhmogp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert_array_equal(restored.predict(X, return_std=True), model.predict(X, return_std=True))


def test_an_idle_plate_changes_little():
    X, y, trend, _ = plated(6, shift=0.0)
    plain = X.drop(columns="plate")
    without = HMOGPLVRegressor().fit(plain, y).predict_trend(plain)
    assert rmse(fit(X, y).predict_trend(X), without) < 0.2 * rmse(without, trend)


def test_labels_and_the_order_of_rows_change_nothing():
    X, y, *_ = plated(3)
    renamed = X.assign(plate=X.plate.map(dict(enumerate("qzakm"))))
    assert_allclose(fit(renamed[::-1], y[::-1]).predict(renamed), fit(X, y).predict(X), atol=1e-8)


def test_two_columns_on_counts_with_each_sample_in_two_lanes():
    X, _, _, curve = plated(3, shift=0.5)
    X = pd.concat([X.assign(lane="a"), X.assign(lane="b")], ignore_index=True)
    y = np.random.default_rng(0).poisson(np.exp(4 + np.r_[curve, curve + 0.7]))
    model = HMOGPLVRegressor(batch_col=["plate", "lane"], likelihood="poisson").fit(X, y)
    a, b = model.predict(X).reshape(2, -1)
    assert_allclose(np.log(b / a), 0.7, atol=0.07)


@pytest.mark.parametrize(
    ("change", "params", "message"),
    [
        ({"plate": "only"}, {}, "'plate'.* has a single batch, 'only'"),
        ({"plate": None}, {}, "'plate'.* a missing label"),
        ({}, {"group_col": "plate"}, "batch_col both point to one column"),
        ({}, {"solver": "lbfgs"}, "batch_col"),
    ],
)
def test_refusals(change, params, message):
    X, y, *_ = plated(2)
    with pytest.raises(ValueError, match=message):
        fit(X.assign(**change), y, **params)
