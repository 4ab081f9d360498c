import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern, WhiteKernel

from skhmogp.datasets import _sampling, make_hierarchical

MATERN32 = Matern(1.0, nu=1.5)


def dense_covariance(X, output_covariance, k_g, k_f):
    output, replica, x = X[:, 0].astype(int), X[:, 1], X[:, 2:]
    same_replica = replica[:, None] == replica
    return output_covariance[np.ix_(output, output)] * (k_g(x) + same_replica * k_f(x))


def assert_drawn_from(values, covariance):
    root = linalg.cholesky(covariance, lower=True)
    white = linalg.solve_triangular(root, values, lower=True)
    assert abs(white.var() - 1) < 4 * np.sqrt(2 / len(white))
    assert stats.kstest(white, "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "k_g", "k_f"),
    [
        ({}, 0.1 * MATERN32, MATERN32),
        ({"common_inputs": True, "latent_kernel": "linear+rbf"}, 0.1 * MATERN32, MATERN32),
        (
            {"kernel": "rbf", "replica_kernel": "matern12", "lengthscale": 3, "trend_variance": 4},
            4 * RBF(3),
            Matern(3, nu=0.5),
        ),
        (
            {"replica_kernel": ExpSineSquared(1, 4), "replica_variance": 9, "latent_dim": 5},
            0.1 * MATERN32,
            9 * ExpSineSquared(1, 4),
        ),
    ],
)
def test_y_follows_the_dense_covariance(options, k_g, k_f):
    X, y, truth = make_hierarchical(30, return_truth=True, random_state=0, **options)
    covariance = dense_covariance(X, truth.output_covariance, k_g, k_f)
    assert_drawn_from(y, covariance + 0.02 * np.eye(len(y)))


def test_y_follows_the_dense_covariance_when_drawn_on_a_grid():
    X, y, truth = make_hierarchical(300, return_truth=True, random_state=0)
    rows = np.random.default_rng(0).choice(len(y), 1000, replace=False)
    covariance = dense_covariance(X[rows], RBF(1.0)(truth.latent), 0.1 * MATERN32, MATERN32)
    assert_drawn_from(y[rows], covariance + 0.02 * np.eye(len(rows)))


def test_second_moments_over_many_replicas():
    X, _, truth = make_hierarchical(
        3, 4000, 4, input_range=(0, 3), return_truth=True, random_state=0
    )
    deviations = (truth.curve - truth.trend).reshape(3, 4000, 4).swapaxes(1, 2).reshape(12, -1)
    expected = dense_covariance(X[X[:, 1] == 0], truth.output_covariance, 0 * RBF(), MATERN32)
    assert_allclose(deviations @ deviations.T / 4000, expected, atol=0.08)


def test_trend_has_its_own_kernel_and_is_common_to_replicas():
    X, _, truth = make_hierarchical(
        40, 2, 20, latent_dim=6, input_range=(0, 100), return_truth=True, random_state=0
    )
    first = X[:, 1] == 0
    assert_array_equal(truth.trend[first], truth.trend[~first])
    covariance = dense_covariance(X[first], truth.output_covariance, 0.1 * MATERN32, 0 * RBF())
    assert_drawn_from(truth.trend[first], covariance)


@pytest.mark.parametrize("kernel", [RBF(1.0), RBF(1.0) + WhiteKernel(0.1)])
def test_latent_factor_is_as_close_as_documented(kernel):
    latent = np.random.default_rng(0).standard_normal((300, 2))
    factor = _sampling.latent_factor(kernel, latent)
    assert_allclose(factor @ factor.T, kernel(latent), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("kernel", "error"), [(MATERN32, 1e-4), (Matern(1, nu=0.5), 1.3e-3)])
def test_grid_is_as_close_as_documented(kernel, error):
    x = np.random.default_rng(0).uniform(0, 10, 5000)
    nodes = _sampling._choose_nodes(kernel, x)
    interpolation = _sampling._interpolation(nodes, x[:200]).toarray()
    used = interpolation.any(axis=0)
    covariance = interpolation[:, used] @ kernel(nodes[used, None]) @ interpolation[:, used].T
    assert len(nodes) < len(x)
    assert_allclose(covariance, kernel(x[:200, None]), atol=error, rtol=0)


def test_a_grid_too_coarse_for_the_lengthscale_warns(monkeypatch):
    monkeypatch.setattr(_sampling, "GRID_SIZES", (64,))
    with pytest.warns(UserWarning, match="Raise the lengthscale"):
        make_hierarchical(3, 1, 1000, lengthscale=0.1)


def test_too_many_independent_outputs_are_refused(monkeypatch):
    monkeypatch.setattr(_sampling, "MAX_FACTOR_ENTRIES", 1)
    with pytest.raises(ValueError, match="n_outputs=600 with latent_dim=20"):
        make_hierarchical(600, 1, 1, latent_dim=20)


def test_many_outputs_come_without_their_covariance():
    _, y, truth = make_hierarchical(4001, 1, 1, return_truth=True, random_state=0)
    assert truth.output_covariance is None
    assert np.isfinite(y).all()


@pytest.mark.parametrize(("common_inputs", "n_distinct"), [(False, 20), (True, 5)])
def test_layout(common_inputs, n_distinct):
    X, _ = make_hierarchical(4, 3, 5, input_range=(-2, -1), common_inputs=common_inputs)
    assert_array_equal(np.lexsort(X.T[::-1]), np.arange(60))
    assert_array_equal(np.unique(X[:, :2], axis=0, return_counts=True)[1], np.full(12, 5))
    assert len(np.unique(X[:, 2])) == n_distinct
    assert -2 <= X[:, 2].min() < X[:, 2].max() <= -1


def test_one_row_without_noise():
    X, y, truth = make_hierarchical(1, 1, 1, noise_variance=0, return_truth=True)
    assert X.shape == (1, 3)
    assert_array_equal(y, truth.curve)


def test_the_seed_fixes_the_data_in_either_form():
    X, y = make_hierarchical(3, random_state=1)
    frame, series = make_hierarchical(3, random_state=1, as_frame=True)
    assert list(frame.columns) == ["output", "replica", "x"]
    assert [dtype.kind for dtype in frame.dtypes] == ["i", "i", "f"]
    assert_array_equal(frame, X)
    assert_array_equal(series, y)
    assert not np.array_equal(y, make_hierarchical(3, random_state=2)[1])


def test_only_as_frame_needs_pandas():
    script = (
        "import sys; sys.modules['pandas'] = None\n"
        "from skhmogp.datasets import make_hierarchical\n"
        "print(make_hierarchical(2)[0].shape)\n"
        "make_hierarchical(2, as_frame=True)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "(60, 3)"
    assert "ImportError: as_frame=True needs pandas" in result.stderr


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_outputs", 0),
        ("n_replicas", 2.5),
        ("n_points", "3"),
        ("latent_dim", True),
        ("lengthscale", 0),
        ("noise_variance", -1),
        ("trend_variance", np.nan),
        ("kernel", "matern"),
        ("latent_kernel", None),
        ("input_range", (1, 0)),
        ("input_range", 10),
    ],
)
def test_bad_parameters_are_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be .*; got "):
        make_hierarchical(**{name: value})
