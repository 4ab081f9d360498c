"""Heavy-tailed noise, as a mixture of normals over a grid of variances.

Under expectation propagation Student's t has sites of negative precision, where the mixture's
components disagree. A floor, at a share of their mean curvature, leaves none.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax, stdtrit

from ..._numerics.types import Array
from ..._table.rows import Rows
from .base import Belief, Evidence
from .gaussian import Gaussian, normal_terms
from .learned import Learned

# The logarithms of the factors on the variance: for a fit, and for predictions.
_COARSE = 4 * np.sinh(np.arange(-6, 26) / 10)
_FINE = np.arange(-5, 30, 0.25)
# So many scales of the noise, and deviations of the rest, are the end of the grids' reach.
_FAR, _FAR_DEVIATIONS = 1e4, 1e2
# A lower floor is nearer to the truth, but lets the curves take over part of the noise.
_LEAST_CURVATURE = 0.6
# A wild value is this many times as far from its neighbours as the output's upper quartile is.
_WILD, _NEIGHBOURS = 4.0, 5
_DEGREES = "degrees_of_freedom"
# Above two, so that a prediction has a standard deviation.
_CHOICES = np.array([2.5, 3.0, 4.0, 6.0, 10.0, 20.0, 50.0])


class StudentT(Gaussian):
    name = "student_t"
    is_conjugate, is_heavy_tailed = False, True
    # Too little noise at the start would make outliers of ordinary values.
    start_noise = 0.06

    def start(self, values: Array, output: Array, n_outputs: int) -> Learned:
        shares = np.full(len(_CHOICES), 1 / len(_CHOICES))
        return Learned({_DEGREES: np.full(n_outputs + 1, _average(shares))}, {"shares": shares})

    def learn(self, learned: Learned, statistics: Array, with_common: bool) -> Learned:
        """The prior is the learned share of outputs with each choice of degrees of freedom."""
        prior = learned.common["shares"]
        shares = softmax(statistics + np.log(prior), axis=1)
        if with_common:
            counts = shares[statistics.any(axis=1)].sum(axis=0) + 1 / len(_CHOICES)
            prior = counts / counts.sum()
        return Learned({_DEGREES: np.r_[_average(shares), _average(prior)]}, {"shares": prior})

    def is_valid(self, learned: Learned, start: Learned) -> bool:
        return bool(learned.of_outputs[_DEGREES].min() > 2 and learned.common["shares"].min() > 0)

    def rough_curve(self, values: Array, rows: Rows) -> Array:
        """Wild values give way to their neighbours along x. A peak that replicas share stays."""
        values, output = super().rough_curve(values, rows), rows.output
        local = _running_medians(values, rows)
        distance = np.abs(values - local)
        reach = _WILD * _quantiles(distance, output, 0.75)
        return np.where(distance > reach, local, values)

    def inflation(self, learned: Learned) -> float:
        """From the Fisher information about the centre."""
        degrees = float(learned.of_outputs[_DEGREES][-1])
        return (degrees + 3) / (degrees + 1)

    def exact_score(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        """A known variance is counted as part of the squared scale."""
        degrees, scale = self.parameter(_DEGREES, belief), belief.noise + belief.known
        residual = values - belief.mean
        score = (degrees + 1) * residual / (degrees * scale + residual**2)
        return score, (degrees + 1) / (degrees + 3) / scale

    def evidence(self, values: Array, censored: Array, belief: Belief) -> Evidence:
        noise = belief.noise[:, None] * np.exp(_COARSE)
        reach = _reach(belief)
        residual = (values - belief.mean).clip(-reach, reach)[:, None]
        total = noise + (belief.variance + belief.known)[:, None]
        log_density, slope, curvature = normal_terms(residual, total, censored)
        top = log_density.max(axis=1)
        density = np.exp(log_density - top[:, None])
        shares = density * _weights(self.parameter(_DEGREES, belief), _COARSE)
        whole = shares.sum(axis=1).clip(1e-300)
        shares /= whole[:, None]
        parts = (slope, curvature, noise * slope**2, noise * curvature)
        means = [np.einsum("nk,nk->n", shares, part) for part in parts]
        disagreement = np.einsum("nk,nk->n", shares, (slope - means[0][:, None]) ** 2)
        means[1] = np.maximum(means[1] - disagreement, _LEAST_CURVATURE * means[1])
        choices = np.log((density @ _weights(_CHOICES, _COARSE).T).clip(1e-300))
        return Evidence(top + np.log(whole), *means, statistics=choices)  # type: ignore[misc]

    def log_density(self, values: Array, censored: Array, belief: Belief) -> Array:
        residual, reach = values - belief.mean, _reach(belief)
        near, degrees = residual.clip(-reach, reach), self.parameter(_DEGREES, belief)
        parts = normal_terms(near[:, None], _variances(belief), censored)[0]
        result = logsumexp(parts + _log_weights(degrees, _FINE), axis=1)
        # Further out the density falls as a power, and so does the chance of lying beyond.
        power = np.where(censored == 0, degrees + 1, degrees * (censored * residual > 0))
        return result - power * np.log(np.maximum(np.abs(residual) / reach, 1))

    def scatter(self, belief: Belief) -> Array:
        degrees = self.parameter(_DEGREES, belief)
        return belief.noise * degrees / (degrees - 2) + belief.known

    def quantile(self, probability: float, belief: Belief) -> Array:
        degrees = self.parameter(_DEGREES, belief)
        deviations, weights = np.sqrt(_variances(belief)), _weights(degrees, _FINE)
        tail = min(probability, 1 - probability)
        matters = weights.max(axis=0) > 1e-6 * tail
        deviations, weights = deviations[:, matters], weights[:, matters]
        # Either part alone reaches less far. The tail is convex, so Newton's steps never overshoot.
        distinct, which = np.unique(degrees, return_inverse=True)
        distance = -np.minimum(
            stdtrit(distinct, tail)[which] * np.sqrt(belief.noise),
            ndtri(tail) * np.sqrt(belief.variance + belief.known),
        )
        for _ in range(100):
            z = distance[:, None] / deviations
            excess = np.sum(weights * ndtr(-z), axis=1) - tail
            density = np.sum(weights * np.exp(-0.5 * z**2) / deviations, axis=1)
            distance += excess * np.sqrt(2 * np.pi) / density
            if np.all(np.abs(excess) < 1e-4 * tail):
                break
        return belief.mean + np.sign(probability - 0.5) * distance

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        noise = generator.standard_t(self.parameter(_DEGREES, belief)[:, None], curve.shape)
        known = np.sqrt(belief.known)[:, None] * generator.standard_normal(curve.shape)
        return curve + np.sqrt(belief.noise)[:, None] * noise + known


def _average(shares: Array) -> Array:
    """The harmonic mean of the choices."""
    return 1 / (shares @ (1 / _CHOICES))


def _reach(belief: Belief) -> Array:
    return _FAR * np.sqrt(belief.noise) + _FAR_DEVIATIONS * np.sqrt(belief.variance + belief.known)


def _variances(belief: Belief) -> Array:
    return belief.noise[:, None] * np.exp(_FINE) + (belief.variance + belief.known)[:, None]


def _log_weights(degrees: Array, grid: Array) -> Array:
    """(rows, grid): the inverse gamma density of the factor, on the grid of its logarithm."""
    distinct, which = np.unique(degrees, return_inverse=True)
    raw = -0.5 * distinct[:, None] * (grid + np.exp(-grid)) + np.log(np.gradient(grid))
    return (raw - logsumexp(raw, axis=1, keepdims=True))[which]


def _weights(degrees: Array, grid: Array) -> Array:
    distinct, which = np.unique(degrees, return_inverse=True)
    return softmax(_log_weights(distinct, grid), axis=1)[which]


def _running_medians(values: Array, rows: Rows) -> Array:
    """For each row, the median of the rows of its output that are nearest in the order of x."""
    order = np.lexsort([*rows.replica.T, *rows.x.T, rows.output])
    output, counts = rows.output[order], np.bincount(rows.output)
    ends, size = np.cumsum(counts)[output], np.minimum(counts[output], _NEIGHBOURS)
    first = (np.arange(len(order)) - size // 2).clip(ends - counts[output], ends - size)
    steps = np.arange(_NEIGHBOURS)
    window = values[order].take(first[:, None] + steps, mode="clip")
    window = np.sort(np.where(steps < size[:, None], window, np.inf))
    middle = np.take_along_axis(window, np.column_stack([size - 1, size]) // 2, axis=1)
    return (middle / 2).sum(axis=1)[np.argsort(order)]


def _quantiles(values: Array, output: Array, share: float) -> Array:
    """For each row, that of its output."""
    ordered, counts = values[np.lexsort([values, output])], np.bincount(output)
    return ordered[(np.cumsum(counts) - counts + (share * (counts - 1)).astype(np.intp))[output]]
