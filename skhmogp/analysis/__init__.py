"""Which outputs change, differ or move together, by how much, and what the fit holds."""

from ._questions.clusters import cluster_outputs
from ._questions.difference import group_difference
from ._questions.effects import effect, effect_curve
from ._questions.tests import group_test, trend_test
from .inside import curve_features, factors, outliers

__all__ = [
    "cluster_outputs",
    "curve_features",
    "effect",
    "effect_curve",
    "factors",
    "group_difference",
    "group_test",
    "outliers",
    "trend_test",
]
