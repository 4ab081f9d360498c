"""Split C among the terms, of which the samples see only the sum.

The prior splits every component alike, so a rhythm that all replicas follow would lose part of its
trend to them. The leading components therefore get their own shares.
"""

from __future__ import annotations

import numpy as np

from ....._numerics.linalg import invert_positive
from ....._numerics.types import Array
from ...model.variances import shrunk_step, step

_LEADING, _STEPS, _SPREAD, _JITTER = 12, 12, 2.0, 1e-7
_MOST_STEPS, _SETTLED = 50, 1e-3


def mixed(variances: Array, matrices: Array) -> Array:
    """The terms' sum with some jitter, for each row of the (..., terms) variances."""
    total = np.tensordot(variances, matrices, 1)
    diagonal = np.einsum("...ii->...i", total)
    diagonal += _JITTER * diagonal.max(axis=-1, keepdims=True)
    return total


def variances_of(curves: Array, matrices: Array, variances: Array) -> Array:
    """The terms' (Q, terms) variances in the (width, Q) curves, by MacKay's steps from these.

    The samples do not depend on them. They say how much of a curve carries on between samples.
    """
    for _ in range(_MOST_STEPS):
        inverse = invert_positive(mixed(variances, matrices))
        alpha = inverse @ curves
        rates = variances / np.tensordot(matrices, inverse).clip(1e-100)
        before, variances = variances, rates * np.tensordot(matrices, alpha @ alpha.T).clip(0)
        if np.abs(variances - before).sum() <= _SETTLED * variances.sum():
            break
    return rates * np.einsum("jwq,wq->qj", matrices @ alpha, alpha).clip(0)


def resplit(covariance: Array, frame: Array, matrices: Array, variances: Array) -> Array:
    """Another C with the same `frame` C `frame`ᵀ, from the terms' matrices and common variances."""
    if len(frame) >= len(covariance):
        return covariance
    sizes, vectors = np.linalg.eigh(frame @ covariance @ frame.T)
    kept = np.flatnonzero(sizes > 1e-6 * sizes[-1])[-_LEADING:]
    if not len(kept):
        return covariance
    seen = (vectors[:, kept] * np.sqrt(sizes[kept])).T
    old = covariance @ frame.T @ (seen.T / sizes[kept])
    on_samples = frame @ matrices @ frame.T
    each = np.outer(sizes[kept] / sizes.sum(), variances.clip(1e-100))
    offsets = np.zeros(each.shape)
    for _ in range(_STEPS):
        each *= _factors(seen, on_samples, each, offsets)
        offsets = np.log(each / variances.clip(1e-100))
        offsets -= offsets.mean(axis=1, keepdims=True)
    alpha = _weights(seen, on_samples, each)[0]
    new = np.einsum("qj,jwq->wq", each, matrices @ (frame.T @ alpha.T))
    new += np.linalg.pinv(frame) @ (seen.T - frame @ new)  # what the jitter has kept back
    return covariance - old @ old.T + new @ new.T


def _weights(seen: Array, matrices: Array, each: Array) -> tuple[Array, Array]:
    inverse = invert_positive(mixed(each, matrices))
    return (inverse @ seen[..., None])[..., 0], inverse


def _factors(seen: Array, matrices: Array, each: Array, offsets: Array) -> Array:
    """A step of each component's size, and of its shares, shrunk towards the common ones."""
    alpha, inverse = _weights(seen, matrices, each)
    signal = each * np.einsum("jqs,qs->qj", alpha @ matrices, alpha)
    dof = each * np.tensordot(inverse, matrices, ((1, 2), (1, 2)))
    size = step(signal.sum(axis=1), dof.sum(axis=1))[:, None]
    return size * shrunk_step(signal / size, dof, offsets, _SPREAD)
