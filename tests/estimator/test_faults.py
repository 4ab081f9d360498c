"""Failed and interrupted fits, threads, and requests too large for memory."""

import _thread
import copy
import gc
import signal
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import WhiteKernel
from threadpoolctl import threadpool_info
from tqdm import tqdm

from .support import fit, moments, quick, table

X, y = table()
OTHER, OTHER_Y = table(4, 3, seed=1)
OTHER = OTHER.assign(dose=1.0).rename(columns={"hour": "time"})
ENDLESS = {"optimizer": "adam", "max_iter": 20_000, "tol": 0, "verbose": 1}


@pytest.fixture
def ctrl_c(monkeypatch):
    """Presses Ctrl-C a moment after a progress bar opens. The bar draws nothing."""
    # Python discards an interrupt that lands in a finaliser, so press again, as a user would.
    timers = [threading.Timer(seconds, _thread.interrupt_main) for seconds in (0.3, 20)]
    construct = tqdm.__init__

    def open_bar(bar, *arguments, **options):
        construct(bar, *arguments, **options | {"disable": True})
        for timer in timers:
            if timer.ident is None:
                timer.start()

    monkeypatch.setattr(tqdm, "__init__", open_bar)
    monkeypatch.setattr(tqdm, "set_postfix_str", lambda *arguments, **options: None)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    # Python discards an interrupt that lands in a collector's callback, and hypothesis has one.
    callbacks = gc.callbacks[:]
    gc.callbacks.clear()
    yield
    for timer in timers:
        timer.cancel()
    gc.callbacks[:] = callbacks
    signal.signal(signal.SIGINT, handler)


def assert_untouched(model, before):
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize(
    ("params", "values", "error"),
    [
        ({}, np.r_[np.inf, OTHER_Y[1:]], ValueError),
        ({"kernel": WhiteKernel()}, OTHER_Y, ValueError),
        ({"latent_dim": 10**6}, OTHER_Y, MemoryError),
        ({"max_iter": 1}, OTHER_Y, ConvergenceWarning),
    ],
    ids=["table", "kernel", "memory", "warning as error"],
)
def test_failed_fit_changes_nothing(fitted, params, values, error):
    model = (fit(X, y) if fitted else quick()).set_params(**params)
    before = dict(vars(model))
    with warnings.catch_warnings(), pytest.raises(error):
        warnings.simplefilter("error", ConvergenceWarning)
        model.fit(OTHER, values)
    assert_untouched(model, before)


@pytest.mark.parametrize("warm_start", [False, True])
def test_interrupted_fit_changes_nothing(model, ctrl_c, warm_start):
    interrupted = copy.deepcopy(model).set_params(warm_start=warm_start, **ENDLESS)
    before, threads = dict(vars(interrupted)), threadpool_info()
    with pytest.raises(KeyboardInterrupt):
        interrupted.fit(OTHER, OTHER_Y)
    assert_untouched(interrupted, before)
    assert_array_equal(moments(interrupted, X), moments(model, X))
    assert threadpool_info() == threads


def test_interrupted_restarts_leave_no_worker(ctrl_c):
    def workers():
        alive = set()
        for child in psutil.Process().children():
            if child.status() != psutil.STATUS_ZOMBIE and "LokyProcess" in " ".join(
                child.cmdline()
            ):
                alive.add(child.pid)
        return alive

    before = workers()
    # The traceback is kept, as a notebook keeps it, so garbage collection cannot do the work.
    with parallel_config("loky"), pytest.raises(KeyboardInterrupt) as kept:
        quick(n_restarts=3, n_jobs=2, **ENDLESS).fit(X, y)
    assert kept.traceback and workers() <= before


def test_threads_predict_from_one_model(model):
    queries = [X.assign(hour=X.hour + shift, replicate=shift) for shift in range(8)]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda rows: moments(model, rows), queries))
    assert_array_equal(results, [moments(model, rows) for rows in queries])


def test_two_fits_at_once(model):
    together, threads = threading.Barrier(2), threadpool_info()

    def run(data):
        together.wait()
        return moments(quick().fit(*data), data[0])

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, [(X, y), (OTHER, OTHER_Y)])
    assert_array_equal(first, moments(model, X))
    assert_array_equal(second, moments(fit(OTHER, OTHER_Y), OTHER))
    assert threadpool_info() == threads


@pytest.mark.parametrize(
    ("n_rows", "call", "remedy"),
    [
        (500_000, lambda model, rows: model.predict(rows, return_cov=True), "return_std=True"),
        (500_000, lambda model, rows: model.sample_y(rows), "fewer rows"),
        (10, lambda model, rows: model.sample_y(rows, 10**12), "n_samples"),
    ],
    ids=["covariance", "draws", "many draws"],
)
def test_too_large_a_request_is_refused_before_allocating(model, n_rows, call, remedy):
    rows = X.iloc[np.arange(n_rows) % len(X)]
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=f"{n_rows:,} rows.* GB.*{remedy}"):
            call(model, rows)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
