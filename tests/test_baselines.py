"""The baselines: scikit-learn's contract, their algebra, unseen labels and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from autograd.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn import config_context
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from skhmogp import HMOGPLVRegressor
from skhmogp._numerics import resources
from skhmogp._table import read_query, read_training_table
from skhmogp.baselines import (
    DHGPRegressor,
    HGPRegressor,
    LMCRegressor,
    LVMOGPRegressor,
    SparseHGPRegressor,
    _coregional,
    _exact,
)
from skhmogp.datasets import make_hierarchical
from skhmogp.metrics import coverage, nmse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BASELINES = [
    HGPRegressor(),
    SparseHGPRegressor(n_inducing=6),
    DHGPRegressor(),
    LMCRegressor(),
    LVMOGPRegressor(),
]
X, Y = make_hierarchical(
    3, 3, 16, trend_variance=1.0, replica_variance=0.05, lengthscale=2.0, random_state=0
)
TRAIN = np.random.default_rng(0).random(len(Y)) < 0.6
X_TRAIN, Y_TRAIN, X_TEST, Y_TEST = X[TRAIN], Y[TRAIN], X[~TRAIN], Y[~TRAIN]


@pytest.fixture(scope="module", params=BASELINES, ids=lambda model: type(model).__name__)
def fitted(request):
    return clone(request.param).fit(X_TRAIN, Y_TRAIN)


def matern(left, right, log_variance, log_lengthscale):
    return np.exp(log_variance) * Matern(np.exp(log_lengthscale), nu=1.5)(left.x, right.x)


def same(left, right):
    return left[:, None] == right[None, :]


def scaled_problem(model, X_test=X_TEST):
    """The training data and the test rows as the model's algebra sees them."""
    table = read_training_table(clone(model), X_TRAIN, Y_TRAIN)
    return model._predictor.scaling.apply(table), read_query(model, model._codebook, X_test)


def assert_matches_dense(model, covariance, noise, X_test=X_TEST, prior=None):
    """Compare with the textbook posterior, given `covariance(rows, rows)` and each noise."""
    data, rows = scaled_problem(model, X_test)
    cross = covariance(rows, data.rows)
    gain = cross @ np.linalg.inv(
        covariance(data.rows, data.rows) + np.diag(noise[data.rows.output])
    )
    prior = np.diag(covariance(rows, rows)) if prior is None else prior[rows.output]
    variance = prior - np.sum(gain * cross, axis=1) + noise[rows.output]
    centre, scale = model._predictor.scaling.of(rows.output)
    mean, std = model.predict(X_test, return_std=True)
    assert_allclose(mean, centre + scale * (gain @ data.y), atol=1e-4)
    assert_allclose(std, scale * np.sqrt(variance), rtol=1e-3)


# At its default sizes LVMOGP spends ten seconds on the iris data alone.
@parametrize_with_checks([*BASELINES[:-1], LVMOGPRegressor(n_inducing=12, n_inducing_latent=6)])
def test_common_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("model", BASELINES)
def test_column_names(model):
    check_dataframe_column_names_consistency(type(model).__name__, model)


def test_learns_the_curves_with_honest_intervals(fitted):
    mean, std = fitted.predict(X_TEST, return_std=True)
    assert nmse(Y_TEST, mean) < 0.3
    assert coverage(Y_TEST, mean, std) > 0.8


def test_pickle_keeps_the_predictions(fitted):
    copy = pickle.loads(pickle.dumps(fitted))
    assert_array_equal(copy.predict(X_TEST, True), fitted.predict(X_TEST, True))


def test_labels_units_and_row_order_do_not_matter(fitted):
    def frame(X):
        genes = [f"gene{label:.0f}" for label in X[:, 0]]
        return pd.DataFrame({"hour": 60 * X[:, 2], "gene": genes, "batch": X[:, 1]})

    model = clone(fitted).set_params(output_col="gene", replica_col="batch")
    model.fit(frame(X_TRAIN[::-1]), 1000 * Y_TRAIN[::-1] + 5)
    mean, std = model.predict(frame(X_TEST), return_std=True)
    assert_allclose([(mean - 5) / 1000, std / 1000], fitted.predict(X_TEST, True), atol=5e-3)


