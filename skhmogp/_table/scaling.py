"""Centre and scale each output's values, and take predictions back to the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .._numerics.types import Array
from .moments import Moments, output_moments, root_mean_square
from .reading.tables import Table
from .rows import Data, Rows, ScalingError

# Values are rounded to this step, so that a change of units gives the very same fit.
_STEP = 2.0**-34
# Outputs are taken to differ by at least this much, in standard deviations for their
# centres and in logarithms for their scales.
_MIN_SPREAD = 0.1
# Shrinkage moves an estimate by no more standard errors than this, or else a crowd of like
# outputs would drag along the one that is in other units.
_MAX_SHIFT = 3.0
# n rows agree k times more closely than their scale with a chance of about k^(1 − n).
_LOG_ODDS = np.log(1e6)
# A spread below this share of the level is rounding error.
ROUNDING = 1e-14
_MAX_VARIANCE, _MAX_LENDERS = 1e100, 500


@dataclass(frozen=True)
class Scaling:
    """A centre and a scale for each output, and a last pair for outputs never seen."""

    centre: Array
    scale: Array
    error: ScalingError = ScalingError()  # only a fit reads it, so it is not stored

    def of(self, output: Array) -> tuple[Array, Array]:
        index = np.minimum(output, len(self.centre) - 1)
        return self.centre[index], self.scale[index]

    def apply(self, table: Table) -> Data:
        centre, scale = self.of(table.rows.output)
        known = np.zeros(len(table.y))
        with np.errstate(over="ignore"):
            if table.known_variance is not None:
                known = np.minimum(table.known_variance / scale / scale, _MAX_VARIANCE)
            y = np.round((table.y - centre) / scale / _STEP) * _STEP
        # Capping its variance must not give a wild value a say.
        return Data(table.rows, np.where(known < _MAX_VARIANCE, y, 0.0), known)


def common_scaling(table: Table) -> Scaling:
    """No centring, and one scale for all outputs, which only keeps the numbers near one."""
    moments = output_moments(table)
    weights = moments.trust * (moments.vagueness == 0)[table.rows.output]
    count = table.rows.output.max() + 2
    return Scaling(np.zeros(count), np.full(count, root_mean_square(table.y, weights) or 1.0))


def output_scaling(table: Table) -> Scaling:
    """Each output's mean and standard deviation, shrunk toward those of the others.

    The shrinkage is empirical Bayes: strong where outputs differ no more than sampling
    explains or where one has few rows, and none where each is in its own units.
    """
    moments = output_moments(table)
    mean, informed = moments.mean, moments.vagueness == 0
    curves = _curve_counts(table.rows, moments.trust)
    independent = np.sqrt(moments.count * curves.clip(1, moments.count.clip(1)))
    scale, typical, scale_error = _scales(moments, independent)

    error = np.hypot(scale, moments.vagueness) / np.sqrt(independent)
    pooled, spread = _normal_prior(mean[informed], error[informed], _MIN_SPREAD * typical)
    shift = _shift(mean, error, pooled, spread).clip(-_MAX_SHIFT * error, _MAX_SHIFT * error)
    # An output never seen is as uncertain in its level as the outputs differ in theirs.
    unseen = np.hypot(root_mean_square(scale[informed]), spread)
    errors = ScalingError(_typical((_remaining(error, spread) / scale)[informed]), scale_error)
    return Scaling(np.r_[mean + shift, pooled], np.r_[scale, unseen], errors)


def _scales(moments: Moments, independent: Array) -> tuple[Array, float, float]:
    """Each output's scale, the typical one, and the typical standard error of their logs."""
    mean, informed = moments.mean, moments.vagueness == 0
    varies = informed & (moments.count > 1.5) & (moments.spread > ROUNDING * np.abs(mean))
    if not varies.any():
        level = np.mean(mean[informed])
        between = root_mean_square(mean[informed] - level)
        typical = between if between > ROUNDING * abs(level) else abs(level) or 1.0
        return np.full(len(mean), typical), typical, 0.0

    count = moments.count[varies]
    measured = np.log(moments.spread[varies] * np.sqrt(count / (count - 1)))
    error = (2 * (independent[varies] - 1).clip(0.25)) ** -0.5
    pooled, spread = _normal_prior(measured, error, _MIN_SPREAD)
    # A few rows can agree closely by chance, so a scale may rise further than it may fall.
    limits = -_MAX_SHIFT * error, _MAX_SHIFT * error + _LOG_ODDS / (count - 1)
    scale = np.full(len(mean), np.exp(pooled))
    scale[varies] = np.exp(measured + _shift(measured, error, pooled, spread).clip(*limits))
    flat = informed & ~varies
    scale[flat] = _borrowed_scales(mean[flat], mean[varies], scale[varies])
    return scale, np.exp(pooled), _typical(_remaining(error, spread))


def _borrowed_scales(levels: Array, means: Array, scales: Array) -> Array:
    """Outputs with no spread of their own take that of the outputs which reach their level.

    Each lender is weighted by a Cauchy density, so one in other units has next to no say.
    """
    lenders = np.argsort(means)[:: len(means) // _MAX_LENDERS + 1]
    means, scales = means[lenders], scales[lenders]
    log_density = np.log(scales) - 2 * np.log(np.hypot(scales, levels[:, None] - means))
    return np.exp(softmax(log_density, axis=1) @ np.log(scales))


def _normal_prior(values: Array, error: Array, floor: float) -> tuple[float, float]:
    """The mean and standard deviation of the truths behind values with these standard errors.

    The deviation is the smallest at which the values scatter no more than expected
    (Paule and Mandel's estimate).
    """
    spread, degrees = floor, max(len(values) - 1, 1)
    for _ in range(1000):
        total = np.hypot(spread, error)
        pooled = np.average(values, weights=(total.min() / total) ** 2)
        excess = root_mean_square((values - pooled) / total) * np.sqrt(len(values) / degrees)
        if excess <= 1 + 5e-7:
            break
        spread *= excess
    return pooled, spread


def _shift(values: Array, error: Array, pooled: float, spread: float) -> Array:
    """From each value to its posterior mean under a normal prior."""
    return (pooled - values) * (error / np.hypot(spread, error)) ** 2


def _remaining(error: Array, spread: float) -> Array:
    """The posterior deviation that goes with `_shift`."""
    return error * (spread / np.hypot(spread, error))


def _typical(errors: Array) -> float:
    """The median, rounded so that a change of units leaves it as it is."""
    return round(float(np.median(errors)), 3)


def _curve_counts(rows: Rows, trust: Array) -> Array:
    """Rows of one curve are correlated, so curves count as well as rows."""
    if not rows.replica.shape[1]:
        return np.ones(rows.output.max() + 1)
    base = rows.replica.max() + 1
    curves, curve = np.unique(rows.output * base + rows.replica[:, -1], return_inverse=True)
    return np.bincount(curves // base, np.bincount(curve, trust).clip(max=1))
