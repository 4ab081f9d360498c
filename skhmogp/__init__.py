"""Hierarchical multi-output Gaussian processes for repeated curves."""

from . import datasets, metrics, model_selection
from ._regressor import HMOGPLVRegressor
from ._storage.file import load, save
from ._version import __version__

__all__ = [
    "HMOGPLVRegressor",
    "__version__",
    "datasets",
    "load",
    "metrics",
    "model_selection",
    "save",
]
