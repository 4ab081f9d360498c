"""Whitened features of the inputs, and the variance that they miss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np

from .._linalg import join, take, whiten
from .._rows import Array, Parameters
from .model import Basis, Model

_JITTER = 1e-8


@dataclass(frozen=True)
class Points:
    """Places to evaluate features. Kernels see each distinct x once."""

    x: Array  # (distinct, inputs)
    x_index: Array  # (N,)
    slots: Array  # (N, levels); −1 matches no inducing variable


def distinct_rows(values: Array) -> tuple[Array, Array]:
    """The index of one copy of each distinct row, in sorted order, and each row's copy."""
    order = np.lexsort(values.T[::-1]) if values.shape[1] else np.arange(len(values))
    ordered = values[order]
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)][: len(values)]
    inverse = np.empty(len(values), dtype=np.intp)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], inverse


def make_points(x: Array, slots: Array) -> Points:
    first, x_index = distinct_rows(x)
    return Points(x[first], x_index, slots)


class Features(NamedTuple):
    head: Array  # (N, Mg) the shared term above the split
    block: Array  # (N, Mf) the shared term from the split down
    own: list[Array]  # (N, M) for each level, at unit amplitude
    shared_missed: Array  # (N,)
    own_missed: Array  # (N, own levels)


def features(
    model: Model, params: Parameters, points: Points, depth: int | None = None
) -> Features:
    """A = K_xz L⁻ᵀ for each term, and k(x, x) − |a|² over the first `depth` levels."""
    head = _shared(model, params, model.head, points, model.head.x)
    block = _shared(
        model, params, model.block, points, params.get("inducing_inputs", model.block.x)
    )
    prior = sum(
        kernel.diagonal(params[f"shared_{level}"], points.x)
        for level, kernel in enumerate(model.shared[:depth])
    )
    missed = take(prior, points.x_index) - anp.sum(head**2, axis=1) - anp.sum(block**2, axis=1)

    own, own_missed = [], [np.zeros((len(points.x_index), 0))]
    for level, kernel in enumerate(model.own):
        theta = params[f"own_{level}"]
        white = _whiten(kernel(theta, model.grid, model.grid))
        values = take(kernel(theta, points.x, model.grid) @ white.T, points.x_index)
        own.append(values * (points.slots[:, [level]] >= 0))
        prior = take(kernel.diagonal(theta, points.x), points.x_index)
        counted = depth is None or level < depth
        own_missed.append(counted * (prior - anp.sum(own[-1] ** 2, axis=1))[:, None])
    return Features(head, block, own, missed, join(*own_missed, axis=1))


def spread(values: Array, slots: Array, n_slots: int) -> Array:
    """Move each row's (..., M) features into its slot of (..., n_slots · M) columns."""
    if n_slots == 1:
        return values
    placed = (slots[..., None] == np.arange(n_slots))[..., None] * values[..., None, :]
    return placed.reshape(*slots.shape, n_slots * values.shape[-1])


def _shared(model: Model, params: Parameters, basis: Basis, points: Points, x: Array) -> Array:
    if not len(basis):
        return np.zeros((len(points.x_index), 0))
    inducing = Points(x, basis.x_index, basis.slots)

    def covariance(left: Points) -> Array:
        total: Any = 0.0
        for level in basis.levels:
            values = model.shared[level](params[f"shared_{level}"], left.x, inducing.x)
            values = take(take(values.T, inducing.x_index).T, left.x_index)
            same = left.slots[:, [level]] == inducing.slots[:, level]
            total = total + (values if same.all() else values * same)
        return total

    return covariance(points) @ _whiten(covariance(inducing)).T


def _whiten(covariance: Array) -> Array:
    identity = np.eye(len(covariance))
    return whiten(covariance + _JITTER * anp.mean(anp.diag(covariance)) * identity)
