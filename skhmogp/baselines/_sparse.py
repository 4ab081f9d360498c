"""One output's hierarchical Gaussian process, through inducing inputs in each replica."""

from __future__ import annotations

from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np

from .._model import placement
from .._numerics.indexing import distinct_rows
from .._numerics.linalg import evidence, gram, whiten, whitener
from .._numerics.types import Array, Parameters
from .._table.rows import Data, Rows
from ._nested import NestedCovariance
from ._search import free_log_variances, maximise

JITTER = 1e-7


@dataclass(frozen=True)
class SparseGP:
    covariance: NestedCovariance
    params: Parameters
    points: Rows  # the inducing points
    white: Array  # (M, M) whitens the inducing variables
    root: Array  # (M, M) their whitened posterior covariance is rootᵀ root
    mean: Array  # (M,)

    def moments(self, rows: Rows) -> tuple[Array, Array]:
        features = self.white @ self.covariance.between(self.points, rows)(self.params)
        missed = self.covariance.diagonal(self.params, rows) - np.sum(features**2, axis=0)
        variance = missed.clip(0) + np.sum((self.root @ features) ** 2, axis=0)
        return self.mean @ features, np.sqrt(variance + np.exp(self.params["log_noise"]))


def inducing_points(rows: Rows, count: int | None) -> Rows:
    """Each replica's distinct inputs if they are at most `count`, else that many among them."""
    count = count or placement.auto_count(rows)
    firsts, replica = distinct_rows(rows.replica)
    grids = [placement.place(rows.x[replica == each], count) for each in range(len(firsts))]
    source = np.repeat(firsts, [len(grid) for grid in grids])
    return Rows(rows.output[source], rows.replica[source], np.concatenate(grids))


def fit_sparse(data: Data, kernel: str, points: Rows) -> SparseGP:
    """Maximise Titsias's bound, log N(y | 0, AAᵀ + σ²I) − tr(K − AAᵀ) / 2σ²."""
    rows, y, identity = data.rows, data.y, np.eye(len(points))
    covariance = NestedCovariance.starting(kernel, rows, across_outputs=False)
    inner, cross = covariance.between(points, points), covariance.between(rows, points)

    def statistics(params: Parameters) -> tuple[Array, Array, Array]:
        white = whiten(inner(params), jitter=JITTER)
        features, precision = cross(params) @ white.T, anp.exp(-params["log_noise"])
        return white, precision * gram(features), precision * (y @ features)

    def bound(params: Parameters) -> float:
        _, explained, target = statistics(params)
        log_noise = params["log_noise"][0]
        total = (y @ y + anp.sum(covariance.diagonal(params, rows))) * anp.exp(-log_noise)
        penalty = total - anp.trace(explained) + len(y) * (log_noise + np.log(2 * np.pi))
        return evidence(identity + explained, target) - 0.5 * penalty

    params = maximise(bound, covariance.free() | {"log_noise": free_log_variances(0.1, 1)}, len(y))
    white, explained, target = statistics(params)
    root = whitener(identity + explained)
    return SparseGP(covariance, params, points, white, root, root.T @ (root @ target))


def sparse_cost(rows: Rows, points: Rows) -> tuple[float, float]:
    """The operations and the peak number of elements of one step."""
    pairs = float(len(points)) * (len(rows) + len(points))
    return 8 * pairs * len(points), (
        (rows.replica.shape[1] + 1) * (5 + rows.x.shape[1]) + 6
    ) * pairs