def test_unseen_output_is_far_less_certain(fitted):
    with pytest.warns(UserWarning):
        mean, std = fitted.predict(X_TEST + [7, 0, 0], return_std=True)
    assert np.abs(mean - Y_TRAIN.mean()).max() < 3 * Y_TRAIN.std()
    assert std.mean() > 1.5 * fitted.predict(X_TEST, return_std=True)[1].mean()


def test_unseen_replica_follows_the_trend(fitted):
    mean, std = fitted.predict(X_TEST + [0, 7, 0], return_std=True)
    seen_std = fitted.predict(X_TEST, return_std=True)[1]
    assert nmse(Y_TEST, mean) < 0.35
    if isinstance(fitted, LMCRegressor | LVMOGPRegressor):
        assert_array_equal(std, seen_std)
    else:
        assert std.mean() > seen_std.mean()


def test_many_rows_are_predicted_as_few_are(fitted):
    many = fitted.predict(np.tile(X_TEST, (50, 1)), return_std=True)
    assert_allclose(many, np.tile(fitted.predict(X_TEST, return_std=True), 50), atol=1e-8)


def test_routing_passes_return_std(fitted):
    with config_context(enable_metadata_routing=True):
        result = make_pipeline(fitted).predict(X_TEST, return_std=True)
    assert_array_equal(result, fitted.predict(X_TEST, return_std=True))


def test_refusal_for_memory_leaves_the_earlier_fit(fitted, monkeypatch):
    before = fitted.predict(X_TEST)
    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="GB of memory"):
        patch.setattr(resources, "memory_limit", lambda: 1000.0)
        fitted.fit(np.c_[X, X[:, 2] ** 2], Y)
    assert fitted.n_features_in_ == 3
    assert_array_equal(fitted.predict(X_TEST), before)


@pytest.mark.parametrize(
    "model, remedy",
    [
        (HGPRegressor(), "6,000 rows.*SparseHGPRegressor"),
        (DHGPRegressor(), "6,000 rows.*HMOGPLVRegressor"),
        (SparseHGPRegressor(n_inducing=2500), "Lower n_inducing"),
        (LMCRegressor(n_inducing=2500), "Lower n_inducing"),
    ],
)
def test_refuses_cubic_time(model, remedy):
    row = np.arange(6000.0)
    with pytest.raises(ValueError, match=remedy):
        model.fit(np.c_[0 * row, row % 2, row], np.sin(row))
    assert not hasattr(model, "n_features_in_")


@pytest.mark.parametrize(
    "model, name",
    [
        (HGPRegressor(kernel="cubic"), "kernel"),
        (SparseHGPRegressor(n_inducing=0), "n_inducing"),
        (LMCRegressor(latent_dim=1.5), "latent_dim"),
        (LVMOGPRegressor(n_inducing_latent="all"), "n_inducing_latent"),
    ],
)
def test_bad_parameter_is_named(model, name):
    with pytest.raises(ValueError, match=f"'{name}' parameter"):
        model.fit(X, Y)


def test_hgp_of_one_curve_is_scikit_learns_gp():
    rng = np.random.default_rng(0)
    x, grid = rng.uniform(0, 10, (120, 1)), np.linspace(0, 10, 30)[:, None]
    y = np.sin(2 * x[:, 0]) + 0.2 * rng.normal(size=120)
    ours = HGPRegressor(output_col=None, replica_col=None).fit(x, y)
    theirs = GaussianProcessRegressor(1.0 * Matern(nu=1.5) + WhiteKernel(), normalize_y=True)
    assert_allclose(ours.predict(grid, True), theirs.fit(x, y).predict(grid, True), atol=0.01)


