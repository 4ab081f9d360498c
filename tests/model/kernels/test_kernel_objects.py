"""A kernel object means what it says, and a search that fails says so."""

import pickle
import warnings
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, ExpSineSquared

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp._model.kernels.periodic import ProductPeriodic
from skhmogp.datasets import make_hierarchical

from ...estimator.support import fit
from ...solvers.forcing import only_solver

X, y = make_hierarchical(5, 3, 10, random_state=1)
SOLVERS = ("sweeps", "inducing")


@pytest.fixture(params=SOLVERS)
def solver(request):
    with only_solver(request.param):
        yield request.param


def with_kernels(kernel, **params):
    return HMOGPLVRegressor(kernel=kernel, replica_kernel=kernel, **params)


def in_units(factor):
    return X * [1, 1, factor]


@pytest.mark.filterwarnings("ignore:.*lies at its")
@pytest.mark.parametrize(
    ("x_unit", "y_unit", "output_effects"),
    [(1, 1e3, True), (1, 100, False), (1, 1e-2, False), (1e3, 1, True), (1e-3, 1, False)],
)
def test_a_start_in_the_wrong_units_still_fits(solver, x_unit, y_unit, output_effects):
    options = {"normalize_y": False, "output_effects": output_effects}
    rows, values = in_units(x_unit), y * y_unit
    ours, named = (
        with_kernels(kernel, **options).fit(rows, values) for kernel in (1.0 * RBF(), "rbf")
    )
    assert ours.converged_ and ours.score(rows, values) > named.score(rows, values) - 0.03
    assert ours.elbo_ > named.elbo_ - 20


def test_a_value_at_its_bound_warns(solver):
    message = r"k2__length_scale of kernel lies at its upper bound 100000.*Widen"
    with pytest.warns(ConvergenceWarning, match=message):
        HMOGPLVRegressor(kernel=1.0 * RBF(2e6)).fit(in_units(1e7), y)


def test_a_fixed_variance_far_below_that_of_y_warns(solver):
    with pytest.warns(ConvergenceWarning, match="variance far below that of y.*ConstantKernel"):
        with_kernels(RBF(), normalize_y=False).fit(X, y * 1e3)


def test_without_a_search_a_value_beyond_its_bounds_is_kept(solver):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        far = with_kernels(1.0 * RBF(2e6), optimizer=None).fit(in_units(1e7), y)
    near = with_kernels(1.0 * RBF(0.2), optimizer=None).fit(X, y)
    assert far.kernel_.k2.length_scale == pytest.approx(2e6)
    assert_allclose(far.predict(in_units(1e7)), near.predict(X), atol=1e-6)


# Under the sweeps a name stands for several terms, of which `kernel_` sums up the smooth ones.
@pytest.mark.parametrize(
    ("solver", "kernel"),
    [
        *product(SOLVERS, [ConstantKernel(5.0, "fixed") * RBF(0.3), 2.0 * RBF()]),
        ("inducing", "rbf"),
    ],
    indirect=["solver"],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*never seen")
def test_the_reported_variance_is_that_of_a_new_output_far_from_the_data(solver, kernel):
    options = {"output_effects": False, "normalize_y": False}
    model = fit(X, y, kernel=kernel, replica_kernel=kernel, **options)
    std = model.predict([[99, 99, 1e6]], return_std=True, include_noise=False)[1]
    # The sweeps widen all intervals a little, for the doubt about the fitted variances.
    widening = model._fitted.posterior.trained.widening if solver == "sweeps" else 1
    reported = (model.kernel_ + model.replica_kernel_).diag(X[:1, 2:])
    assert widening < 1.2 and std**2 == pytest.approx(widening * reported)


def test_a_fixed_variance_holds_at_a_level_that_shares_nothing(solver):
    private = np.column_stack([X[:, 0], 3 * X[:, 0] + X[:, 1], X[:, 2]])
    kernel = ConstantKernel(0.4, "fixed") * RBF(0.3)
    assert fit(private, y, replica_kernel=kernel).replica_kernel_.k1 == kernel.k1


@pytest.mark.parametrize("optimizer", ["auto", None])
@pytest.mark.parametrize("kernel", [ConstantKernel(0.4, "fixed") * RBF(0.3), 0.4 * RBF(0.3)])
@pytest.mark.filterwarnings("ignore:.*never seen")
def test_the_reported_variance_is_used_at_a_level_that_shares_nothing(kernel, optimizer):
    private = np.column_stack([X[:, 0], 3 * X[:, 0] + X[:, 1], X[:, 2]])
    model = fit(private, y, replica_kernel=kernel, normalize_y=False, optimizer=optimizer)
    rows = [[99, 98, 0.5], [99, 99, 0.5]]
    covariance = model.predict(rows, return_cov=True, include_noise=False)[1]
    reported = model.replica_kernel_.diag(X[:1, 2:])
    widening = model._fitted.posterior.trained.widening
    assert covariance[0, 0] - covariance[0, 1] == pytest.approx(reported * widening)


def test_a_periodic_kernel_on_two_inputs_can_start_another_fit(solver, tmp_path):
    rows = np.column_stack([X, np.random.default_rng(0).uniform(100, 300, len(y))])
    kernel = fit(rows, y, kernel="periodic").kernel_
    again = fit(rows, y, kernel=pickle.loads(pickle.dumps(clone(kernel))), optimizer=None)
    assert_allclose(again.kernel_(rows[:, 2:]), kernel(rows[:, 2:]))
    skhmogp.save(fit(rows, y, kernel=kernel), tmp_path / "model")
    restored = skhmogp.load(tmp_path / "model")
    assert restored.kernel == kernel and restored.kernel_ != kernel


def test_the_periodic_product_and_its_gradient_are_scikit_learns():
    x = np.random.default_rng(0).normal(size=(6, 2))
    (first, of_first), (second, of_second) = (
        ExpSineSquared(*values)(column[:, None], eval_gradient=True)
        for values, column in zip([(1.0, 3.0), (2.0, 0.7)], x.T, strict=True)
    )
    values, gradient = ProductPeriodic([1.0, 2.0], [3.0, 0.7])(x, eval_gradient=True)
    assert_allclose(values, first * second)
    assert_allclose(gradient[:, :, ::2], of_first * second[:, :, None], atol=1e-12)
    assert_allclose(gradient[:, :, 1::2], of_second * first[:, :, None], atol=1e-12)
