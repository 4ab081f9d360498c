"""The machine's memory and BLAS threads."""

from __future__ import annotations

import ctypes
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

_HEAP_BLOCK = 31 * 2**20
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_limit() -> float:
    """Bytes that this process may use: the machine's, its cgroups' or its own limit."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    if sys.platform != "win32":
        import resource

        soft = resource.getrlimit(resource.RLIMIT_AS)[0]
        if soft != resource.RLIM_INFINITY:
            limits.append(soft - psutil.Process().memory_info().vms)
    return float(min(limits))


def _cgroup_limits() -> Iterator[int]:
    """Those of the process's own group and of all above it, in either version of cgroups."""
    lines = ["0::/", "1:memory:/"]  # a container may see its group only as the root
    with suppress(OSError):
        lines += _OWN_CGROUPS.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        group, name = Path(path.lstrip("/")), "limit_in_bytes" if controllers else "max"
        for each in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such group here, or "max"
                yield int((_CGROUPS / controllers / each / f"memory.{name}").read_text())


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job from its estimate in bytes, before it allocates anything."""
    limit = memory_limit()
    if needed > 0.9 * limit:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and {limit / 1e9:,.1f} GB "
            f"is all there is. {remedy}"
        )


class _BlasLimit:
    """Counts its users, since OpenBLAS's limit belongs to the process and not to a fit.

    Each user also enters a limit of its own. That reaches libraries that keep one for each
    thread, and only on leaving a context does threadpoolctl let other threads set limits.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            with _controller().limit(limits=1, user_api="blas"):
                yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    with self._limiter:
                        pass  # leaving restores the original limits


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


# The matrices are small, and NumPy's and SciPy's thread pools slow each other down. One
# thread also makes results independent of the number of cores and jobs.
one_blas_thread = _BlasLimit()


@contextmanager
def steady_heap() -> Iterator[None]:
    """Keep glibc from returning each step's temporaries to the system, to map them afresh.

    Those page faults otherwise take a third of a fit's time. Freeing one large block makes
    glibc serve such blocks from its heap, and it cannot shrink the heap below a block that
    is held. The blocks are never written, so they take address space but no memory.
    """
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.malloc.restype, libc.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
    libc.free.restype, libc.free.argtypes = None, [ctypes.c_void_p]
    libc.free(libc.malloc(_HEAP_BLOCK))
    *spacers, held = (libc.malloc(_HEAP_BLOCK - 2**20) for _ in range(8))
    for block in spacers:
        libc.free(block)
    try:
        yield
    finally:
        libc.free(held)
