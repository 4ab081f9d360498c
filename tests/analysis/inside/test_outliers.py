"""Left-out scores against real refits, on clean tables, and with planted faults."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr, ndtri

from skhmogp import HMOGPLVRegressor
from skhmogp._model.likelihoods import LIKELIHOODS, Belief
from skhmogp.analysis import outliers
from skhmogp.analysis.inside import _residuals, _strangeness

from .support import grid, waves


def table(model, by="row"):
    return pd.DataFrame(outliers(model, by))


@pytest.mark.parametrize("solver", ["em", "lbfgs"])
def test_residuals_are_those_of_refits(solver):
    X, y = waves(3, 4, 10)
    found = table(HMOGPLVRegressor(solver=solver, latent_kernel="linear").fit(X, y))
    pd.testing.assert_frame_equal(found[list(X)], X, check_dtype=False)
    assert_allclose(found["y"], y, atol=1e-8)
    for row in found["residual"].idxmin(), found["residual"].idxmax():
        refit = HMOGPLVRegressor(solver=solver, latent_kernel="linear")
        refit.fit(X.drop(index=row), np.delete(y, row))
        mean, std = refit.predict(X.loc[[row]], return_std=True)
        assert found["residual"][row] == pytest.approx((y[row] - mean) / std, rel=0.2, abs=0.2)


@pytest.mark.parametrize("name", ["gaussian", "poisson", "negative_binomial", "bernoulli"])
def test_the_cavity_undoes_bayes_rule(name):
    (likelihood,) = (each for each in LIKELIHOODS if each.name == name)
    y = np.array([0.0, 1.0, 1.0])
    mean, variance, zeros = np.array([1.0, -1.0, 0.5]), np.array([0.3, 0.5, 0.1]), np.zeros(3)
    prior = Belief(mean, variance, zeros + 0.4, zeros, zeros + 1, zeros.astype(int))
    curve = mean + np.sqrt(variance) * np.linspace(-8, 8, 401)[:, None]
    weights = np.exp([likelihood.log_density(y, zeros, prior.at(each)) for each in curve])
    weights *= stats.norm.pdf(curve, mean, np.sqrt(variance))
    centre = np.average(curve, axis=0, weights=weights)
    spread = np.average((curve - centre) ** 2, axis=0, weights=weights)
    posterior = Belief(centre, spread, *list(vars(prior).values())[2:])
    cavity, _ = _residuals._cavity(likelihood, y, zeros, posterior, zeros)
    assert_allclose([cavity.mean, cavity.variance], [mean, variance], atol=0.02)


@pytest.mark.parametrize("counts", [False, True])
def test_a_clean_table_has_normal_scores(counts):
    X, y = waves(8, 24, 8, sample=0.3)
    y = np.random.default_rng(1).poisson(np.exp(4 + y)) if counts else y
    model = HMOGPLVRegressor(likelihood="negative_binomial" if counts else "gaussian").fit(X, y)
    assert table(model)["residual"].std() == pytest.approx(1, abs=0.1)
    for by, length in ("row", 1536), ("sample", 192), ("replica", 24):
        found = table(model, by)
        assert len(found) == length
        assert stats.kstest(found["p_value"], "uniform").pvalue > 0.01
        assert found["q_value"].min() > 0.01


def test_planted_faults_come_first_at_their_own_level():
    X, y = waves(8, 12, 10)
    y[X.eval("output == 2 and replica == 1 and x == 4")] -= 4
    y[X.eval("replica == 3 and x == 7")] += np.resize([1.2, -1.2], 8)
    y[X.eval("replica == 9")] += np.resize([1.0, 1.0, -1.0], 8).repeat(10)
    model = HMOGPLVRegressor().fit(X, y)
    row = table(model).nlargest(1, "score").iloc[0]
    assert row[["output", "replica", "x"]].tolist() == [2, 1, 4]
    assert row["residual"] < -6
    samples = table(model, "sample").query("q_value < 0.01")
    assert samples[["replica", "x"]].to_numpy().tolist() == [[1, 4], [3, 7]]
    assert table(model, "replica").set_index("replica")["score"].idxmax() == 9


@pytest.mark.parametrize(("n_outputs", "error"), [(1, 1e4), (3, 100), (40, 10)])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_error_that_wrecks_the_fit_still_comes_first(n_outputs, error):
    X, y = waves(n_outputs, 4, 8)
    found = table(HMOGPLVRegressor().fit(X, y + error * (X.index == 7)))
    assert found["score"].idxmax() == 7
    assert found["q_value"][7] < 0.01


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_detail_that_the_fit_cannot_resolve_is_no_outlier():
    X, y = waves(2, 6, 40, noise=0.01)
    y += 0.2 * np.sin(X["x"] * (1 + X["replica"] / 9) + X["replica"] + X["output"])
    found = table(HMOGPLVRegressor(n_inducing=6).fit(X, y + 1.5 * (X.index == 100)))
    assert found.query("q_value < 0.01").index.tolist() == [100]


def test_swapped_labels_show_among_shared_noise():
    rng, X = np.random.default_rng(0), grid(80, 30, [0])
    X["x"], is_treated = X["replica"] % 5, X["replica"] % 2
    shared = rng.normal(0, 0.25, (80, 3)) @ rng.normal(size=(3, 30))
    curve = 4 + shared.ravel() + rng.normal(0, 0.3, 80)[X["output"]] * is_treated
    X["arm"] = is_treated ^ X["replica"].isin([4, 7])
    y = rng.poisson(np.exp(curve + rng.normal(0, 0.2, len(X))))
    model = HMOGPLVRegressor(group_col="arm", likelihood="negative_binomial").fit(X, y)
    for by in "sample", "replica":
        assert set(table(model, by).nlargest(2, "score")["replica"]) == {4, 7}


def test_a_known_variance_excuses_a_row_and_a_limit_can_be_strange():
    X, y = waves(2, 4, 12, noise=0.1)
    y[[5, 30, 60]] += [3, -3, 3]
    X["limit"] = -1 * X.index.isin([30, 60])
    model = HMOGPLVRegressor(censored_col="limit").fit(X, y, noise_variance=9.0 * (X.index == 5))
    residual = table(model)["residual"]
    assert residual[5] == pytest.approx(1, abs=0.3)
    assert residual[30] < -4
    assert abs(residual[60]) < 0.1


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0, 0.9))
def test_units_of_correlated_rows_get_even_p_values(seed, correlation):
    rng = np.random.default_rng(seed)
    unit = np.arange(600).repeat(rng.integers(1, 12, 600))
    z = np.sqrt(correlation) * rng.normal(size=600)[unit]
    z += np.sqrt(1 - correlation) * rng.normal(size=len(unit))
    alone = _strangeness.Whitened(z, 0 * unit, np.arange(len(unit)))
    scores = [_strangeness.of_squares(z**2, unit), alone.along(np.ones(len(z)), unit)]
    for score in *scores, _strangeness.highest(scores):
        assert 0.02 < np.mean(ndtr(-score) < 0.05) < 0.085


@pytest.mark.parametrize(("count", "correlation"), [(1, 0.5), (5, 0), (60, 0.2), (8, 1)])
def test_the_saddlepoint_is_near_monte_carlo(count, correlation):
    rng, chances = np.random.default_rng(0), np.array([0.01, 0.2, 0.5, 0.95, 0.999])
    z = np.sqrt(1 - correlation) * rng.normal(size=(40_000, count))
    z += np.sqrt(correlation) * rng.normal(size=(40_000, 1))
    quantiles = np.quantile(np.mean(z**2, axis=1), chances)
    found = _strangeness.mean_square_deviate(quantiles, np.full(5, count), correlation)
    assert_allclose(found, ndtri(chances), atol=0.2)


def test_several_strange_units_do_not_hide_each_other():
    squares = ndtri(np.random.default_rng(0).random((20, 30))) ** 2
    squares[:4] *= 6
    score = _strangeness.of_squares(squares.ravel(), np.arange(20).repeat(30))
    assert score[:4].min() > 4 > score[4:].max()


@pytest.mark.parametrize("by", ["sample", "replica"])
def test_a_poor_unit_has_its_noise_ratio(by):
    rng, X = np.random.default_rng(0), np.indices((40, 5, 8)).reshape(3, -1).T
    is_poor = (X[:, 1] == 2) & ((X[:, 2] == 3) | (by == "replica"))
    y = rng.normal(np.sin(X[:, 0] + X[:, 2] / 3), np.where(is_poor, 0.8, 0.2))
    found = table(HMOGPLVRegressor().fit(X, y), by).sort_values("score")
    assert found.replica.iloc[-1] == 2
    assert found.noise_ratio.iloc[-1] == pytest.approx(16, rel=0.5)
    assert found.noise_ratio.iloc[:-1].between(0.5, 2).all()
