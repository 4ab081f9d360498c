"""q(U): the inducing variables of the latent dimensions' curves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._numerics.linalg import lower_gram, root_log_determinant, transposed, whitener
from ...._numerics.types import Array
from .chunks import LARGEST_CHUNK

# Relative to a curve's variance. It keeps smooth kernels invertible.
_JITTER = 1e-7


@dataclass(frozen=True)
class Inducing:
    """One layer's part of q(U), which is independent between layers and between units.

    Attributes
    ----------
    mean : (units, size, Q)
    covariance : (pairs, units, size, size)
        The pairs of dimensions are all Q², or only the Q of each with itself.
    mixture : (Q, Q')
        The covariance is that of Q' dimensions, which this mixes into the present ones. It is
        the identity but within a sweep.
    """

    mean: Array
    covariance: Array
    mixture: Array

    @property
    def is_joint(self) -> bool:
        return len(self.covariance) > self.mixture.shape[1]

    @cached_property
    def is_certain(self) -> bool:
        return not self.covariance.any()

    def pairs(self, moments: Array) -> Array:
        """From (D, Q, Q) to (D, pairs)."""
        mixture = self.mixture
        if self.is_joint:
            return pairs_of(mixture.T @ moments @ mixture, True)
        return np.einsum("dqp,qp->dp", moments @ mixture, mixture)

    def square(self, pairs: Array) -> Array:
        """From (D, pairs) to (D, Q, Q)."""
        mixture, count = self.mixture, self.mixture.shape[1]
        if self.is_joint:
            return mixture @ pairs.reshape(-1, count, count) @ mixture.T
        return (mixture * pairs[:, None]) @ mixture.T

    def times(self, vectors: Array) -> Array:
        """The covariance times (units, size, Q)."""
        count, stacked = self.mean.shape[-1], vectors.transpose(2, 0, 1)[..., None]
        if not self.is_joint:
            return (self.covariance @ stacked)[..., 0].transpose(1, 2, 0)
        covariance = self.covariance.reshape(count, count, *self.covariance.shape[1:])
        return np.einsum("pquij,quj->pui", covariance, stacked[..., 0].copy()).transpose(1, 2, 0)

    def marginals(self) -> Array:
        """(Q, units, size, size)."""
        return self.covariance[:: self.mean.shape[-1] + 1] if self.is_joint else self.covariance

    def mixed(self, mixture: Array) -> Inducing:
        return Inducing(self.mean @ mixture.T, self.covariance, mixture @ self.mixture)


def pairs_of(moments: Array, joint: bool) -> Array:
    return moments.reshape(len(moments), -1) if joint else np.einsum("dqq->dq", moments)


class Prior:
    """Each dimension's prior on a layer, from its (Q, layouts, size, size) `covariance`."""

    def __init__(self, covariance: Array, layouts: Array) -> None:
        diagonal = np.einsum("qlii->qli", covariance)
        diagonal += _JITTER * diagonal.max(axis=(1, 2), keepdims=True) + 1e-30
        white = whitener(covariance)
        self.layouts, self.inverse = layouts, lower_gram(white)
        roots = np.log(np.einsum("qlii->qli", white)).sum(axis=-1)
        self.log_determinant = -2 * roots @ np.bincount(layouts)

    @cached_property
    def of_units(self) -> Array:
        """The inverses, as (Q, units, size, size) or with one unit for all."""
        return self.inverse if self.inverse.shape[1] == 1 else self.inverse[:, self.layouts]

    def solve(self, vectors: Array) -> Array:
        """The inverse times (units, size, Q)."""
        stacked = vectors.transpose(2, 0, 1)
        if self.inverse.shape[1] == 1:
            return (stacked @ self.inverse[:, 0]).transpose(1, 2, 0)
        return (self.of_units @ stacked[..., None])[..., 0].transpose(1, 2, 0)

    def roughness(self, inducing: Inducing) -> Array:
        """(Q, Q, Q): for each dimension's K, E[uᵀK⁻¹u] between all dimensions' curves."""
        mean, covariance, inverse = inducing.mean, inducing.covariance, self.of_units
        count = mean.shape[-1]
        if inverse.shape[1] == 1:
            covariance = covariance.sum(axis=1)
        result = inducing.square(
            inverse.reshape(count, -1) @ covariance.reshape(len(covariance), -1).T
        )
        if inverse[0].size == 1:
            return result + inverse[:, 0] * (mean[:, 0].T @ mean[:, 0])
        return result + mean.reshape(-1, count).T @ (inverse @ mean).reshape(count, -1, count)

    def divergence(self, inducing: Inducing, log_determinant: float) -> float:
        """KL(q ‖ p), given the log determinant of q's covariance."""
        total = np.sum(self.solve(inducing.mean) * inducing.mean) - inducing.mean.size
        total += np.sum(self.of_units * inducing.marginals())
        return 0.5 * (total + self.log_determinant.sum() - log_determinant)


def best_covariance(precision: Array, prior: Prior) -> tuple[Array, float, Array]:
    """The best covariance V for the rows' precision P, both in pairs, and its log determinant.

    The last result (Q, units, size, size) is each dimension's block of P − P V P.
    """
    inverse, count = prior.of_units, len(prior.inverse)
    if len(precision) == count:
        white = whitener(precision + inverse)
        covariance = lower_gram(white)
        return covariance, -root_log_determinant(white), inverse @ (covariance @ precision)
    units, size = precision.shape[1:3]
    pairs, product = (
        np.empty((count, count, units, size, size)),
        np.empty((count, units, size, size)),
    )
    inverse, log_determinant = np.broadcast_to(inverse, product.shape), 0.0
    # A few units at a time, since each step passes over all their entries.
    stride = max(LARGEST_CHUNK // 16 // (count * size) ** 2, 1)
    for some in (slice(start, start + stride) for start in range(0, units, stride)):
        whole = precision.reshape(pairs.shape)[:, :, some].transpose(2, 0, 3, 1, 4).copy()
        total = whole.copy()
        np.einsum("uqiqj->quij", total)[...] += inverse[:, some]
        white = whitener(total.reshape(len(whole), count * size, -1))
        covariance = lower_gram(white).reshape(len(whole), count, size, -1)
        product[:, some] = (covariance @ transposed(whole.reshape(covariance.shape))).swapaxes(0, 1)
        pairs[:, :, some] = covariance.reshape(whole.shape).transpose(1, 3, 0, 2, 4)
        log_determinant -= root_log_determinant(white)
    return pairs.reshape(precision.shape), log_determinant, inverse @ product
