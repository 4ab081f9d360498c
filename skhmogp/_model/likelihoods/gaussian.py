"""Normal noise."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri

from ..._numerics.types import Array
from ..._table.rows import Rows
from .base import Belief, Evidence, Likelihood

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Gaussian(Likelihood):
    name = "gaussian"
    is_linear = is_conjugate = takes_censoring = takes_known_variance = True

    def rough_curve(self, values: Array, rows: Rows) -> Array:
        """A limit that all of an output's exact values respect says little by being further."""
        if not rows.censored.any():
            return values
        output, exact = rows.output, rows.censored == 0
        lowest, highest = np.full((2, output.max() + 1), np.nan)
        np.fmin.at(lowest, output[exact], values[exact])
        np.fmax.at(highest, output[exact], values[exact])
        values = np.where(rows.censored < 0, np.fmin(values, highest[output]), values)
        return np.where(rows.censored > 0, np.fmax(values, lowest[output]), values)

    def evidence(self, values: Array, censored: Array, belief: Belief) -> Evidence:
        total = belief.variance + belief.noise + belief.known
        log_density, slope, curvature = normal_terms(values - belief.mean, total, censored)
        quadratic, trace = belief.noise * slope**2, belief.noise * curvature
        return Evidence(log_density, slope, curvature, quadratic, trace)

    def exact_score(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        information = 1 / (belief.noise + belief.known)
        return information * (values - belief.mean), information

    def expected(self, curve: Array, belief: Belief) -> Array:
        return curve

    def scatter(self, belief: Belief) -> Array:
        return belief.noise + belief.known

    def moments(self, belief: Belief) -> tuple[Array, Array]:
        return belief.mean, belief.variance

    def hermite(self, belief: Belief, count: int) -> Array:
        return np.sqrt(belief.variance)[:, None] * (np.arange(count) == 0)

    def quantile(self, probability: float, belief: Belief) -> Array:
        total = belief.variance + belief.noise + belief.known
        return belief.mean + ndtri(probability) * np.sqrt(total)

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        deviation = np.sqrt(belief.noise + belief.known)[:, None]
        return curve + deviation * generator.standard_normal(curve.shape)


def normal_terms(residual: Array, variance: Array, censored: Array) -> tuple[Array, Array, Array]:
    """`log_density`, `slope` and `curvature` of normal values. Rows are on the first axis.

    A censored row has the probability of its side (Rasmussen and Williams 2006, eq. 3.58).
    """
    curvature = 1 / variance
    slope = residual * curvature
    log_density = -0.5 * (residual * slope + np.log(variance)) - _LOG_ROOT_TWO_PI
    (cut,) = np.nonzero(censored)
    if len(cut):
        side = censored[cut].reshape(-1, *[1] * (variance.ndim - 1)) / np.sqrt(variance[cut])
        margin = -side * residual[cut]
        log_density[cut] = log_ndtr(margin)
        margin = margin.clip(-1e3, 1e3)
        hazard = np.exp(-0.5 * margin**2 - _LOG_ROOT_TWO_PI - log_ndtr(margin))
        slope[cut] = side * hazard
        curvature[cut] *= (hazard * (hazard + margin)).clip(0, 1)
    return log_density, slope, curvature
