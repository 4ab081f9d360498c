"""Which outputs change, where they differ between groups, and which move together."""

from ._clusters import cluster_outputs
from ._questions import group_difference, group_test, trend_test
from .inside import curve_features, factors, outliers

__all__ = [
    "cluster_outputs",
    "curve_features",
    "factors",
    "group_difference",
    "group_test",
    "outliers",
    "trend_test",
]
