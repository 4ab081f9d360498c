"""A periodic kernel on several inputs, for which scikit-learn has no class."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from ..._numerics.types import Array


class ProductPeriodic(sk.StationaryKernelMixin, sk.NormalizedKernelMixin, sk.Kernel):
    """The product of an `ExpSineSquared` for each input, with a value of each kind for each."""

    # For objects that were pickled before they had bounds.
    length_scale_bounds: Any = "fixed"
    periodicity_bounds: Any = "fixed"

    def __init__(
        self,
        length_scale: Array,
        periodicity: Array,
        length_scale_bounds: Any = (1e-5, 1e5),
        periodicity_bounds: Any = (1e-5, 1e5),
    ) -> None:
        self.length_scale = length_scale
        self.periodicity = periodicity
        self.length_scale_bounds = length_scale_bounds
        self.periodicity_bounds = periodicity_bounds

    @property
    def hyperparameter_length_scale(self) -> sk.Hyperparameter:
        size = np.size(self.length_scale)
        return sk.Hyperparameter("length_scale", "numeric", self.length_scale_bounds, size)

    @property
    def hyperparameter_periodicity(self) -> sk.Hyperparameter:
        size = np.size(self.periodicity)
        return sk.Hyperparameter("periodicity", "numeric", self.periodicity_bounds, size)

    def __call__(
        self, X: Array, Y: Array | None = None, eval_gradient: bool = False
    ) -> Array | tuple[Array, Array]:
        left = np.atleast_2d(X)
        right = left if Y is None else np.atleast_2d(Y)
        angles = np.pi * (left[:, None] - right) / self.periodicity
        squares = (np.sin(angles) / self.length_scale) ** 2
        values = np.exp(-2 * squares.sum(axis=2))
        if not eval_gradient:
            return values
        slopes = [4 * squares, 2 * angles * np.sin(2 * angles) / np.square(self.length_scale)]
        free = np.repeat([not each.fixed for each in self.hyperparameters], left.shape[1])
        return values, values[:, :, None] * np.dstack(slopes)[:, :, free]

    def __repr__(self) -> str:
        return f"Periodic(length_scale={self.length_scale}, periodicity={self.periodicity})"


# A fitted `kernel_` can be pickled, and passed on as a parameter. Pickles name this path.
ProductPeriodic.__module__ = "skhmogp._periodic"
sys.modules[ProductPeriodic.__module__] = sys.modules[__name__]
