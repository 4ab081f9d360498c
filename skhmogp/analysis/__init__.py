"""Which outputs change, where they differ between groups, and which move together."""

from ._clusters import cluster_outputs
from ._questions import group_difference, group_test, trend_test

__all__ = ["cluster_outputs", "group_difference", "group_test", "trend_test"]
