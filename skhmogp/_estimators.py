"""Helpers for any estimator: find it inside wrappers, and keep it whole when a fit fails."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline


def final_step(model: Any, X: Any = None) -> tuple[Any, Any]:
    """The estimator that makes the model's predictions, and X as it reaches that one."""
    if isinstance(model, FrozenEstimator):
        return final_step(model.estimator, X)
    if isinstance(model, Pipeline):
        for _, step in model.steps[:-1]:
            if X is not None and hasattr(step, "transform"):
                X = step.transform(X)
        return final_step(model.steps[-1][1], X)
    if hasattr(model, "best_estimator_"):
        return final_step(model.best_estimator_, X)
    if hasattr(model, "refit"):
        raise ValueError(
            f"model is a {type(model).__name__} without a best_estimator_. Fit it first, with "
            "refit=True or the name of a scorer."
        )
    return model, X


@contextmanager
def restoring_on_failure(estimator: object) -> Iterator[None]:
    """Put back the estimator's attributes if the block raises, Ctrl-C included."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        estimator.__dict__ = before
        raise
