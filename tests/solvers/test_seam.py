"""The estimator and storage know a solver only through its protocols."""

import pickle
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import skhmogp
from skhmogp import _solvers
from skhmogp._solvers.protocols import Outcome
from skhmogp._solvers.workers import workers
from skhmogp._storage import state

from ..estimator.support import fit, moments, quick, table
from .forcing import only_solver

X, y = table()
VERSION_1 = Path(__file__).parents[1] / "storage" / "stored" / "version_1"


@dataclass
class Renamed:
    """The inducing solver, or its posterior, under another name and as another class."""

    inner: object
    name = public_name = solver = "renamed"
    warnings: tuple = ()

    def __getattr__(self, name):
        assert name != "solution", "only the protocol may be used"
        return getattr(self.inner, name)

    def fit(self, data, settings, warm):
        assert warm is None or warm.posterior.solver == self.name
        posterior = Renamed(self.inner.fit(data, settings, None).posterior)
        return Outcome(posterior, 1, not self.warnings, self.warnings)

    def restore(self, state, data):
        return Renamed(self.inner.restore(state, data))


@pytest.fixture
def renamed(monkeypatch):
    solver = Renamed(_solvers.SOLVERS["inducing"])
    monkeypatch.setitem(_solvers.SOLVERS, solver.name, solver)
    return solver


def test_another_solver_is_stored_by_name_and_gets_no_foreign_warm_start(renamed, tmp_path):
    with only_solver("inducing"):
        model = fit(X, y, warm_start=True)
    expected = moments(model, X)
    with only_solver("renamed"):
        skhmogp.save(model.fit(X, y), tmp_path / "model")
    restored = skhmogp.load(tmp_path / "model")
    assert restored._fitted.posterior.solver == "renamed"
    assert_array_equal(moments(restored, X), expected)
    assert_allclose(np.diag(restored.predict(X, return_cov=True)[1]), expected[1] ** 2)


def test_a_solvers_warning_replaces_that_of_max_iter(renamed):
    renamed.warnings = ("It got stuck.",)
    with only_solver("renamed"), pytest.warns(ConvergenceWarning) as caught:
        assert not quick().fit(X, y).converged_
    assert [str(each.message) for each in caught] == ["It got stuck."]


def test_version_1_gains_plain_rows_and_is_stored_as_the_present_version(tmp_path):
    old = skhmogp.load(VERSION_1 / "nested.skhmogp")
    stored = old.__getstate__()["_stored"]
    assert (stored["format_version"], stored["solver"]) == (state.FORMAT_VERSION, "inducing")
    rows = old._fitted.posterior.data.rows
    assert rows.group.shape == rows.covariate.shape == (len(rows), 0)
    assert (rows.exposure == 1).all() and not rows.censored.any()
    np.testing.assert_equal(pickle.loads(pickle.dumps(old)).__getstate__()["_stored"], stored)


def test_exposure_and_censoring_are_stored():
    stored = state.pack(skhmogp.load(VERSION_1 / "collapsed.skhmogp")._fitted)
    count = len(stored["y"])
    stored["rows"] |= {"exposure": np.arange(1.0, count + 1), "censored": np.arange(count) % 3 - 1}
    np.testing.assert_equal(state.pack(state.unpack(stored))["rows"], stored["rows"])
    stored["rows"]["censored"][0] = 2
    with pytest.raises(ValueError, match="the censoring"):
        state.unpack(stored)


def test_the_inducing_solver_declines_what_it_cannot_model():
    data = skhmogp.load(VERSION_1 / "collapsed.skhmogp")._fitted.posterior.data
    solver, settings = _solvers.SOLVERS["inducing"], _solvers.Settings(output_effects=False)
    assert not solver.lacks(data, settings)
    censored = replace(data.rows, censored=np.ones(len(data.y), dtype=int))
    assert solver.lacks(replace(data, rows=censored), settings) == ["censored values"]


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_large_arrays_reach_every_backend_as_plain_arrays(backend):
    with joblib.parallel_config(backend), workers(2) as pool:
        assert list(pool.run(type, [(np.zeros(300_000),)] * 2)) == [np.ndarray] * 2
        assert pool.share_memory == (backend == "threading")


def test_a_configured_n_jobs_counts_where_none_is_given():
    barrier = threading.Barrier(2, timeout=30)
    with joblib.parallel_config(n_jobs=2), workers(None) as pool:
        assert sorted(pool.run(barrier.wait, [(), ()])) == [0, 1]


def test_no_random_state_means_numpys_global_one():
    def draws(seed):
        np.random.seed(seed)  # noqa: NPY002
        model = fit(X, y, batch_size=1, solver="lbfgs", random_state=None)
        return np.r_[model.predict(X), model.sample_y(X, random_state=None)[:, 0]]

    assert_array_equal(draws(1), draws(1))
    assert (draws(1) != draws(2)).all()


def test_a_fit_without_randomness_draws_nothing():
    generator = np.random.RandomState(0)
    fit(X, y, random_state=generator)
    assert generator.rand() == np.random.RandomState(0).rand()


@pytest.mark.parametrize(("lead", "kept"), [(1.0, "renamed"), (1e-4, "sweeps"), (-1.0, "sweeps")])
def test_a_provisional_fit_gives_way_only_to_a_higher_bound(renamed, monkeypatch, lead, kept):
    sweeps = _solvers.SOLVERS["sweeps"]
    fit_by_sweeps, bounds = type(sweeps).fit, []

    def provisional(self, data, settings, warm):
        outcome = fit_by_sweeps(self, data, settings, warm)
        bounds.append(outcome.posterior.bound)
        return replace(outcome, bent=True)

    fit_renamed = type(renamed).fit

    def rival(self, *arguments):
        return replace(fit_renamed(self, *arguments), bent=True)

    monkeypatch.setattr(type(renamed), "fit", rival)
    monkeypatch.setattr(type(sweeps), "fit", provisional)
    monkeypatch.setattr(Renamed, "bound", property(lambda self: bounds[0] + lead), raising=False)
    monkeypatch.setattr(_solvers, "candidates", lambda data, settings: [sweeps, renamed])
    assert fit(X, y)._fitted.posterior.solver == kept
