"""Grades, against brute force on the logistic distribution and tables with a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp._model.likelihoods import Learned
from skhmogp._model.likelihoods.ordinal import Ordinal
from skhmogp.metrics import neg_nlpd_scorer, neg_nmse_scorer

from .support import COLUMNS, belief, fine_grid, make_curves, rmse

ORDINAL = Ordinal()
GRADES, CUTS = np.array([-1.0, 0.5, 2, 7]), np.array([-2.0, 0.3, 1.0])
WORDS = ["none", "mild", "moderate", "severe"]
BELIEFS = [(0.2, 0.01), (-3.0, 0.5), (1.5, 3.0), (4.0, 30.0)]


def masses(curve, cuts=CUTS):
    """(grades, points)."""
    return np.diff(stats.logistic.cdf(np.r_[-np.inf, cuts, np.inf][:, None], curve), axis=0)


def at(mean, variance):
    """A row for each grade, with one place of padding."""
    padded = {"grades": np.r_[GRADES, 7][None], "thresholds": np.r_[CUTS, 0][None]}
    return replace(belief(mean + 0 * GRADES, variance), learned={"ordinal": Learned(padded)})


@pytest.mark.parametrize(("mean", "variance"), BELIEFS)
def test_a_row(mean, variance):
    (curve, weights), row = fine_grid(mean, variance, 0), at(mean, variance)
    chances, found = masses(curve) @ weights, ORDINAL.evidence(GRADES, 0 * GRADES, row)
    assert_allclose(ORDINAL.log_density(GRADES, 0 * GRADES, row), np.log(chances), atol=1e-5)
    centres = masses(curve) @ (weights * curve) / chances
    assert_allclose(mean + variance * found.slope, centres, atol=0.01 * np.sqrt(variance))
    assert_allclose(ORDINAL.distribution(GRADES, row), chances.cumsum(), atol=1e-6)
    centre, spread = ORDINAL.moments(row)
    assert_allclose(centre, chances @ GRADES, atol=1e-5)
    assert_allclose(spread + ORDINAL.scatter(row), chances @ (GRADES - centre) ** 2, rtol=1e-4)
    for share in 0.03, 0.5, 0.97:
        assert ORDINAL.quantile(share, row)[0] == GRADES[np.searchsorted(chances.cumsum(), share)]


@pytest.mark.parametrize(("mean", "variance"), BELIEFS[:3])
def test_the_thresholds_gradient_and_hessian(mean, variance):
    (curve, weights), steps = fine_grid(mean, variance, 0), 1e-3 * np.eye(3)

    def gradient(cuts):
        logs = [
            [np.log(masses(curve, cuts + s * step) @ weights) for step in steps] for s in (1, -1)
        ]
        return np.subtract(*logs).T / 2e-3

    hessian = np.stack([gradient(CUTS + s) - gradient(CUTS - s) for s in steps], axis=2) / 2e-3
    found = ORDINAL.evidence(GRADES, 0 * GRADES, at(mean, variance)).statistics
    assert_allclose(found[:, :3, 0], gradient(CUTS), atol=3e-3)
    assert_allclose(found[:, :3, 1], -np.diagonal(hessian, 0, 1, 2), atol=3e-3)
    assert_allclose(found[:, :2, 2], -np.diagonal(hessian, 1, 1, 2), atol=3e-3)


def test_the_score_has_no_bias_and_its_variance_is_the_information():
    score, information = ORDINAL.score(GRADES, 0 * GRADES, at(0.7, 0))
    chances = masses(0.7)[:, 0]
    assert_allclose([chances @ score, chances @ score**2], [0, information[0]], atol=1e-12)


@pytest.fixture(scope="module")
def table():
    """Output 0 has four grades, and output 1 has three others."""
    table, rng = make_curves(n_outputs=2, n_replicas=25, n_points=8), np.random.default_rng(0)
    curve = 1.5 * table.curve.to_numpy() + rng.normal(0, 1, 25)[table.replica]
    latent, first = rng.logistic(curve), table.output == 0
    y = np.where(first, GRADES[np.digitize(latent, CUTS)], np.digitize(latent, [-1, 2]))
    truth = np.where(first, GRADES @ masses(curve), np.arange(3) @ masses(curve, [-1, 2]))
    return table.assign(y=y, truth=truth)


@pytest.fixture(scope="module")
def model(table):
    return HMOGPLVRegressor(likelihood="ordinal").fit(table[COLUMNS], table.y)


def test_it_recovers_the_mean_grade_and_the_thresholds(table, model):
    assert model.converged_
    assert rmse(model.predict(table[COLUMNS]), table.truth) < 0.45 * rmse(table.y, table.truth)
    gaps = np.diff(model.likelihood_params_.thresholds)
    assert_allclose(gaps, [np.diff(CUTS), [3, np.nan]], rtol=0.3)


@pytest.mark.filterwarnings("ignore:.*never seen in fit")
def test_chances_draws_and_limits_agree(model):
    for output, grades in (0, GRADES), (1, np.arange(3.0)):
        X = pd.DataFrame({"output": output, "replica": 99, "x": 3.0 + 0 * grades})
        chances, draws = np.exp(model.log_density(X, grades)), model.sample_y(X[:1], 40_000)
        assert_allclose(np.mean(draws == grades[:, None], axis=1), chances, atol=0.01)
        assert_allclose([chances.sum(), chances @ grades], [1, model.predict(X)[0]], atol=1e-5)
        limits = grades[np.searchsorted(chances.cumsum(), [0.25, 0.75])]
        assert_array_equal(np.ravel(model.predict_interval(X[:1], 0.5)), limits)
    assert GRADES[0] < model.predict(X.assign(output=9))[0] < GRADES[-1]


def test_a_new_output_brings_its_own_grades(table, model, tmp_path):
    new = table.query("output == 0").assign(output=2)
    y = np.digitize(new.curve, [-1, -0.5, 0, 0.5, 1])
    skhmogp.save(model.condition(new[COLUMNS], y), tmp_path / "model")
    later = skhmogp.load(tmp_path / "model")
    thresholds = later.likelihood_params_.thresholds
    assert_array_equal(thresholds[:2, :3], model.likelihood_params_.thresholds)
    assert np.isfinite(thresholds).sum(axis=1).tolist() == [3, 2, 5]
    assert later.score(new[COLUMNS], y) > 0.8


def test_a_warm_start_may_meet_other_grades(table):
    X, model = table[COLUMNS][::3], HMOGPLVRegressor(likelihood="ordinal", warm_start=True)
    for y in table.y[::3], table.y[::3].clip(0, 1):
        cold = HMOGPLVRegressor(likelihood="ordinal").fit(X, y)
        assert rmse(model.fit(X, y).predict(X), cold.predict(X)) < 0.05 * y.std()
    assert np.isfinite(model.likelihood_params_.thresholds).sum(axis=1).tolist() == [2, 1]


def test_it_mixes_with_other_likelihoods(table):
    y = table.y.where(table.output == 1, table.curve + np.sin(table.index) / 5)
    model = HMOGPLVRegressor(likelihood={1: "ordinal"}).fit(table[COLUMNS], y)
    assert np.isfinite(model.likelihood_params_.thresholds).tolist() == [[0, 0], [1, 1]]
    rows = table.query("output == 1")
    assert rmse(model.predict(rows[COLUMNS]), rows.truth) < 0.55 * rmse(rows.y, rows.truth)


@pytest.mark.filterwarnings("error")
def test_grades_that_x_decides(table):
    X = table[COLUMNS][:80]
    y = np.digitize(X.x, [3, 7])
    assert rmse(HMOGPLVRegressor(likelihood="ordinal").fit(X, y).predict(X), y) < 0.1


def test_words_are_graded_in_their_order_and_found_again_by_name(table, tmp_path):
    X, codes = table[COLUMNS][:80], np.searchsorted(GRADES, table.y[:80])
    words = pd.Categorical.from_codes(codes, WORDS, ordered=True)
    plain = HMOGPLVRegressor(likelihood="ordinal").fit(X, codes)
    skhmogp.save(HMOGPLVRegressor(likelihood="ordinal").fit(X, words), tmp_path / "model")
    model, later = skhmogp.load(tmp_path / "model"), codes > 0
    fewer = pd.Series(words[later]).cat.remove_unused_categories()
    for y in fewer, fewer.tolist(), codes[later]:
        assert_array_equal(model.log_density(X[later], y), plain.log_density(X, codes)[later])
        for scorer in HMOGPLVRegressor.score, neg_nmse_scorer, neg_nlpd_scorer:
            assert scorer(model, X[later], y) == scorer(plain, X[later], codes[later])
    with pytest.raises(ValueError, match=r"never seen in fit \('dire'\).*'none' < 'mild'"):
        model.log_density(X[:2], ["mild", "dire"])


def test_a_polars_enum_is_ordered(table):
    pl = pytest.importorskip("polars")
    y = pl.Series(np.take(WORDS, np.searchsorted(GRADES, table.y[:40]))).cast(pl.Enum(WORDS))
    model = HMOGPLVRegressor(likelihood="ordinal", optimizer=None).fit(table[COLUMNS][:40], y)
    assert model._fitted.codebook.categories == tuple(WORDS)


def test_a_grade_never_seen(table, model):
    for call in model.log_density, model.condition:
        with pytest.raises(ValueError, match="7.0 for the output 1 .*never seen.* had 0, 1, 2\\."):
            call(table[COLUMNS][-2:], [1, 7])


@pytest.mark.parametrize(
    ("change", "likelihood", "message"),
    [
        (lambda t: t.y * (t.output == 0), "ordinal", "output 1 in row 200.*only grade"),
        (lambda t: t.curve, "ordinal", "more than 128 distinct values"),
        (lambda t: np.resize(WORDS, len(t)), "ordinal", "ordered=True"),
        (lambda t: pd.Categorical(np.resize(WORDS, len(t))), "ordinal", "ordered=True"),
        (lambda t: pd.cut(t.y, 3, labels=WORDS[:3]), "gaussian", "need likelihood='ordinal'"),
        (lambda t: pd.cut(t.y, 3), {0: "ordinal"}, "the output 1 cannot take"),
        (lambda t: pd.cut(t.y, 3, labels=[3, 2, 1]), "ordinal", "ordered as 3 < 2 < 1"),
    ],
)
def test_errors(table, change, likelihood, message):
    with pytest.raises(ValueError, match=message):
        HMOGPLVRegressor(likelihood=likelihood).fit(table[COLUMNS], change(table))
