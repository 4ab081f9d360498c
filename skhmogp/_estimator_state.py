"""Keep an estimator whole when its fit fails or is interrupted."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def restoring_on_failure(estimator: object) -> Iterator[None]:
    """Put back the estimator's attributes if the block raises, Ctrl-C included."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        estimator.__dict__ = before
        raise
