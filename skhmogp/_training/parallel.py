"""Map chunks of outputs over joblib's workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend

from .._inference.chunks import Chunker
from .._inference.model import Model
from .._inference.objective import Objective
from .._resources import one_blas_thread

# Chunks keep their forward passes while these take about this many array elements.
_TAPE_ELEMENTS = 24_000_000


@contextmanager
def parallel_objective(model: Model, chunker: Chunker, n_jobs: int | None) -> Iterator[Objective]:
    """An objective whose chunks run on threads, or on the backend that the caller chose."""
    chunks, keep_tapes = chunker.chunks(), chunker.elements.sum() <= _TAPE_ELEMENTS
    if len(chunks) == 1 or effective_n_jobs(n_jobs) == 1:
        yield Objective(model, chunks, keep_tapes=keep_tapes)
        return
    backend = get_active_backend(prefer="threads")[0]
    with ExitStack() as stack:
        if hasattr(backend, "client"):
            # Dask then gets each chunk once, and a reference to it at each step.
            jobs = n_jobs or effective_n_jobs(None)
            stack.enter_context(
                parallel_config("dask", n_jobs=jobs, client=backend.client, scatter=[*chunks])
            )
        pool = stack.enter_context(
            Parallel(n_jobs, prefer="threads", return_as="generator", batch_size=1)
        )

        def run(function: Callable, arguments: Iterable[tuple]) -> Iterator:
            return pool(delayed(_task)(function, *each) for each in arguments)

        shares_memory = getattr(backend, "supports_sharedmem", False)
        yield Objective(model, chunks, run, keep_tapes and shares_memory)


def _task(function: Callable, *arguments: Any) -> Any:
    with one_blas_thread():
        return function(*arguments)
