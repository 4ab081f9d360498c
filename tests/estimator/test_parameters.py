"""What each parameter does, and what a bad one says."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF

from skhmogp import HMOGPLVRegressor

from .support import assert_sound, fit, moments, quick, table

X, y = table()
BAD = {
    "latent_dim": [0, 2.0, None, "many"],
    "n_inducing": [-1, True, [3]],
    "n_inducing_latent": [0],
    "kernel": ["matern", None, RBF],
    "replica_kernel": [3],
    "latent_kernel": ["matern32", RBF()],
    "output_effects": ["no", 1],
    "noise": [0.1, "replica"],
    "inference": [None],
    "optimizer": ["sgd", np.array([1, 2])],
    "learning_rate": [0, np.inf, "0.1"],
    "batch_size": [0, 1.5],
    "max_iter": [0, 1e3],
    "tol": [-1.0, np.nan],
    "n_restarts": [-1],
    "warm_start": [None],
    "normalize_y": ["False"],
    "n_jobs": [0, "2"],
    "random_state": [-1, "seed", 1.5, 2**40],
    "verbose": [-1, "yes"],
}


@pytest.mark.parametrize(("name", "value"), [(k, v) for k, values in BAD.items() for v in values])
def test_bad_parameter(name, value):
    with pytest.raises(ValueError, match=f"'{name}' parameter must be .*{re.escape(repr(value))}"):
        HMOGPLVRegressor(**{name: value}).fit(X, y)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"output_col": "protein"}, "output_col.*protein"),
        ({"replica_col": 7}, "replica_col.*7"),
        ({"batch_size": 2, "inference": "collapsed"}, "Set inference='kronecker'"),
        ({"batch_size": 2, "optimizer": "lbfgs"}, "Set optimizer='adam'"),
    ],
)
def test_parameters_that_do_not_fit(params, message):
    with pytest.raises(ValueError, match=message):
        fit(X, y, **params)


def test_bad_calls(model):
    with pytest.raises(ValueError, match="X has 48 rows and y has 47"):
        fit(X, y[1:])
    with pytest.raises(ValueError, match="return_std and return_cov"):
        model.predict(X, return_std=True, return_cov=True)
    with pytest.raises(ValueError, match="'n_samples'.*Got 0"):
        model.sample_y(X, 0)


def test_numpy_scalars_are_parameters_too():
    plain = {"n_inducing": 4, "latent_dim": 2, "output_effects": True, "tol": 0.5, "max_iter": 3}
    wrapped = {name: np.array(value)[()] for name, value in plain.items()}
    assert_array_equal(moments(fit(X, y, **wrapped), X), moments(fit(X, y, **plain), X))


def test_convergence_warning_names_the_remedy_and_the_caller():
    with pytest.warns(ConvergenceWarning, match="max_iter=2 .*Raise max_iter") as caught:
        model = quick(max_iter=2).fit(X, y)
    assert [each.filename for each in caught] == [__file__]
    assert (model.n_iter_, model.converged_) == (2, False)


def test_defaults_converge_in_silence(capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = HMOGPLVRegressor().fit(X, y)
    assert model.converged_ and model.score(X, y) > 0.95
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("params", "title"), [({}, "objective="), ({"solver": "lbfgs", "n_restarts": 1}, "Restarts")]
)
def test_verbose_shows_a_bar(capsys, params, title):
    fit(X, y, verbose=True, **params)
    assert title in capsys.readouterr().err


def test_no_optimizer_takes_no_step(model):
    untrained = fit(X, y, optimizer=None)
    assert untrained.n_iter_ == 0 and untrained.elbo_ < model.elbo_


def test_restarts_do_not_lower_the_bound():
    once, thrice = (
        fit(X, y, n_restarts=n, solver="lbfgs", output_effects=False, latent_dim=2) for n in (0, 2)
    )
    assert thrice.elbo_ >= once.elbo_


@pytest.mark.parametrize("params", [{"n_restarts": 2}, {"batch_size": 2}], ids=str)
def test_same_seed_same_result(params):
    first = fit(X, y, random_state=3, **params)
    second = fit(X, y, random_state=np.random.RandomState(3), **params)
    assert_array_equal(moments(first, X), moments(second, X))


def test_seed_matters_to_mini_batches_alone(model):
    assert_array_equal(moments(fit(X, y, random_state=None), X), moments(model, X))
    first, second = (fit(X, y, batch_size=1, solver="lbfgs", random_state=seed) for seed in (0, 1))
    assert (first.predict(X) != second.predict(X)).any()


def test_a_cold_refit_forgets_the_earlier_fit(model):
    refitted = fit(*table(4, 3, seed=1)).fit(X.to_numpy(), y)
    assert not hasattr(refitted, "feature_names_in_")
    assert_array_equal(moments(refitted, X.to_numpy()), moments(model, X))


def test_warm_start_goes_on_from_the_last_fit(model):
    assert fit(X, y, warm_start=True).fit(X, y).elbo_ > model.elbo_


def test_warm_start_from_the_optimum_ends_soon():
    model = fit(X, y, warm_start=True, max_iter=500)
    steps, before = model.n_iter_, moments(model, X)
    assert model.fit(X, y).n_iter_ < steps
    assert_allclose(moments(model, X), before, atol=0.03)


@pytest.mark.parametrize("noise", ["output", "curve", "shared"])
@pytest.mark.parametrize("shape", [(5, 2), (2, 2), (3, 4)], ids=str)
def test_warm_start_on_other_outputs_and_replicas(shape, noise):
    other, values = table(*shape)
    model = fit(X, y, warm_start=True, noise=noise).set_params(max_iter=15).fit(other, values)
    assert len(model.outputs_) == shape[0] and model.score(other, values) > 0.9


@pytest.mark.parametrize(
    "change",
    [
        {"kernel": "periodic"},
        {"kernel": RBF(3.0)},
        {"latent_dim": 1},
        {"latent_kernel": "rbf"},
        {"latent_kernel": "linear+rbf"},
        {"n_inducing": 5},
        {"noise": "curve"},
        {"noise": "shared"},
        {"output_effects": False},
        {"inference": "kronecker"},
        {"normalize_y": False},
        {"replica_col": None},
    ],
    ids=str,
)
def test_warm_start_with_changed_parameters_and_back(change):
    model = fit(X, y, warm_start=True)
    for params in change, {name: model.get_params()[name] for name in change}:
        assert_sound(model.set_params(**params).fit(X, y), X)
        assert model.score(X, y) > 0.6


def test_changing_parameters_leaves_a_fit_as_it_is(model):
    changed = fit(X, y).set_params(output_col=2, noise="curve", normalize_y=False, kernel="rbf")
    assert_array_equal(moments(changed, X), moments(model, X))
