"""Map chunks of outputs over joblib's workers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ...workers import workers
from ..inference.chunks import Chunker
from ..inference.model import Structure
from ..inference.objective import Objective

# Chunks keep their forward passes while these take about this many array elements.
_TAPE_ELEMENTS = 24_000_000


@contextmanager
def parallel_objective(
    model: Structure, chunker: Chunker, n_jobs: int | None
) -> Iterator[Objective]:
    """An objective whose chunks run on threads, or on the backend that the caller chose."""
    chunks, keep_tapes = chunker.chunks(), chunker.elements.sum() <= _TAPE_ELEMENTS
    with workers(n_jobs if len(chunks) > 1 else 1, chunks) as pool:
        yield Objective(model, chunks, pool.run, keep_tapes and pool.share_memory)
