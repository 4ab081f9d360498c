"""Workers, recovery from bad steps, and jobs that are too large."""

from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info, threadpool_limits

from skhmogp import HMOGPLVRegressor
from skhmogp._numerics import resources
from skhmogp._solvers.inducing.inference import chunks, objective
from skhmogp.datasets import make_hierarchical
from skhmogp.model_selection import WithinCurveKFold

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X, y = make_hierarchical(6, 3, 6, random_state=0)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ELEMENTS", 8000)


def predictions(**params):
    defaults = {"n_inducing": 12, "max_iter": 4, "random_state": 0}
    model = HMOGPLVRegressor(**defaults | params).fit(X, y)
    return model.predict(X, return_std=True)


def test_restarts_on_two_jobs_give_the_result_of_one():
    assert_array_equal(predictions(n_restarts=1, n_jobs=2), predictions(n_restarts=1))


@pytest.mark.parametrize("params", [{}, {"batch_size": 6}], ids=str)
def test_two_jobs_give_the_result_of_one(small_chunks, params):
    assert_array_equal(predictions(n_jobs=2, **params), predictions(**params))


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
@pytest.mark.parametrize("params", [{}, {"n_restarts": 1}], ids=str)
@pytest.mark.filterwarnings("ignore:.*fork")
def test_worker_processes_give_the_same_result(small_chunks, backend, params):
    expected = predictions(**params)
    # With this limit joblib would send every array as a memory map.
    with joblib.parallel_config(backend, n_jobs=2, max_nbytes=0):
        # A restart's process cuts its own chunks, of the usual size, and so rounds otherwise.
        assert_allclose(predictions(**params), expected, rtol=1e-9 if params else 0)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_workers_use_one_blas_thread_and_the_limit_is_lifted(small_chunks, monkeypatch):
    seen, original = set(), objective.statistics
    monkeypatch.setattr(
        objective, "statistics", lambda *a: seen.update(blas_threads()) or original(*a)
    )
    with threadpool_limits(2):
        before = blas_threads()
        predictions(n_jobs=2, max_iter=1)
        assert (seen, blas_threads()) == ({1}, before)


def test_the_blas_limit_holds_in_a_second_thread_after_the_first_has_used_it():
    def limited():
        with resources.one_blas_thread():
            return blas_threads()

    original = threadpool_limits()
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, 2).result()
        before = blas_threads()
        with ThreadPoolExecutor(1) as pool:
            assert limited() == pool.submit(limited).result() == {1}
        assert blas_threads() == before
    finally:
        with original:
            pass


def test_a_dask_cluster_fits_and_searches_and_gets_the_data_once(small_chunks, monkeypatch):
    distributed = pytest.importorskip("distributed")
    expected, sent = predictions(), []

    def counting_reduce(chunk, _protocol):
        sent.append(tuple(chunk.outputs))
        return chunks.Chunk, tuple(vars(chunk).values())

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(
            n_workers=2, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        monkeypatch.setattr(chunks.Chunk, "__reduce_ex__", counting_reduce, raising=False)
        with distributed.get_task_stream(client) as stream:
            assert_array_equal(predictions(n_jobs=2), expected)
        assert len({task["worker"] for task in stream.data}) == 2
        assert 1 < len(set(sent)) == len(sent) < len(stream.data) / 10
        search = GridSearchCV(
            HMOGPLVRegressor(max_iter=2), {"n_inducing": [3, 6]}, cv=WithinCurveKFold(2), n_jobs=2
        )
        assert np.isfinite(search.fit(X, y).cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize("failure", [np.linalg.LinAlgError, np.nan])
@pytest.mark.parametrize(
    "params", [{}, {"optimizer": "adam", "max_iter": 90, "learning_rate": 0.2}], ids=str
)
def test_failed_steps_are_recovered_from(monkeypatch, failure, params):
    small = {"latent_kernel": "linear", "latent_dim": 2, "n_inducing": 5}
    params = small | params
    clean = HMOGPLVRegressor(**params).fit(X, y)
    original, calls = objective.Objective.__call__, []

    def flaky(self, values):
        calls.append(None)
        if len(calls) not in (3, 4, 9):
            return original(self, values)
        if failure is np.linalg.LinAlgError:
            raise failure
        return failure, original(self, values)[1]

    monkeypatch.setattr(objective.Objective, "__call__", flaky)
    start = HMOGPLVRegressor(optimizer=None, **small).fit(X, y).elbo_
    calls.clear()
    assert HMOGPLVRegressor(**params).fit(X, y).elbo_ - start > 0.8 * (clean.elbo_ - start)


def test_a_job_too_large_is_refused_with_its_estimate_and_a_remedy(monkeypatch):
    monkeypatch.setattr(resources, "memory_limit", lambda: 16e9)
    monkeypatch.setattr(chunks.Chunker, "chunks", lambda *_: pytest.fail("it began to allocate"))
    big_X, big_y = make_hierarchical(30, 10, 100, random_state=0)
    model = HMOGPLVRegressor(n_inducing=3000, inference="collapsed")
    with pytest.raises(MemoryError, match=r"about [\d,.]+ GB.*n_inducing \(now 3000\).*kronecker"):
        model.fit(big_X, big_y)
