"""Hierarchical multi-output Gaussian processes for repeated curves."""

from . import analysis, baselines, datasets, metrics, model_selection, plotting
from ._regressor import HMOGPLVRegressor
from ._saving import load, save
from ._version import __version__

__all__ = [
    "HMOGPLVRegressor",
    "__version__",
    "analysis",
    "baselines",
    "datasets",
    "load",
    "metrics",
    "model_selection",
    "plotting",
    "save",
]
