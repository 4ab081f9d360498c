"""Fitted attributes: their order, their shapes and the user's units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .support import assert_sound, fit, moments, table

X, y = table()
HOURS = np.array([[0.0], [1.0], [4.0]])


def noise_of_rows(model, X):
    """Predictions are widened for the error in the fitted values, and reported noise is not."""
    curve = model.predict(X, return_std=True, include_noise=False)[1]
    return (moments(model, X)[1] ** 2 - curve**2) / model._fitted.posterior.trained.widening


def test_public_attributes(model):
    assert {name for name in vars(model) if name.endswith("_")} == {
        *("outputs_", "replicas_", "latent_mean_", "latent_variance_", "noise_variance_"),
        *("kernel_", "replica_kernel_", "elbo_", "n_iter_", "converged_"),
        *("n_features_in_", "feature_names_in_", "likelihood_params_", "solver_"),
        *("trace_", "n_inducing_", "period_"),
    }
    assert model.outputs_.tolist() == ["Adh", "bcd", "eve"] and model.replicas_.tolist() == [1, 2]
    assert model.feature_names_in_.tolist() == list(X) and model.n_features_in_ == 3
    assert model.latent_mean_.shape == model.latent_variance_.shape
    assert len(model.latent_mean_) == 3 and (model.latent_variance_ > 0).all()


def test_arrays_follow_the_sorted_labels(model):
    renamed = fit(X.assign(gene=X.gene.map({"Adh": "c", "bcd": "a", "eve": "b"})), y)
    for name in "latent_mean_", "latent_variance_", "noise_variance_":
        assert_allclose(getattr(renamed, name), getattr(model, name)[[1, 2, 0]])


@pytest.mark.parametrize("normalize_y", [True, False])
def test_attributes_are_in_the_users_units(normalize_y):
    plain = fit(X, y, normalize_y=normalize_y)
    scaled = fit(X.assign(hour=60 * X.hour), 1000 * y, normalize_y=normalize_y)
    assert_allclose(scaled.noise_variance_, 1e6 * plain.noise_variance_, rtol=1e-6)
    assert scaled.elbo_ == pytest.approx(plain.elbo_ - len(y) * np.log(1000))
    assert_allclose(scaled.latent_mean_, plain.latent_mean_, atol=1e-6)
    for name in "kernel_", "replica_kernel_":
        expected = getattr(plain, name)(HOURS) * (1 if normalize_y else 1e6)
        assert_allclose(getattr(scaled, name)(60 * HOURS), expected, rtol=1e-6)


def test_noise_of_each_output():
    X, y = table(3, 3, 12, noise=0)
    truth = np.array([0.05, 0.15, 0.4])
    y = y + np.repeat(truth, 36) * np.random.default_rng(0).normal(size=len(y))
    model = fit(X, 10 * y, drift=False, max_iter=60)
    assert_allclose(np.log(model.noise_variance_**0.5), np.log(10 * truth), atol=0.5)
    assert_allclose(noise_of_rows(model, X), np.repeat(model.noise_variance_, 36), rtol=1e-6)


def test_noise_of_each_curve():
    X, y = table(3, 3, 12, noise=0.05)
    noisy = ((X.gene == "bcd") & (X.replicate == 3)).to_numpy()
    y = y + 0.6 * noisy * np.random.default_rng(1).normal(size=len(y))
    model = fit(X[12:], y[12:], noise="curve", drift=False, max_iter=60)  # one curve is missing
    assert model.noise_variance_.shape == (3, 3) and model.noise_variance_.argmax() == 5
    assert_allclose(noise_of_rows(model, X), np.repeat(model.noise_variance_, 12), rtol=1e-6)


def test_shared_noise():
    model = fit(X, y, noise="shared", drift=False, normalize_y=False)
    assert model.noise_variance_.shape == (3,)
    assert_allclose(model.noise_variance_, model.noise_variance_[0])
    assert_allclose(noise_of_rows(model, X), model.noise_variance_[0], rtol=1e-6)


def test_without_normalizing_the_prior_mean_is_zero():
    far = X.assign(hour=1e9)
    raw = fit(X, y + 5, normalize_y=False, output_effects=False, solver="lbfgs")
    assert_allclose(raw.predict(far), 0, atol=1e-6)
    assert_allclose(fit(X, y + 5, output_effects=False, solver="lbfgs").predict(far), 5, atol=0.5)


@pytest.mark.parametrize("noise", ["output", "curve"])
@pytest.mark.parametrize(
    ("columns", "roles", "shape"),
    [
        (["replicate", "hour"], (None, 0), (1, 2)),
        (["gene", "hour"], (0, None), (1, 0)),
        (["hour"], (None, None), (1, 0)),
    ],
)
def test_missing_levels(columns, roles, shape, noise):
    X, y = table(1)
    model = fit(X[columns], y, output_col=roles[0], replica_col=roles[1], noise=noise)
    assert (len(model.outputs_), len(model.replicas_)) == shape
    assert (model.replica_kernel_ is None) == (roles[1] is None)
    assert_sound(model, X[columns])
    assert model.score(X[columns], y) > 0.85


def test_nested_levels():
    X, y = table(2, 4, 5)
    X = X.assign(batch=np.where(X.replicate > 2, "late", "early"), replicate=X.replicate % 2)
    model = fit(X, y, replica_col=["batch", "replicate"], noise="curve")
    assert model.replicas_.tolist() == [("early", 0), ("early", 1), ("late", 0), ("late", 1)]
    assert len(model.replica_kernel_) == 2 and model.noise_variance_.shape == (2, 4)
