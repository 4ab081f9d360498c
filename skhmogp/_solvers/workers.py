"""Map a function over joblib's workers, on whichever backend the caller has chosen."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import ThreadingBackend, get_active_backend

from .._numerics.resources import one_blas_thread


class Workers(NamedTuple):
    # Calls a function on each tuple of arguments, and yields the results in order.
    run: Callable[[Callable, Iterable[tuple]], Iterator]
    # Whether results can hold what cannot be pickled.
    share_memory: bool


def in_turn(function: Callable, arguments: Iterable[tuple]) -> Iterator:
    return (function(*each) for each in arguments)


@contextmanager
def workers(
    n_jobs: int | None, recurring: Sequence[Any] = (), prefer: str = "threads"
) -> Iterator[Workers]:
    """A pool that lasts for the block. Dask gets each of the `recurring` arguments only once."""
    # Resolved first, since a preference for threads makes joblib forget a configured n_jobs.
    count = effective_n_jobs(n_jobs)
    if count == 1:
        yield Workers(in_turn, True)
        return
    backend = get_active_backend(prefer=prefer)[0]
    if type(backend) is ThreadingBackend:
        # joblib looks for results every 10 ms, which is a large part of a short sweep.
        with ThreadPoolExecutor(count) as threads:
            yield Workers(partial(_in_threads, threads, 2 * count), True)
        return
    streams = getattr(backend, "supports_return_generator", False)
    with ExitStack() as stack:
        if recurring and hasattr(backend, "client"):
            stack.enter_context(
                parallel_config("dask", n_jobs=count, client=backend.client, scatter=[*recurring])
            )
        pool = stack.enter_context(
            Parallel(
                count,
                prefer=prefer,
                return_as="generator" if streams else "list",
                batch_size=1,
                max_nbytes=None,  # autograd refuses memory maps
            )
        )

        def run(function: Callable, arguments: Iterable[tuple]) -> Iterator:
            return iter(pool(delayed(_task)(function, *each) for each in arguments))

        yield Workers(run, getattr(backend, "supports_sharedmem", False))


def _in_threads(
    threads: ThreadPoolExecutor, ahead: int, function: Callable, arguments: Iterable[tuple]
) -> Iterator:
    """Only so many tasks are started `ahead`, since each holds its arguments and its result."""
    started: deque[Future] = deque()
    for each in arguments:
        started.append(threads.submit(_task, function, *each))
        if len(started) > ahead:
            yield started.popleft().result()
    while started:
        yield started.popleft().result()


def _task(function: Callable, *arguments: Any) -> Any:
    with one_blas_thread():
        return function(*arguments)
