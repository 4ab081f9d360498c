"""Synthetic and real repeated curves, as the long tables that the estimators read."""

from ._drosophila import fetch_drosophila
from ._liver import fetch_liver
from ._mocap import fetch_mocap
from ._size_factors import size_factors
from ._synthetic import make_hierarchical
from ._wide import wide_to_long

__all__ = [
    "fetch_drosophila",
    "fetch_liver",
    "fetch_mocap",
    "make_hierarchical",
    "size_factors",
    "wide_to_long",
]
