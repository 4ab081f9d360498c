"""Heavy-tailed noise, as a mixture of normals over a grid of variances.

Under expectation propagation Student's t has sites of negative precision. Averaging the
curvature over the mixture's components, without their disagreement, gives none.
"""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtr, softmax

from .._rows import Array
from .base import Belief, Evidence
from .gaussian import Gaussian, normal_terms

# The logarithms of the factors on the variance: for a fit, and for predictions.
_COARSE = np.r_[np.arange(-2.5, 5, 0.5), np.arange(5, 27, 1.5)]
_FINE = np.arange(-5, 30, 0.25)
# A value this many scales away is out of the grid's reach, and its size no longer matters.
_FAR = 1e4
# Values further than this many median deviations from the median do not set an output's scale.
_WILD = 6.0


class StudentT(Gaussian):
    name, shape_name = "student_t", "degrees_of_freedom"
    is_conjugate = False
    # Above two, so that a prediction has a standard deviation.
    shapes = np.array([2.5, 3.0, 4.0, 6.0, 10.0, 20.0, 50.0])

    def rough_curve(self, values: Array, exposure: Array, output: Array) -> Array:
        centre = _medians(values, output)
        reach = _WILD * _medians(np.abs(values - centre), output)
        return np.where(reach > 0, values.clip(centre - reach, centre + reach), values)

    def rough_sites(self, values: Array) -> tuple[Array, Array]:
        return values, values.clip(-1e50, 1e50) ** 2 * (np.abs(values) > _WILD / 2)

    def evidence(self, values: Array, censored: Array, belief: Belief) -> Evidence:
        noise = belief.noise[:, None] * np.exp(_COARSE)
        reach = _FAR * np.sqrt(belief.noise)
        residual = (values - belief.mean).clip(-reach, reach)[:, None]
        total = noise + (belief.variance + belief.known)[:, None]
        log_density, slope, curvature = normal_terms(residual, total, censored)
        top = log_density.max(axis=1)
        density = np.exp(log_density - top[:, None])
        shares = density * _weights(belief.shape, _COARSE)
        whole = shares.sum(axis=1).clip(1e-300)
        shares /= whole[:, None]
        parts = (slope, curvature, noise * slope**2, noise * curvature)
        means = [np.einsum("nk,nk->n", shares, part) for part in parts]
        shapes = np.log((density @ _weights(self.shapes, _COARSE).T).clip(1e-300))
        return Evidence(top + np.log(whole), *means, shapes=shapes)  # type: ignore[misc]

    def log_density(self, values: Array, censored: Array, belief: Belief) -> Array:
        residual, scale = values - belief.mean, np.sqrt(belief.noise)
        parts = normal_terms(residual[:, None], _variances(belief), censored)[0]
        result = logsumexp(parts + _log_weights(belief.shape, _FINE), axis=1)
        far = (censored == 0) & (residual**2 > _FAR**2 * (belief.variance + self.scatter(belief)))
        result[far] = stats.t.logpdf(residual[far], belief.shape[far], scale=scale[far])
        return result

    def scatter(self, belief: Belief) -> Array:
        return belief.noise * belief.shape / (belief.shape - 2) + belief.known

    def quantile(self, probability: float, belief: Belief) -> Array:
        deviations, weights = np.sqrt(_variances(belief)), _weights(belief.shape, _FINE)
        tail = min(probability, 1 - probability)
        # The tail is convex, so Newton's steps from the centre never overshoot.
        distance = np.zeros(len(weights))
        for _ in range(100):
            z = distance[:, None] / deviations
            excess = np.sum(weights * ndtr(-z), axis=1) - tail
            density = np.sum(weights * np.exp(-0.5 * z**2) / deviations, axis=1)
            distance += excess * np.sqrt(2 * np.pi) / density
            if np.all(np.abs(excess) < 1e-6 * tail):
                break
        return belief.mean + np.sign(probability - 0.5) * distance

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        noise = generator.standard_t(belief.shape[:, None], curve.shape)
        known = np.sqrt(belief.known)[:, None] * generator.standard_normal(curve.shape)
        return curve + np.sqrt(belief.noise)[:, None] * noise + known


def _variances(belief: Belief) -> Array:
    return belief.noise[:, None] * np.exp(_FINE) + (belief.variance + belief.known)[:, None]


def _log_weights(freedom: Array, grid: Array) -> Array:
    """(rows, grid): the inverse gamma density of the factor, on the grid of its logarithm."""
    distinct, which = np.unique(freedom, return_inverse=True)
    raw = -0.5 * distinct[:, None] * (grid + np.exp(-grid)) + np.log(np.gradient(grid))
    return (raw - logsumexp(raw, axis=1, keepdims=True))[which]


def _weights(freedom: Array, grid: Array) -> Array:
    distinct, which = np.unique(freedom, return_inverse=True)
    return softmax(_log_weights(distinct, grid), axis=1)[which]


def _medians(values: Array, output: Array) -> Array:
    """For each row, the median of its output."""
    ordered, counts = values[np.lexsort([values, output])], np.bincount(output)
    starts = (np.cumsum(counts) - counts)[output]
    return (
        ordered[starts + (counts[output] - 1) // 2] / 2 + ordered[starts + counts[output] // 2] / 2
    )
