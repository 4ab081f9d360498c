"""Which solver a set of parameters leads to, and what is said of options that it lacks."""

import re

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skhmogp import HMOGPLVRegressor
from skhmogp._solvers.em.posterior import chunks

from .support import fit, moments, quick, table

X, y = table(4, 4)
WIDE = X.assign(extra=X.replicate % 2)
PAPERS_OPTIONS = [
    {"latent_kernel": "rbf"},
    {"latent_kernel": "linear+rbf"},
    {"inference": "collapsed"},
    {"inference": "kronecker"},
    {"optimizer": "adam"},
]
EXTENSIONS = {
    "likelihood": (X, {"likelihood": "student_t"}),
    "censored": (WIDE.assign(extra=-(y < -0.8).astype(int)), {"censored_col": "extra"}),
    "group_col": (WIDE, {"group_col": "extra"}),
    "covariate_col": (WIDE, {"covariate_col": "extra"}),
    "drift": (X, {"drift": True}),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("params", PAPERS_OPTIONS, ids=str)
def test_the_papers_options_lead_to_its_solver(params):
    assert fit(X, y, max_iter=1, **params).solver_ == "lbfgs"


@pytest.mark.parametrize("params", [{"output_effects": False}, {"batch_size": 2}], ids=str)
def test_what_both_solvers_have_does_not_choose_between_them(params):
    assert fit(X, y, max_iter=1, **params).solver_ == "em"


@pytest.mark.parametrize(("option", "name"), list(zip(PAPERS_OPTIONS, EXTENSIONS, strict=True)))
def test_an_option_that_cannot_be_honoured_is_named(option, name):
    rows, params = EXTENSIONS[name]
    ((key, value),) = option.items()
    with pytest.warns(UserWarning, match="Ignored") as caught:
        model = fit(rows, y, **params, **option)
    (message,) = (str(each.message) for each in caught)
    assert f"{key}={value!r}" in message and name in message
    assert_array_equal(moments(model, rows), moments(fit(rows, y, **params), rows))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", EXTENSIONS)
def test_the_papers_model_takes_each_extension(name):
    rows, params = EXTENSIONS[name]
    model = fit(rows, y, output_effects=False, max_iter=30, **params)
    shares = model.variance_components()
    assert model.score(rows, y) > 0.93
    assert not shares.own_trend.any() and not shares.own_replica.any()


@pytest.mark.parametrize("params", [{}, {"output_effects": False}, {"batch_size": 2}], ids=str)
@pytest.mark.parametrize("solver", ["em", "lbfgs"])
def test_a_named_solver_is_the_one_that_fits(solver, params):
    model = fit(X, y, solver=solver, max_iter=2, **params)
    assert model.solver_ == solver
    assert model._fitted.posterior.solver == {"em": "sweeps", "lbfgs": "inducing"}[solver]


def test_a_warm_start_does_not_bring_back_the_other_solver():
    model = quick(warm_start=True, optimizer=None).fit(X, y)
    assert model.solver_ == "em"
    assert model.set_params(solver="lbfgs").fit(X, y).solver_ == "lbfgs"


@pytest.mark.parametrize("option", PAPERS_OPTIONS, ids=str)
def test_em_refuses_what_it_lacks(option):
    ((key, value),) = option.items()
    message = f"with {key}={value!r}. Leave that out, or set solver='lbfgs'."
    with pytest.raises(ValueError, match=re.escape(message)):
        fit(X, y, solver="em", **option)


@pytest.mark.parametrize("name", [*EXTENSIONS, "period"])
def test_lbfgs_refuses_what_it_lacks(name):
    rows, params = EXTENSIONS.get(name, (X, {"period": 5}))
    with pytest.raises(ValueError, match=f"solver='lbfgs' cannot .*{name}.* or set solver='em'"):
        fit(rows, y, solver="lbfgs", **params)


def test_the_papers_model_of_counts():
    mean = np.exp(3 + y)
    model = fit(
        X, np.random.default_rng(0).poisson(mean), output_effects=False, likelihood="poisson"
    )
    assert model.score(X, mean) > 0.85


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_every_backend_gives_the_result_of_one_job(backend, monkeypatch):
    monkeypatch.setattr(chunks, "_ENTRIES", 1)  # a chunk for each output
    monkeypatch.setattr(chunks, "LARGEST_CHUNK", 1)
    params, new = {"likelihood": {"eve": "student_t"}, "max_iter": 3}, X[:8].assign(gene="new")
    alone = fit(X, y, **params).condition(new, y[:8])
    with joblib.parallel_config(backend, n_jobs=2):
        together = fit(X, y, **params).condition(new, y[:8])
    assert_array_equal(moments(together, X), moments(alone, X))


@pytest.mark.parametrize("params", [{"n_restarts": 1}, {"batch_size": 2}], ids=str)
def test_without_a_random_state_the_sweeps_draw_from_numpys_global_one(params):
    def result(seed):
        np.random.seed(seed)  # noqa: NPY002
        model = HMOGPLVRegressor(sample_effects=True, max_iter=3, **params).fit(X, y)
        return np.r_[model.predict(X), model.sample_y(X, random_state=None)[:, 0]]

    assert_array_equal(result(1), result(1))
    assert (result(1) != result(2)).any()


@pytest.mark.parametrize("params", [{}, {"output_effects": False}], ids=str)
@pytest.mark.parametrize("include_noise", [True, False])
def test_a_vast_variance_leaves_the_other_rows_their_spread(params, include_noise):
    model, rows = fit(X, y * np.where(X.gene == "eve", 1e12, 1), **params), X[::9]
    std = model.predict(rows, return_std=True, include_noise=include_noise)[1]
    draws = model.sample_y(rows, 4000, include_noise=include_noise)
    np.testing.assert_allclose(draws.std(axis=1), std, rtol=0.06)
