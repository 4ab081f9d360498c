"""A Gaussian mixture for points that each come with their own error.

This is the extreme deconvolution of Bovy, Hogg and Roweis (Ann. Appl. Stat. 5, 2011), with round
clusters, so that one eigendecomposition of each error serves every step.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, logsumexp
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from ..._numerics.types import Array

# The points have length 1. Shapes that correlate as closely as this allows are one family.
_LEAST_SPREAD = 0.03
_STEPS = 60


@dataclass(frozen=True)
class Points:
    """`axes` and `errors` are the eigenvectors and eigenvalues of each point's error."""

    values: Array
    axes: Array
    errors: Array

    @classmethod
    def of(cls, values: Array, covariances: Array) -> Points:
        errors, axes = np.linalg.eigh(covariances)
        return cls(values, axes, errors.clip(0))

    def take(self, index: Array) -> Points:
        return Points(self.values[index], self.axes[index], self.errors[index])

    @property
    def reliability(self) -> Array:
        return 1 / (1 + self.errors.sum(axis=1)) ** 2


@dataclass(frozen=True)
class Mixture:
    shares: Array
    centres: Array
    spreads: Array

    @classmethod
    def fit(cls, points: Points, count: int, seed: int) -> Mixture:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # fewer shapes than clusters
            start = KMeans(count, n_init=4, random_state=seed)
            start.fit(points.values, sample_weight=points.reliability)
        width = points.values.shape[1]
        mixture = cls(
            np.full(count, 1 / count), start.cluster_centers_, np.full(count, 0.1 / width)
        )
        best = -np.inf
        for _ in range(_STEPS):
            chances, fit = mixture.assign(points)
            if fit - best < 1e-4 * len(chances):
                break
            best, mixture = fit, mixture._step(points, chances)
        return mixture

    def assign(self, points: Points) -> tuple[Array, float]:
        """Each point's chance of each cluster, and the log likelihood."""
        gaps, variances = self._gaps(points)
        joint = np.log(self.shares) - 0.5 * (gaps**2 / variances + np.log(variances)).sum(axis=2)
        total = logsumexp(joint, axis=1, keepdims=True)
        return np.exp(joint - total), float(total.sum())

    def merit(self, points: Points) -> float:
        """Schwarz's criterion, less the overlap of the clusters among the well-known points."""
        chances, fit = self.assign(points)
        overlap = points.reliability @ entr(chances).sum(axis=1)
        parameters = self.centres.size + 2 * len(self.centres)
        return float(fit - overlap - 0.5 * parameters * np.log(max(points.reliability.sum(), 3)))

    def _gaps(self, points: Points) -> tuple[Array, Array]:
        """(points, clusters, axes): the offset from each centre, and its variance."""
        gaps = (points.values[:, None] - self.centres) @ points.axes
        return gaps, points.errors[:, None] + self.spreads[:, None]

    def _step(self, points: Points, chances: Array) -> Mixture:
        gaps, variances = self._gaps(points)
        precision = chances[..., None] / variances
        width = gaps.shape[2]
        axes = points.axes.transpose(1, 0, 2).reshape(width, -1)
        flat = precision.transpose(1, 0, 2).reshape(len(self.shares), 1, -1)
        pull = (precision * gaps).transpose(1, 0, 2).reshape(len(self.shares), -1) @ axes.T
        moves = np.linalg.solve(axes * flat @ axes.T + 1e-9 * np.eye(width), pull[..., None])
        seen = (precision * gaps**2 / variances).sum(axis=(0, 2))
        spreads = self.spreads * (seen + 1e-9) / (precision.sum(axis=(0, 2)) + 1e-9)
        shares = chances.sum(axis=0) + 0.01
        return Mixture(
            shares / shares.sum(),
            self.centres + moves[..., 0],
            spreads.clip(_LEAST_SPREAD / width, 1 / width),
        )
