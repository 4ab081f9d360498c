"""Sum the residuals of a *unit*, a sample or a replica, and compare it with the other units.

Rows of one unit move together, and so count as fewer. How far they do is read
from the spread of the ordinary units. Every score is a standard normal deviate.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, stats
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, owens_t

from ..._numerics.resources import one_blas_thread
from ..._numerics.types import Array
from ._residuals import normal_deviate

# Up to this share of the units, if they stand out at this level, is no yardstick for the others.
_MOST_STRANGE, _STRANGE = 0.25, 0.05
# Samples that hold less of the outputs than this say too little about their covariance.
_LEAST_FILLED = 0.25


def of_squares(squares: Array, unit: Array) -> Array:
    """How large each unit's mean square is."""
    counts = np.bincount(unit)
    means = np.bincount(unit, squares) / counts

    def deviates(correlation: float, is_ordinary: Array) -> Array:
        ratios = means / max(np.average(means[is_ordinary], weights=counts[is_ordinary]), 1e-300)
        # The same spread has the heaviest tail if it comes from one common cause, and the lightest
        # from many equal ones (Satterthwaite, 1946). Real tables lie between.
        fewer = 1 / (correlation**2 + (1 - correlation**2) / counts)
        heavy = mean_square_deviate(ratios, counts, correlation)
        return (heavy + mean_square_deviate(ratios, fewer, 0)) / 2

    return _among_others(deviates, len(counts))


def mean_square_deviate(value: Array, count: Array, correlation: float) -> Array:
    """For the mean square of so many standard normals that all have this correlation.

    This is the saddlepoint approximation for a quadratic form (Kuonen, 1999). With only two
    distinct eigenvalues, the saddlepoint solves a quadratic equation.
    """
    x = np.where(np.abs(value - 1) < 1e-4, 1 + 1e-4, value.clip(1e-8))
    large, small = (1 + (count - 1) * correlation) / count, (count > 1) * (1 - correlation) / count
    linear = x * (large + small) - count * large * small
    saddle = 2 * (x - 1) / (linear + np.sqrt((linear**2 - 4 * x * large * small * (x - 1)).clip(0)))
    first, rest = 1 - saddle * large, 1 - saddle * small
    root = np.sign(x - 1) * np.sqrt(saddle * x + np.log(first) + (count - 1) * np.log(rest))
    score = saddle * np.sqrt(((large / first) ** 2 + (count - 1) * (small / rest) ** 2) / 2)
    return root + np.log(score / root) / root


class Whitened:
    """Residuals, to be read along a direction as Fisher's discriminant does.

    What the other samples stray along by themselves counts less. Their covariance over the outputs
    gets a ridge of its mean eigenvalue.
    """

    def __init__(self, residuals: Array, output: Array, sample: Array) -> None:
        self._cells, self._shape = (output, sample), (output.max() + 1, sample.max() + 1)
        self._residuals, self._axes = residuals, None
        if math.prod(self._shape) * _LEAST_FILLED <= len(residuals):
            with one_blas_thread():
                axes, sizes, samples = np.linalg.svd(self._matrix(residuals), full_matrices=False)
            shares = sizes**2 / (sizes**2 + max(np.mean(sizes**2), 1e-300))
            self._axes = axes * np.sqrt(shares)
            # Dividing by one less its leverage takes a sample out of that covariance.
            self._residuals = residuals / (1 - shares @ samples**2)[sample]

    def along(self, direction: Array, unit: Array) -> Array:
        """How far each unit's residuals go that way."""
        if self._axes is not None:
            matrix = self._matrix(direction)
            direction = (matrix - self._axes @ (self._axes.T @ matrix))[self._cells]
        direction = direction / max(np.abs(direction).max(), 1e-300)
        length = np.sqrt(np.bincount(unit, direction**2)).clip(1e-150)
        moves = np.bincount(unit, self._residuals * direction) / length
        counts = ((np.bincount(unit, np.abs(direction)) / length) ** 2).clip(1)
        return _among_others(
            lambda correlation, _: moves / np.sqrt(1 + correlation * (counts - 1)), len(moves)
        )

    def _matrix(self, values: Array) -> Array:
        matrix = np.zeros(self._shape)
        matrix[self._cells] = values
        return matrix


def highest(scores: list[Array]) -> Array:
    """Each unit's highest score, less what it gains from being the highest of several.

    They count as fewer where they agree: as many independent ones as would give the same chance
    that one of them passes the 5% level, by Hunter's (1976) bound.
    """
    ranks = ndtri(stats.rankdata(scores, axis=1) / (len(scores[0]) + 1))
    ranks /= np.linalg.norm(ranks, axis=1, keepdims=True).clip(1e-150)
    closest = np.tril(ranks @ ranks.T, -1).max(axis=1)[1:].clip(0, 1)
    gains = 2 * owens_t(ndtri(_STRANGE), np.sqrt((1 - closest) / (1 + closest)))
    count, top = 1 + gains.sum() / (_STRANGE * (1 - _STRANGE)), np.max(scores, axis=0)
    far = -ndtri_exp((np.log(count) + log_ndtr(-top)).clip(max=-1))
    return np.where(top < 6, ndtri_exp(count * log_ndtr(top)), far)


def _among_others(deviates: Callable[[float, Array], Array], total: int) -> Array:
    """`deviates` takes the correlation of a unit's rows, and a mask of the ordinary units."""
    is_ordinary = np.ones(total, dtype=bool)
    for _ in range(2):
        is_ordinary = _ordinary(_comparable(deviates, is_ordinary))
    values = _comparable(deviates, is_ordinary)
    own = values * is_ordinary
    return _against(values, is_ordinary.sum() - is_ordinary, own.sum() - own, own @ own - own**2)


def _comparable(deviates: Callable[[float, Array], Array], is_ordinary: Array) -> Array:
    """Those at the correlation that explains their spread, scaled as if there were none."""

    def spread(correlation: float) -> float:
        return float(deviates(correlation, is_ordinary)[is_ordinary].std(ddof=1))

    if spread(0) <= 1:
        return deviates(0, is_ordinary)
    found = 1.0 if spread(1) >= 1 else optimize.brentq(lambda at: spread(at) - 1, 0, 1)
    return deviates(found, is_ordinary) * (spread(0) / spread(found))


def _ordinary(deviates: Array) -> Array:
    """Rosner's (1983) test for several outliers: the last one that stands out from all lower
    values is strange, and so are all above it."""
    ordered, total = np.sort(deviates), len(deviates)
    count = np.arange(max(total - int(_MOST_STRANGE * total + 0.5), 3), total)
    sums = np.cumsum([ordered, ordered**2], axis=1)[:, count - 1]
    stands_out = ndtr(-_against(ordered[count], count, *sums)) < _STRANGE / (count + 1)
    return deviates < ordered[count][stands_out].min(initial=np.inf)


def _against(values: Array, count: Array, total: Array, squares: Array) -> Array:
    """Each value against `count` others, which have this sum and sum of squares."""
    # Independent rows would give a variance of 1, and no rows give less but by chance.
    variance = np.maximum((squares - total**2 / count) / (count - 1), 1)
    t = (values - total / count) / np.sqrt(variance * (1 + 1 / count))
    return normal_deviate(t, count - 1)
