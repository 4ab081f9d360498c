"""Learn one replica from its few rows: their sites, and the factors on their noise.

The sites are expectation propagation's (Rasmussen and Williams, 2006, section 3.6). The factors'
logarithms are normal, as in the fit, and go to their mode.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._model.likelihoods import LIKELIHOODS, Belief, by_likelihood, have
from ...._numerics.indexing import distinct_rows
from ...._numerics.types import Array
from ...._table.rows import Data, distinct_curves, sample_keys
from ..model.factors import like_the_others
from ..model.far import Far

_DAMPING, _SETTLED, _MOST_ROUNDS = 0.7, 1e-3, 100


@dataclass(frozen=True)
class Factors:
    """(2,), for a replica and for a sample: the deviation of the log factor on the noise, which
    is zero if there is no such factor, and the logarithm of the mean factor."""

    deviations: Array
    log_means: Array


@dataclass(frozen=True)
class Replica:
    """The normal measurement that stands for each row, and its noise over a stranger's."""

    value: Array
    variance: Array
    noise_ratio: Array
    far: Far | None = None


def learn(data: Data, prior: Belief, covariance: Array, factors: Factors) -> Replica:
    """`prior` holds the rows' means without their offsets, and a stranger's noise.

    `covariance` is that of the rows' curves. The result's `noise_ratio` leaves out the samples'.
    """
    is_continuous = ~have("is_discrete", data.likelihood)
    is_exact = have("is_conjugate", data.likelihood) & (data.rows.censored == 0)
    damping = np.where(is_exact, 1.0, _DAMPING)
    reach = np.array([each.reach for each in LIKELIHOODS])[data.likelihood]
    cells = [distinct_rows(keys)[1] for keys in (data.rows.replica, sample_keys(data.rows))]
    curves = distinct_curves(data.rows)[1]
    value, variance = np.empty(len(data.y)), prior.noise + prior.known
    for likelihood, index in by_likelihood(data.likelihood, batched=False):
        value[index], rough = likelihood.rough_sites(data.y[index], prior.take(index))
        variance[index] += rough
    value, precision = value - data.offset, 1 / variance
    # (2, N) each row's log factors, from where they give a stranger's noise.
    logs = np.repeat(factors.log_means[:, None], len(value), axis=1)
    for _ in range(_MOST_ROUNDS):
        noise = prior.noise * np.exp((logs.sum(axis=0) - factors.log_means.sum()) * is_continuous)
        precision[is_exact] = 1 / (noise + prior.known)[is_exact]
        alpha, centre, spread = _cavity(value - prior.mean, precision, covariance)
        centre += prior.mean
        cavity = replace(prior, mean=centre + data.offset, variance=spread, noise=noise)
        slope, curvature, signal, dof = _evidence(data, cavity)

        new = np.maximum(curvature / (1 - curvature * spread).clip(1e-12), np.abs(slope) / reach)
        new = np.where(is_exact, precision, new.clip(1e-12))
        shift = damping * (new * centre + slope * (1 + new * spread))
        shift += (1 - damping) * precision * value
        # How far the rows' means and variances still move, in their own deviations.
        changes = [(slope - alpha) * np.sqrt(spread), (new - precision) / (precision + 1 / spread)]
        precision = precision + damping * (new - precision)
        value = np.where(is_exact, data.y, shift / precision)

        for kind in np.flatnonzero(factors.deviations):
            cell, weight = cells[kind], 2 / factors.deviations[kind] ** 2
            of_curves = dof * is_continuous, curves, cell, logs[0]
            seen = signal if kind else like_the_others(signal, *of_curves)
            gradient = np.bincount(cell, (seen - dof) * is_continuous)[cell]
            bend = np.bincount(cell, np.maximum(seen, dof).clip(0) * is_continuous)[cell]
            changes.append((gradient - weight * logs[kind]) / (bend + weight))
            logs[kind] += _DAMPING * changes[-1]
        if np.abs(changes).max() < _SETTLED:
            break
    return Replica(value, 1 / precision, np.exp(logs[0] - factors.log_means[0]))


def _cavity(residual: Array, precision: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Each site's pull, and the mean and variance that the other sites give its row."""
    root = np.sqrt(precision)
    # In this form a site of next to no precision costs no digits.
    inverse = np.linalg.inv(np.eye(len(root)) + root[:, None] * covariance * root)
    alpha = root * (inverse @ (root * residual))
    posterior = np.einsum("ij,ji->i", covariance * root, inverse) / root
    variance = (posterior / np.diag(inverse)).clip(1e-10)
    return alpha, covariance @ alpha - alpha * variance, variance


def _evidence(data: Data, cavity: Belief) -> Array:
    """(4, N): the slope, curvature, quadratic and trace of `Evidence`."""
    result = np.empty((4, len(data.y)))
    for likelihood, index in by_likelihood(data.likelihood, batched=False):
        found = likelihood.evidence(data.y[index], data.rows.censored[index], cavity.take(index))
        result[:, index] = found.slope, found.curvature, found.quadratic, found.trace
    return result
