"""The models that the HMOGP-LV paper compares with, as regressors on the same X."""

from ._hierarchical import DHGPRegressor, HGPRegressor, SparseHGPRegressor
from ._stacked import LMCRegressor, LVMOGPRegressor

__all__ = [
    "DHGPRegressor",
    "HGPRegressor",
    "LMCRegressor",
    "LVMOGPRegressor",
    "SparseHGPRegressor",
]
