"""Synthetic and real repeated curves, as the long tables that the estimators read."""

from ._drosophila import fetch_drosophila
from ._mocap import fetch_mocap
from ._synthetic import make_hierarchical
from ._wide import wide_to_long

__all__ = ["fetch_drosophila", "fetch_mocap", "make_hierarchical", "wide_to_long"]
