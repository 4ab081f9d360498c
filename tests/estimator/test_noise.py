"""The noise that is learned from copied, wild or exact values, and that of new rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn import config_context
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skhmogp import HMOGPLVRegressor

from .generated import error, from_curve, held
from .support import fit, moments, quick, table

X, y = table()
KNOWN = np.linspace(0, 0.5, len(y))


def wave(seed, noise, n_points=12):
    hours = np.linspace(0, 10, n_points)
    return from_curve(seed, lambda t: np.sin(0.6 * t), hours, 4, 3, noise)


@pytest.mark.parametrize("seed", range(3))
def test_copied_rows_do_not_prove_that_there_is_no_noise(seed):
    drawn = wave(seed, 0.3)
    bag = np.random.default_rng(seed).integers(len(drawn.y), size=2 * len(drawn.y))
    with pytest.warns(UserWarning, match="exact copies.*The first is"):
        model = HMOGPLVRegressor().fit(drawn.X.iloc[bag], drawn.y[bag])
    assert np.sqrt(model.noise_variance_.mean()) == pytest.approx(0.3, rel=0.25)
    assert held(model, drawn.X, drawn.truth, include_noise=False) > 0.85


@pytest.mark.filterwarnings("error::UserWarning")
def test_true_repeats_are_ordinary_data_though_rounding_ties_some():
    drawn = wave(0, 0.3)
    rows, truth = pd.concat([drawn.X] * 3), np.tile(drawn.truth, 3)
    values = np.random.default_rng(1).normal(truth, 0.3).round(1)
    thrice, once = HMOGPLVRegressor().fit(rows, values), HMOGPLVRegressor().fit(drawn.X, drawn.y)
    assert np.sqrt(thrice.noise_variance_.mean()) == pytest.approx(0.3, rel=0.1)
    assert error(thrice, drawn.X, drawn.truth) < error(once, drawn.X, drawn.truth)


@pytest.mark.parametrize("shape", [(2, 2, 2), (3, 2, 3)], ids=str)
def test_the_intervals_of_tiny_tables_hold(shape):
    shares = []
    for seed in range(12):
        drawn = from_curve(seed, np.sin, np.linspace(0, 4, shape[2]), *shape[:2], noise=0.3)
        again = np.random.default_rng(100 + seed).normal(drawn.truth, 0.3)
        shares.append(held(fit(drawn.X, drawn.y, max_iter=50), drawn.X, again))
    assert np.mean(shares) >= 0.9


@pytest.mark.parametrize("seed", range(2))
def test_a_missing_code_is_named_and_the_remedy_works(seed):
    drawn = wave(seed, 0.1)
    coded = np.where(drawn.X.index == 17, -999, drawn.y)
    with pytest.warns(UserWarning, match="-999.*row 17.*student_t"):
        fit(drawn.X, coded)
    with pytest.warns(UserWarning, match=r"-999.*row 17.*to NaN\."):
        robust = HMOGPLVRegressor(likelihood="student_t").fit(drawn.X, coded)
    assert error(robust, drawn.X, drawn.truth) < 0.15


@pytest.mark.parametrize(("seed", "n_points"), [(0, 12), (1, 25), (0, 40), (1, 40), (3, 40)])
def test_exact_values_are_interpolated(seed, n_points):
    drawn = from_curve(seed, lambda t: np.sin(0.6 * t), np.linspace(0, 10, n_points), 3, 3, 0)
    model = HMOGPLVRegressor().fit(*drawn.training)
    assert error(model, *drawn.training) < 0.005
    assert error(model, drawn.X[drawn.hidden], drawn.y[drawn.hidden]) < 0.03


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 4), st.integers(2, 8), st.booleans())
def test_any_exact_curves_are_interpolated(seed, n_outputs, n_replicas, is_irregular):
    rng = np.random.default_rng(seed)
    output, replica, point = np.indices((n_outputs, n_replicas, 30)).reshape(3, -1)
    x = rng.uniform(0, 10, len(point)) if is_irregular else point / 3
    slopes, phases = rng.normal(size=(2, n_outputs, n_replicas))[:, output, replica]
    values = np.sin(0.7 * x + output) + slopes * x / 3 + 0.1 * np.sin(0.4 * x + 3 * phases)
    rows, seen = np.c_[output, replica, x], rng.random(len(x)) < 0.8
    assert error(HMOGPLVRegressor().fit(rows[seen], values[seen]), rows, values) < 0.02


@pytest.mark.parametrize("params", [{}, {"output_effects": False}], ids=str)
def test_the_known_variance_of_new_rows_is_part_of_their_noise(params):
    model, known = fit(X, y, 0.005, **params), {"noise_variance": KNOWN}
    mean, plain = moments(model, X)
    std = np.sqrt(plain**2 + KNOWN)
    assert_allclose(model.predict(X, return_std=True, **known), [mean, std])
    added = model.predict(X, return_cov=True, **known)[1] - model.predict(X, return_cov=True)[1]
    assert_allclose(added, np.diag(KNOWN), atol=1e-12)
    assert_allclose(model.predict_interval(X, 0.8, **known), norm.interval(0.8, mean, std))
    assert_allclose(model.log_density(X, y, **known), norm.logpdf(y, mean, std))
    assert_allclose(model.sample_y(X, 5000, **known).std(axis=1), std, rtol=0.05)
    curve = {"return_std": True, "include_noise": False}
    assert_array_equal(model.predict(X, **curve, **known), model.predict(X, **curve))


@pytest.mark.parametrize("routed", [False, True])
def test_the_known_variance_of_new_rows_passes_through_a_pipeline(model, routed):
    with config_context(enable_metadata_routing=routed):
        pipeline = make_pipeline(FunctionTransformer(), quick()).fit(X, y)
        std = pipeline.predict(X, return_std=True, noise_variance=KNOWN)[1]
    assert_allclose(std**2, moments(model, X)[1] ** 2 + KNOWN)


@pytest.mark.parametrize(("known", "message"), [(-1.0, "negative"), ([0.1, 0.2], "2 values")])
def test_a_bad_variance_of_new_rows(model, known, message):
    with pytest.raises(ValueError, match=f"noise_variance.*{message}"):
        model.predict(X, return_std=True, noise_variance=known)