def test_hgp_with_nested_replicas_matches_dense_algebra():
    model = HGPRegressor(output_col=None, replica_col=[0, 1]).fit(X_TRAIN, Y_TRAIN)
    params = model._predictor.scaled.models[0].params

    def covariance(a, b):
        trend, outer, inner = (matern(a, b, *params[f"level_{level}"]) for level in range(3))
        outer *= same(a.replica[:, 0], b.replica[:, 0])
        return trend + outer + inner * same(a.replica[:, 1], b.replica[:, 1])

    assert_matches_dense(model, covariance, np.exp(params["log_noise"]))


def test_dhgp_matches_dense_algebra():
    model = DHGPRegressor().fit(X_TRAIN, Y_TRAIN)
    params = model._predictor.scaled.params

    def covariance(a, b):
        top, output, curve = (matern(a, b, *params[f"level_{level}"]) for level in range(3))
        curve *= same(a.replica[:, 0], b.replica[:, 0])
        return top + same(a.output, b.output) * (output + curve)

    with_new_replica = np.r_[X_TEST, X_TEST + [0, 7, 0]]
    assert_matches_dense(model, covariance, np.exp(params["log_noise"]), with_new_replica)


def test_log_density_and_its_gradient():
    rng = np.random.default_rng(0)
    root, y = rng.normal(size=(5, 5)), rng.normal(size=5)

    def density(root):
        return _exact.log_density(root @ root.T, 1 + root[0] ** 2, y)

    dense = multivariate_normal(cov=root @ root.T + np.diag(1 + root[0] ** 2))
    assert density(root) == pytest.approx(dense.logpdf(y))
    check_grads(density, modes=["rev"], order=1)(root)


def test_sparse_hgp_is_exact_when_it_holds_every_input():
    # Repeated rows make the inducing points fewer than the rows, so the bound is what runs.
    X_twice = np.r_[X_TRAIN, X_TRAIN]
    y_twice = np.tile(Y_TRAIN, 2) + 0.1 * np.random.default_rng(0).normal(size=len(X_twice))
    sparse = SparseHGPRegressor(n_inducing=16).fit(X_twice, y_twice)
    exact = HGPRegressor().fit(X_twice, y_twice)
    assert not isinstance(sparse._predictor.scaled.models[0], _exact.ExactGP)
    assert_allclose(sparse.predict(X_TEST, True), exact.predict(X_TEST, True), atol=2e-3)


def test_lmc_matches_dense_algebra():
    model = LMCRegressor(n_inducing=7).fit(X_TRAIN, Y_TRAIN)
    posterior = model._predictor.scaled
    params, grid = posterior.params, posterior.processes.grid
    noise, own = np.exp(params["log_noise"]), np.exp(params["log_own"])
    between_outputs = [np.outer(w, w) for w in params["mixing"].T] + [np.diag(own)]
    prior = np.diag(sum(between_outputs))

    def nystroem(a, b):
        total = 0
        for matrix, length in zip(between_outputs, params["log_lengthscales"], strict=True):
            k = Matern(np.exp(length), nu=1.5)
            through_grid = k(a.x, grid) @ np.linalg.solve(k(grid), k(grid, b.x))
            total += matrix[np.ix_(a.output, b.output)] * through_grid
        return total

    assert_matches_dense(model, nystroem, noise, prior=prior)
    data = scaled_problem(model)[0]
    signal, output = nystroem(data.rows, data.rows), data.rows.output
    titsias = multivariate_normal(cov=signal + np.diag(noise[output])).logpdf(data.y)
    titsias -= 0.5 * np.sum((prior[output] - np.diag(signal)) / noise[output])
    assert _coregional.Bound(posterior.processes, data)(params) == pytest.approx(titsias, abs=1e-2)


def test_lvmogp_is_the_main_model_without_replicas():
    baseline = LVMOGPRegressor().fit(X_TRAIN, Y_TRAIN)
    core = HMOGPLVRegressor(replica_col=None, latent_kernel="rbf", output_effects=False)
    core.fit(X_TRAIN[:, [0, 2]], Y_TRAIN)
    assert_allclose(baseline.predict(X_TEST), core.predict(X_TEST[:, [0, 2]]), atol=0.05)
