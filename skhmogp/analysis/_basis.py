"""Smooth functions of the inputs, from the slowest to the quickest."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.spatial.distance import cdist

from .._numerics.types import Array
from ._blocks import distinct, spread_over

_LANDMARKS = 64
_KNOTS = 12
# As a share of the inputs' range: a change that is looked for rises and falls about once.
_LENGTHSCALE = 0.6


class Basis:
    """The eigenfunctions of a Matérn kernel, on inputs that are warped to lie evenly.

    Experiments sample densely where they expect quick change, so the warp follows their plan.
    The first function is the constant, and the others have mean 0 and variance 1.
    `variances` holds the kernel's variance along each.
    """

    def __init__(self, x: Array) -> None:
        self._varying = np.flatnonzero(np.ptp(x, axis=0) > 0)
        self.n_inputs = len(self._varying)
        self._warps = [_even_warp(x[:, column]) for column in self._varying]
        points = x[distinct(x)[0]]
        self._points = points[_far_apart(self._warped(points))]
        self._landmarks = self._warped(self._points)
        kernel = _matern(cdist(self._landmarks, self._landmarks) / _LENGTHSCALE)
        self._centre = kernel.mean(axis=0)
        values, vectors = np.linalg.eigh(
            kernel - self._centre - self._centre[:, None] + kernel.mean()
        )
        kept = np.flatnonzero(values > 1e-9)[::-1]
        vectors = vectors[:, kept] - vectors[:, kept].mean(axis=0)
        self._projection = vectors * np.sqrt(len(kernel)) / values[kept]
        self.variances = np.r_[kernel.mean(), values[kept] / len(kernel)]

    def __len__(self) -> int:
        return len(self.variances)

    def __call__(self, x: Array, count: int) -> Array:
        """The first `count` functions at the rows of x."""
        first, places = distinct(x)
        kernel = _matern(cdist(self._warped(x[first]), self._landmarks) / _LENGTHSCALE)
        waves = (kernel - self._centre) @ self._projection[:, : count - 1]
        return np.column_stack([np.ones(len(first)), waves])[places]

    def replica_shapes(self, count: int) -> Array:
        """Ways in which replicas may stray, as covariances of `count` coefficients.

        The first is the broadest: it gives some variance to every function.
        """
        if count == 1:
            return np.ones((1, 1, 1))
        distance = cdist(self._landmarks, self._landmarks)
        x = self._points[:, self._varying]
        x = (x - x.min(axis=0)) / np.ptp(x, axis=0)
        fan, tilt = x @ x.T, (x - 0.5) @ (x - 0.5).T
        slow, medium, quick = (np.exp(-0.5 * (distance / scale) ** 2) for scale in (0.5, 0.25, 0.1))
        kernels = [
            _matern(distance / _LENGTHSCALE),
            np.ones_like(distance),
            1 + 4 * tilt,
            fan,
            0.05 + fan + 0.02 * medium,
            1 + 0.1 * medium,
            slow,
            medium,
            quick,
        ]
        functions = self(self._points, count)
        shapes = functions.T @ np.array(kernels) @ functions
        return shapes / np.trace(shapes, axis1=1, axis2=2)[:, None, None]

    def _warped(self, x: Array) -> Array:
        columns = [warp(x[:, at]) for warp, at in zip(self._warps, self._varying, strict=True)]
        return np.column_stack(columns) if columns else np.zeros((len(x), 1))


def _even_warp(values: Array) -> PchipInterpolator:
    values = np.unique(values)
    # Few knots among many values: the gaps between random inputs would make the warp rough.
    ranks = spread_over(np.arange(len(values)), _KNOTS if len(values) <= _KNOTS else _KNOTS // 2)
    return PchipInterpolator(values[ranks], ranks / ranks[-1])


def _far_apart(points: Array) -> Array:
    """The numbers of a few points that cover the others."""
    if len(points) <= _LANDMARKS or points.shape[1] == 1:
        return spread_over(np.arange(len(points)), _LANDMARKS)
    chosen, gap = [0], np.full(len(points), np.inf)
    while len(chosen) < _LANDMARKS:
        gap = np.minimum(gap, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(gap.argmax()))
    return np.array(chosen)


def _matern(distance: Array) -> Array:
    scaled = np.sqrt(3) * distance
    return (1 + scaled) * np.exp(-scaled)
