"""Synthetic and real repeated curves, as the long tables that the estimators read."""

from ._synthetic import make_hierarchical

__all__ = ["make_hierarchical"]
