"""Whitened features of the inputs, and their Nyström residual (Titsias, 2009)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._model.kernels.inputs import Kernel
from ...._numerics.autodiff import cut, join, take
from ...._numerics.indexing import distinct_rows
from ...._numerics.linalg import squared_norms, whiten
from ...._numerics.types import Array, Parameters
from .model import InducingSet, Structure

_JITTER = 1e-8


@dataclass(frozen=True)
class FeaturePoints:
    """Places to evaluate features. Kernels see each distinct x once."""

    x: Array  # (distinct, inputs)
    x_index: Array  # (N,)
    unit_index: Array  # (N, levels); −1 matches no inducing variable


def make_points(x: Array, unit_index: Array) -> FeaturePoints:
    first, x_index = distinct_rows(x)
    return FeaturePoints(x[first], x_index, unit_index)


class Features(NamedTuple):
    head: Array  # (N, Mg) the shared term above the split
    block: Array  # (N, Mf) the shared term from the split down
    own: list[Array]  # (N, M) for each level, at unit amplitude
    shared_residual: Array  # (N,)
    own_residual: Array  # (N, own levels)


def features(
    model: Structure, params: Parameters, points: FeaturePoints, depth: int | None = None
) -> Features:
    """A = K_xz L⁻ᵀ for each term, and k(x, x) − |a|² over the first `depth` levels."""
    count = len(points.x_index)
    head, head_priors = _shared(model, params, model.head, points, model.head.x)
    inducing = params.get("inducing_inputs", model.block.x)
    block, block_priors = _shared(model, params, model.block, points, inducing)
    residual: Any = sum((head_priors + block_priors)[:depth])
    residual = residual - sum(squared_norms(each) for each in (head, block) if each.size)

    own, own_residual = [], [np.zeros((count, 0))]
    for level, kernel in enumerate(model.own):
        cross, among, prior = _covariances(kernel, params[f"own_{level}"], points, model.grid)
        values = take(cross @ whiten(among, jitter=_JITTER).T, points.x_index)
        own.append(values * (points.unit_index[:, [level]] >= 0))
        counted = depth is None or level < depth
        own_residual.append(
            (prior - squared_norms(own[-1]) if counted else np.zeros(count))[:, None]
        )
    return Features(head, block, own, residual, join(*own_residual, axis=1))


def spread(values: Array, unit_index: Array, n_units: int) -> Array:
    """Move each row's (..., M) features into its unit's part of (..., n_units · M) columns."""
    if n_units == 1:
        return values
    placed = (unit_index[..., None] == np.arange(n_units))[..., None] * values[..., None, :]
    return placed.reshape(*unit_index.shape, n_units * values.shape[-1])


def _shared(
    model: Structure, params: Parameters, basis: InducingSet, points: FeaturePoints, x: Array
) -> tuple[Array, list[Array]]:
    """A basis's features, and the prior variances of its levels."""
    if not len(basis):
        return np.zeros((len(points.x_index), 0)), []
    total: Any = 0.0  # the points' covariance with the basis, above the basis's own
    rows = np.r_[points.x_index, len(points.x) + basis.x_index]
    unit_index, priors = np.vstack([points.unit_index, basis.unit_index]), []
    for level in basis.levels:
        kernel, theta = model.shared[level], params[f"shared_{level}"]
        values = kernel(theta, join(points.x, x, axis=0), x)
        priors.append(_prior(kernel, theta, points, values))
        values = take(take(values.T, basis.x_index).T, rows)
        same = unit_index[:, [level]] == basis.unit_index[:, level]
        total = total + (values if same.all() else values * same)
    count = len(points.x_index)
    white = whiten(cut(total, slice(count, None)), jitter=_JITTER)
    return cut(total, slice(count)) @ white.T, priors


def _covariances(
    kernel: Kernel, theta: Array, points: FeaturePoints, grid: Array
) -> tuple[Array, ...]:
    """K_xz, K_zz and the points' prior variances, from one call of the kernel."""
    values, count = kernel(theta, np.vstack([points.x, grid]), grid), len(points.x)
    prior = _prior(kernel, theta, points, values)
    return cut(values, slice(count)), cut(values, slice(count, None)), prior


def _prior(kernel: Kernel, theta: Array, points: FeaturePoints, values: Array) -> Array:
    if "dot_product" in kernel.kinds():
        return take(kernel.diagonal(theta, points.x), points.x_index)
    return cut(values, (-1, -1))  # the last inducing input with itself; all are alike
