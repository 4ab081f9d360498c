"""Measure a job's time and memory."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from threadpoolctl import threadpool_limits


def timed(job: Callable, *arguments: Any, clock: Callable = time.process_time) -> tuple[Any, float]:
    """The job's result, and its seconds with the numerical libraries on one thread."""
    with threadpool_limits(1):
        started = clock()
        return job(*arguments), clock() - started


def allocated_megabytes(job: Callable, *arguments: Any) -> float:
    """The most that the job holds at once. Tracing slows it, so time it in another run."""
    tracemalloc.start()
    try:
        job(*arguments)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def peak_gigabytes() -> float:
    """This process's peak resident memory."""
    if sys.platform == "linux":  # ru_maxrss would include the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(function: Callable, *arguments: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()
