"""Find the regressor inside pipelines, searches and frozen estimators."""

from __future__ import annotations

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
