"""Every call answers on the scale of y, and they agree with each other."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp.metrics import neg_nlpd_scorer

from .support import BY_NAME, COLUMNS, CONTINUOUS, COUNTS, DISCRETE, make_table, rmse

pytestmark = pytest.mark.filterwarnings("ignore:.*never seen in fit")
# Training rows, a new input, two rows of a new replica and a new output.
QUERY = pd.DataFrame(
    [(0, 0, 0.0), (0, 0, 0.5), (1, 0, 0.0), (2, 9, 4.0), (2, 9, 5.0), (9, 0, 5.0)], columns=COLUMNS
)


def test_the_mean_is_nearer_to_the_truth_than_the_values_are(each):
    _, table, model = each
    assert model.converged_
    assert rmse(model.predict(table[COLUMNS]), table.truth) < 0.65 * rmse(table.y, table.truth)


@pytest.mark.parametrize("include_noise", [False, True])
def test_draws_have_the_predicted_moments(each, include_noise):
    name, _, model = each
    draws = model.sample_y(QUERY, 100_000, include_noise=include_noise)
    mean, covariance = model.predict(QUERY, return_cov=True, include_noise=include_noise)
    same, std = model.predict(QUERY, return_std=True, include_noise=include_noise)
    assert_allclose([mean, model.predict(QUERY), np.diag(covariance)], [same, same, std**2])
    assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=0.02)
    errors = (np.cov(draws) - covariance) / np.outer(std, std)
    assert_allclose(errors - np.diag(np.diag(errors)), 0, atol=0.03)
    # With few degrees of freedom a sample's variance has no variance of its own.
    if not (name == "student_t" and include_noise):
        assert_allclose(np.diag(errors), 0, atol=0.15)


@pytest.mark.parametrize("include_noise", [False, True])
def test_intervals_are_the_draws_quantiles(each, include_noise):
    _, _, model = each
    draws = model.sample_y(QUERY, 50_000, include_noise=include_noise).T
    limits = model.predict_interval(QUERY, 0.8, include_noise)
    for limit, share in zip(limits, (0.1, 0.9), strict=True):
        assert np.all(np.mean(draws < limit, axis=0) < share + 0.006)
        assert np.all(np.mean(draws <= limit, axis=0) > share - 0.006)


@pytest.mark.parametrize("name", DISCRETE)
def test_masses_sum_to_one_and_give_the_mean_and_the_intervals(fitted, name):
    model, counts = fitted(name)[2], np.arange(2 if name == "bernoulli" else 3000)
    X = QUERY.loc[QUERY.index.repeat(len(counts))]
    masses = np.exp(model.log_density(X, np.tile(counts, len(QUERY)))).reshape(len(QUERY), -1)
    assert_allclose(masses.sum(axis=1), 1, atol=1e-4)
    assert_allclose(masses @ counts, model.predict(QUERY), rtol=1e-2)
    for limit, share in zip(model.predict_interval(QUERY), (0.025, 0.975), strict=True):
        assert_array_equal(limit, np.argmax(masses.cumsum(axis=1) >= share, axis=1))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_density_holds_the_level_between_the_limits(fitted, name):
    model = fitted(name)[2]
    y = np.linspace(*model.predict_interval(QUERY, 0.9), 401).T
    density = np.exp(model.log_density(QUERY.loc[QUERY.index.repeat(401)], y.ravel()))
    assert_allclose(integrate.simpson(density.reshape(y.shape), x=y), 0.9, atol=1e-4)


@pytest.mark.parametrize("name", [*DISCRETE, "lognormal"])
def test_draws_and_limits_are_possible_values(fitted, name):
    model = fitted(name)[2]
    values = np.c_[model.sample_y(QUERY, 500), *model.predict_interval(QUERY, 0.999)]
    if name == "lognormal":
        assert np.all(values > 0)
    else:
        assert np.all((values >= 0) & (values == np.round(values)))
        assert (values.max() == 1) == (name == "bernoulli")


def test_the_trend_is_on_the_scale_of_y(each):
    _, table, model = each
    truth = table.groupby(["output", "x"]).truth.transform("mean")
    trend, std = model.predict_trend(table[COLUMNS], return_std=True)
    assert_allclose(trend, model.predict_trend(table[COLUMNS].assign(replica=9)))
    assert_allclose(trend, model.predict_trend(table[COLUMNS]))
    assert np.corrcoef(trend, truth)[0, 1] > 0.75
    assert 0.3 < rmse((trend - truth) / std, 0) < 2


def test_conditioning_learns_a_new_output(each):
    name, _, model = each
    table = make_table(name, n_outputs=1, n_replicas=6, seed=5).assign(output=9)
    X, before = table[COLUMNS], model.predict(QUERY)
    updated = model.condition(X, table.y)
    assert rmse(updated.predict(X), table.truth) < 0.75 * rmse(model.predict(X), table.truth)
    assert_array_equal(model.predict(QUERY), before)
    for key, values in model.likelihood_params_.items():
        assert_allclose(updated.likelihood_params_[key][:4], values)
        assert np.isnan(updated.likelihood_params_[key][4]) == np.isnan(values[0])


def test_a_stored_model_answers_the_same(each, tmp_path):
    _, table, model = each
    skhmogp.save(model, tmp_path / "model")
    for copy in skhmogp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert_array_equal(copy.predict_interval(QUERY), model.predict_interval(QUERY))
        assert_array_equal(*(m.log_density(table[COLUMNS], table.y) for m in (copy, model)))
        assert copy.elbo_ == model.elbo_


def test_parameters_are_nan_where_there_are_none(each):
    name, _, model = each
    found = {key: np.isfinite(values).tolist() for key, values in model.likelihood_params_.items()}
    assert found == {
        "dispersion": [name == "negative_binomial"] * 4,
        "degrees_of_freedom": [name == "student_t"] * 4,
    }
    assert np.all((model.noise_variance_ == 0) == (name in DISCRETE))
    assert_allclose(sum(model.variance_components().values()), 1)


def test_the_default_is_gaussian(fitted):
    _, table, model = fitted("gaussian")
    for options in {}, {"likelihood": {2: "gaussian"}}:
        other = HMOGPLVRegressor(**options).fit(table[COLUMNS], table.y)
        assert_array_equal(other.predict(QUERY), model.predict(QUERY))


def test_lognormal_is_gaussian_on_the_logarithm(fitted):
    _, table, model = fitted("lognormal")
    X, logs = table[COLUMNS], np.log(table.y)
    plain = HMOGPLVRegressor().fit(X, logs)
    assert_allclose(model.predict_interval(X), np.exp(plain.predict_interval(X)))
    assert_allclose(model.log_density(X, table.y), plain.log_density(X, logs) - logs)
    assert model.elbo_ == pytest.approx(plain.elbo_ - logs.sum())


@pytest.mark.parametrize("name", ["student_t", "lognormal"])
def test_units_do_not_matter(fitted, name):
    _, table, model = fitted(name)
    other = HMOGPLVRegressor(likelihood=name).fit(table[COLUMNS], table.y * 1e9)
    assert_allclose(np.array(other.predict(QUERY, True)) / 1e9, model.predict(QUERY, True), 1e-4)


def test_all_likelihoods_mix_in_one_model():
    parts = [make_table(name, n_outputs=1, n_replicas=6).assign(output=name) for name in BY_NAME]
    table = pd.concat(parts, ignore_index=True).assign(depth=1.0, side=0)
    X, choice = table[[*COLUMNS, "depth", "side"]], {name: name for name in list(BY_NAME)[1:]}
    model = HMOGPLVRegressor(likelihood=choice, exposure_col="depth", censored_col="side")
    mean = model.fit(X, table.y).predict(X)
    for _, part in table.assign(mean=mean).groupby("output"):
        assert rmse(part["mean"], part.truth) < 0.5 * rmse(part.y, part.truth)
    assert_allclose(model.predict(X.assign(depth=2.0)) / mean, 1 + table.output.isin(COUNTS))
    assert list(model.outputs_[np.isfinite(model.likelihood_params_.dispersion)]) == [COUNTS[1]]

    first = X[::60]
    draws, covariance = (
        model.sample_y(first, 50_000, 0, False),
        model.predict(first, False, True, False)[1],
    )
    std = np.sqrt(np.diag(covariance))
    assert_allclose((np.cov(draws) - covariance) / np.outer(std, std), 0, atol=0.04)
    # All outputs follow one curve, whatever their links.
    assert model.output_correlation().min() > 0.5


def test_a_search_through_a_pipeline_prefers_the_true_likelihood():
    table = make_table("negative_binomial", level=4, noise=0.5, n_outputs=2).assign(depth=1.0)
    X, y = table[[*COLUMNS, "depth"]], table.y
    pipeline = make_pipeline(FunctionTransformer(), HMOGPLVRegressor(exposure_col="depth"))
    grid, folds = {"hmogplvregressor__likelihood": COUNTS}, KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, grid, scoring=neg_nlpd_scorer, cv=folds).fit(X, y)
    best = search.best_estimator_[-1]
    assert best.likelihood == "negative_binomial"
    assert neg_nlpd_scorer(search, X, y) == pytest.approx(best.log_density(X, y).mean())


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 2, "random_state": 0},
        {"output_effects": False},
        {"normalize_y": False},
        {"noise": "shared"},
        {"noise": "curve"},
        {"n_restarts": 1, "random_state": 0},
    ],
    ids=lambda options: next(iter(options)),
)
def test_counts_go_with_other_options(fitted, options):
    name, table, model = fitted("negative_binomial")
    X = table[COLUMNS]
    other = HMOGPLVRegressor(likelihood=name, **options).fit(X, table.y)
    assert rmse(other.predict(X), table.truth) < 1.4 * rmse(model.predict(X), table.truth)
    assert 0.04 < np.median(other.likelihood_params_.dispersion) < 0.25


def test_a_warm_start_may_change_the_likelihood(fitted):
    name, table, model = fitted("negative_binomial")
    X = table[COLUMNS]
    warm = HMOGPLVRegressor(likelihood="poisson", warm_start=True).fit(X, table.y)
    warm.set_params(likelihood=name).fit(X, table.y)
    assert rmse(warm.predict(X), table.truth) < 1.4 * rmse(model.predict(X), table.truth)
    assert 0.04 < np.median(warm.likelihood_params_.dispersion) < 0.25
