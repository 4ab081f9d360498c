"""Named kernels, and scikit-learn's kernel objects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from ...estimator.support import assert_sound, fit, table

X, y = table()
TWO_INPUTS = X.assign(dose=np.random.default_rng(0).uniform(100, 300, len(X)))
NAMES = {
    "rbf": sk.RBF,
    "matern12": sk.Matern,
    "matern32": sk.Matern,
    "matern52": sk.Matern,
    "periodic": sk.ExpSineSquared,
}

PAPER = {"output_effects": False, "solver": "lbfgs"}


def prior_covariance(model, rows):
    """Between rows of a replica never seen, less that between two such replicas.

    The trend cancels, which leaves the replica kernel times the output's latent variance.
    """
    both = pd.concat([rows.assign(replicate=98), rows.assign(replicate=99)])
    covariance = model.predict(both, return_cov=True, include_noise=False)[1]
    return covariance[: len(rows), : len(rows)] - covariance[: len(rows), len(rows) :]


def assert_uses_replica_kernel(model, X):
    rows = X[:6]
    used, reported = prior_covariance(model, rows), model.replica_kernel_(rows.iloc[:, 2:].values)
    assert_allclose(used / used[0, 0], reported / reported[0, 0], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("X", [X, TWO_INPUTS], ids=["one input", "two inputs"])
@pytest.mark.parametrize("name", NAMES)
def test_named_kernel(name, X):
    model = fit(X, y, kernel=name, replica_kernel=name, **PAPER, max_iter=12)
    assert_sound(model, X)
    assert_uses_replica_kernel(model, X)
    if X is not TWO_INPUTS:
        assert type(model.kernel_.k2) is NAMES[name] and model.score(X, y) > 0.8


def test_period_is_found_in_the_units_of_x():
    X, y = table(n_points=30)
    y = np.sin(2 * np.pi * X.hour / 3) + 0.1 * y
    model = fit(X, y, kernel="periodic", max_iter=20)
    assert model.kernel_.k2.periodicity == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(
    ("kernel", "X"),
    [
        (sk.RBF(3.0), X),
        (sk.RBF([3.0, 80.0]), TWO_INPUTS),
        (sk.Matern(50.0, nu=0.5), TWO_INPUTS),
        (2.0 * sk.Matern(3.0), X),
        (sk.Matern([3.0, 80.0], nu=2.5), TWO_INPUTS),
        (sk.Matern(3.0, nu=np.inf), X),
        (sk.RationalQuadratic(3.0, 0.7), X),
        (sk.ExpSineSquared(1.5, 7.0), X),
        (0.01 * sk.DotProduct(2.0), X),
        (0.5 * sk.RBF(6.0) * sk.ExpSineSquared(1.0, 9.0) + sk.ConstantKernel(0.3), X),
    ],
    ids=lambda value: str(value) if isinstance(value, sk.Kernel) else "",
)
def test_object_evaluates_as_in_scikit_learn(kernel, X):
    options = {"replica_kernel": kernel, **PAPER}
    started, before = fit(X, y, optimizer=None, **options), clone(kernel)
    assert_allclose(started.replica_kernel_.theta, kernel.theta, atol=1e-12)
    assert_uses_replica_kernel(started, X)
    trained = fit(X, y, **options)
    assert_uses_replica_kernel(trained, X)
    assert kernel == before and trained.replica_kernel_ != kernel


def test_variance_of_an_object_is_in_the_units_of_y_without_normalizing():
    def spread(unit):
        kernel = sk.ConstantKernel(unit**2, "fixed") * sk.RBF(3.0)
        model = fit(X, unit * y, kernel=kernel, replica_kernel=kernel, normalize_y=False)
        return model.predict(X, return_std=True)[1] / unit

    assert_allclose(spread(1e4), spread(1.0), rtol=1e-4)


@pytest.mark.parametrize(
    "params",
    [{}, {"latent_kernel": "auto"}, {"optimizer": "adam"}, {"n_restarts": 1}],
    ids=str,
)
def test_bounds_and_fixed_values_hold(params):
    bounded = sk.ConstantKernel(0.7, "fixed") * sk.RBF(0.29, (0.1, 0.3))
    model = fit(X, y, kernel=bounded, replica_kernel=sk.Matern(2.0, "fixed"), **params)
    assert model.kernel_.k1 == bounded.k1 and 0.1 <= model.kernel_.k2.length_scale <= 0.3
    assert model.kernel_.k2.length_scale_bounds == (0.1, 0.3)
    assert model.replica_kernel_ == sk.Matern(2.0, "fixed")


def test_a_fitted_kernel_can_start_another_fit_in_any_units():
    seconds = X.assign(hour=X.hour * 3.6e6)
    kernel = fit(seconds, y).kernel_
    again = fit(seconds, y, kernel=kernel, optimizer=None)
    assert_allclose(again.kernel_.theta, kernel.theta)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (sk.WhiteKernel(), "WhiteKernel.*not supported. Use RBF, Matern"),
        (sk.RBF() + sk.WhiteKernel(), "WhiteKernel.*not supported"),
        (sk.RBF() ** 2, "not supported"),
        (sk.Matern(nu=1.0), "nu=1.*not supported"),
        (sk.PairwiseKernel(), "not supported"),
        (type("Custom", (sk.RBF,), {})(), "not supported"),
        (sk.ExpSineSquared(), "no valid covariance on 2 input"),
        (sk.RBF([1.0, 2.0, 3.0]), "3 values of length_scale, but X has 2"),
        (sk.RBF(-1.0), "length_scale=-1.0"),
        (sk.RBF("long"), "length_scale='long'"),
        (sk.RBF(1.0, (2.0, 1.0)), r"bounds \(2.0, 1.0\)"),
        (sk.RBF(1.0, (1.0, 2.0, 3.0)), r"bounds \(1.0, 2.0, 3.0\)"),
        (sk.RBF(1.0, "free"), "bounds 'free'"),
        (sk.RBF(1.0, 5.0), "bounds 5.0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("name", ["kernel", "replica_kernel"])
def test_unsupported_object(name, kernel, message):
    with pytest.raises(ValueError, match=f"^{name} holds .*{message}"):
        fit(TWO_INPUTS, y, **{name: kernel})
