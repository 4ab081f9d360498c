"""Smooth functions of the inputs, from the slowest to the quickest."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from ..._model.kernels.inputs import matern32
from ..._model.placement import place
from ..._model.terms.axis import make_axis
from ..._numerics.types import Array

MOST_FUNCTIONS = 128
# Coded inputs are rounded, so ranges get this much room.
ROUNDING = 1e-8
# As a share of the inputs' range. The functions are all but cubic splines.
_LENGTHSCALE = 0.6
# No function is scaled down further, which keeps the regression's Gram matrix well conditioned.
_LEAST_VARIANCE = 1e-6


class Basis:
    """The eigenfunctions of a Matérn kernel on the model's warped inputs.

    The first is the constant. As many functions as there are distinct inputs amount to a mean for
    each. They are scaled by the kernel's deviation along them, so the shortest coefficients that
    fit some values give the smoothest curve through those.
    """

    def __init__(self, x: Array) -> None:
        self.n_points, self.n_inputs = len(x), int(np.count_nonzero(np.ptp(x, axis=0)))
        self._axis = make_axis(x, warp=True)
        self._points = place(x, MOST_FUNCTIONS)
        kernel = self._kernel(self._points)
        self._centre = kernel.mean(axis=0)
        centred = kernel - self._centre - self._centre[:, None] + kernel.mean()
        values, vectors = np.linalg.eigh(centred)
        kept = np.flatnonzero(values > 1e-10)[::-1]
        vectors = vectors[:, kept] - vectors[:, kept].mean(axis=0)
        self._projection = vectors * np.sqrt(len(kernel)) / values[kept]
        self._deviations = np.sqrt(np.r_[1, values[kept] / len(kernel)].clip(_LEAST_VARIANCE))

    def __len__(self) -> int:
        return len(self._deviations)

    def __call__(self, x: Array, count: int) -> Array:
        """The first `count` functions at the rows of x.

        Means for each visit are joined by lines. A spline would carry a far visit's value there.
        """
        if count < self.n_points or x.shape[1] != 1:
            return self.orthonormal(x, count) * self._deviations[:count]
        at_visits = self.orthonormal(self._points, count) * self._deviations
        return np.column_stack([np.interp(x[:, 0], self._points[:, 0], f) for f in at_visits.T])

    def orthonormal(self, x: Array, count: int) -> Array:
        """The same, each with a mean square of 1."""
        waves = (self._kernel(x) - self._centre) @ self._projection[:, : count - 1]
        return np.column_stack([np.ones(len(x)), waves])

    def replica_shapes(self, count: int) -> Array:
        """Ways in which replicas may stray, as covariances of `count` orthonormal coefficients."""
        if count == 1:
            return np.ones((1, 1, 1))
        t = self._axis(self._points)
        x = (self._points - self._axis.low) / self._axis.span
        distance = cdist(t, t)
        # A level, and lines that fan out from the start and from the end.
        kernels = [np.ones_like(distance), x @ x.T, (1 - x) @ (1 - x).T]
        walk = (np.minimum(t[:, None], t) - t.min(axis=0)).sum(axis=2)
        smooth, rough = matern32((distance / 0.4) ** 2)[0], np.exp(-distance / 0.15)
        kernels += [walk, smooth, rough]
        functions = self.orthonormal(self._points, count)
        shapes = functions.T @ np.array(kernels) @ functions
        return shapes / np.trace(shapes, axis1=1, axis2=2)[:, None, None]

    def _kernel(self, x: Array) -> Array:
        squares = ((self._axis(x)[:, None] - self._axis(self._points)) ** 2).sum(axis=2)
        return matern32(squares / (_LENGTHSCALE**2 * max(self.n_inputs, 1)))[0]


def waves(x: Array, frequencies: Array) -> Array:
    """A cosine and a sine for each row of `frequencies`, in cycles for each unit of each input."""
    angles = 2 * np.pi * x @ frequencies.T
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(x), -1)


def harmonics(period: Array, count: int) -> Array:
    """The frequencies of what repeats, the slowest first. An input without a period has NaN."""
    fundamentals = np.diag(1 / np.nan_to_num(period, nan=np.inf))[~np.isnan(period)]
    return np.kron(np.arange(1, count + 1)[:, None], fundamentals)
