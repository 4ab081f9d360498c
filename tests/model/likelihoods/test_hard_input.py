"""Awkward outputs fit, with finite and sensible answers, and leave the others alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skhmogp import HMOGPLVRegressor

from .support import COLUMNS, CONTINUOUS, COUNTS, make_table, rmse

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
]


def answers(fitted, name, values, side=None):
    """Those for the first output, once its values are these."""
    _, table, clean = fitted(name)
    first, X, options = (table.output == 0).to_numpy(), table[COLUMNS], {}
    y = np.where(first, values, table.y)
    if side is not None:
        X, options = X.assign(side=side * first), {"censored_col": "side"}
    model = HMOGPLVRegressor(likelihood=name, **options).fit(X, y)
    mean, std = model.predict(X, return_std=True)
    lower, upper = model.predict_interval(X)
    found = table.assign(mean=mean, std=std, lower=lower, upper=upper, fit=model.log_density(X, y))
    assert np.isfinite(found).all(axis=None)
    assert np.isfinite(
        [model.elbo_, *model.sample_y(X[::7]).ravel(), *model.predict_trend(X)]
    ).all()
    before = rmse(clean.predict(table[COLUMNS])[~first], table.truth[~first])
    assert rmse(mean[~first], table.truth[~first]) < 1.3 * before
    return found[first]


@pytest.mark.parametrize("name", COUNTS)
def test_a_gene_that_is_all_zeros(fitted, name):
    found = answers(fitted, name, 0.0)
    assert found["mean"].between(1e-6, 0.1).all()
    assert found.upper.max() <= 1


@pytest.mark.parametrize("name", COUNTS)
def test_a_table_that_is_all_zeros(name):
    X = make_table(name)[COLUMNS]
    model = HMOGPLVRegressor(likelihood=name).fit(X, np.zeros(len(X)))
    assert model.predict(X).max() < 0.1
    assert_array_equal(model.predict_interval(X, 0.8), 0)


@pytest.mark.parametrize("name", COUNTS)
def test_one_count_of_ten_million_among_tens(fitted, name):
    table = fitted(name)[1]
    found = answers(fitted, name, table.y.mask(table.index == 5, 1e7))
    assert found["mean"].max() < 2e7
    # The values' average is ten thousand times the truth.
    assert 0.5 < np.median(found["mean"] / found.truth) < 4
    assert np.mean((found.lower <= found.y) & (found.y <= found.upper)) > 0.9


@pytest.mark.parametrize("name", COUNTS)
def test_a_gene_that_switches_on(fitted, name):
    found = answers(fitted, name, 1000.0 * (fitted(name)[1].x > 5))
    assert_allclose(found["mean"], 1000.0 * (found.x > 5), rtol=0.2, atol=2)


@pytest.mark.parametrize("level", [20.7, 30.0])
def test_poisson_counts_in_the_billions_settle(level):
    table = make_table("poisson", level=level, n_replicas=3)
    model = HMOGPLVRegressor(likelihood="poisson", max_iter=200).fit(table[COLUMNS], table.y)
    assert_allclose(model.predict(table[COLUMNS]), table.truth, rtol=2e-3)
    lower, upper = model.predict_interval(table[COLUMNS])
    assert np.mean((lower <= table.y) & (table.y <= upper)) > 0.9


def test_counts_in_the_billions():
    table = make_table("negative_binomial", level=21)
    model = HMOGPLVRegressor(likelihood="negative_binomial").fit(table[COLUMNS], table.y)
    assert rmse(np.log(model.predict(table[COLUMNS]) / table.truth), 0) < 0.2
    assert 0.05 < np.median(model.likelihood_params_.dispersion) < 0.2


def test_a_sign_that_is_always_one(fitted):
    found = answers(fitted, "bernoulli", 1.0)
    assert found["mean"].between(0.93, 1 - 1e-6).all()


def test_a_sign_that_x_separates(fitted):
    found = answers(fitted, "bernoulli", fitted("bernoulli")[1].x > 5)
    assert_array_equal(found["mean"] > 0.5, found.x > 5)
    assert found["mean"].between(1e-9, 1 - 1e-9).all()
    assert_allclose(found["mean"][found.x.isin([0, 10])], np.tile([0, 1], 4), atol=0.1)


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("side", [-1, 1])
def test_an_output_that_is_wholly_censored(fitted, name, side):
    found = answers(fitted, name, 1.0, side)
    assert (side * (found["mean"] - 1)).between(0, 20).all()
    assert found.fit.min() > np.log(0.8)


@pytest.mark.filterwarnings("ignore:y is far outside")
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_limit_far_above_all_values_says_nothing(fitted, name):
    _, table, clean = fitted(name)
    found = answers(fitted, name, table.y.mask(table.index == 5, 1e7), -1 * (table.index == 5))
    mean, std = clean.predict(found[COLUMNS], return_std=True)
    assert_allclose((found["mean"] - mean) / std, 0, atol=0.7)
    assert_allclose(found["std"], std, rtol=0.3)


@pytest.mark.parametrize("wild", [1.0, -999.0])
def test_a_constant_output_under_students_t(fitted, wild):
    found = answers(fitted, "student_t", np.where(np.arange(160) == 5, wild, 1.0))
    assert_allclose(found[["mean", "lower", "upper"]], 1, atol=0.1)


@pytest.mark.parametrize("name", ["student_t", "lognormal", *COUNTS, "bernoulli"])
def test_a_single_row(name):
    X = [[0, 0, 1.0]]
    model = HMOGPLVRegressor(likelihood=name).fit(X, [1.0])
    lower, upper = model.predict_interval(X)
    assert lower <= 1 <= upper
    assert lower < upper
    assert 0.5 < model.predict(X) < 2.5


def test_sites_that_do_not_settle_give_a_warning():
    table = make_table("poisson", level=-1)
    table.loc[::9, "y"] = 500
    with pytest.warns(ConvergenceWarning, match="likelihood had not settled.*Raise max_iter"):
        model = HMOGPLVRegressor(likelihood="poisson", max_iter=1).fit(table[COLUMNS], table.y)
    assert not model.converged_


def test_sporadic_genes_are_predicted_near_their_average():
    rng = np.random.default_rng(0)
    gene, animal = np.indices((100, 24)).reshape(2, -1)
    rate = np.where(gene < 10, 500.0 * (rng.random(len(gene)) < 0.2), 100)
    y = rng.poisson(rate * rng.gamma(20, 1 / 20, len(gene)))
    X = np.column_stack([gene, animal, animal % 4])
    model = HMOGPLVRegressor(likelihood="negative_binomial").fit(X, y)
    is_sporadic = gene < 10
    mean = model.predict_trend(X[is_sporadic]).mean()
    assert mean == pytest.approx(y[is_sporadic].mean(), rel=0.5)
