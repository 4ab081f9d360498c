"""Where each measurement falls in its predictive distribution."""

from __future__ import annotations

import numpy as np

from .._model.likelihoods.assignment import check_values
from .._numerics.types import Array
from .._regressor import HMOGPLVRegressor
from .._table.scoring import read_scored


def probability_ranges(regressor: HMOGPLVRegressor, X: object, y: Array) -> tuple[Array, Array]:
    """The predictive probability below each value, and that up to and with it.

    The two differ for whole numbers, and for censored rows, which stand for a range of values.
    """
    fitted = regressor._fitted
    table = read_scored(regressor, fitted.codebook, X, y, None)
    check_values(table, fitted.likelihoods)
    predictive, censored = fitted.predictive(table.rows), table.rows.censored
    discrete = fitted.likelihoods.have("is_discrete", table.rows.output)
    upper = predictive.cdf(y)
    chance = np.where(discrete, np.exp(predictive.log_density(y, 0 * censored)), upper)
    lower = np.where(discrete | (censored < 0), upper - chance, upper)
    return lower.clip(0, 1), np.where(censored > 0, 1.0, upper).clip(0, 1)


def share_inside(lower: Array, upper: Array, level: float) -> float:
    """The share of rows in the central interval, with each spread evenly over its range.

    That is the average over all draws of Dunn and Smyth's (1996) randomised quantile residuals.
    """
    start, end = (1 - level) / 2, (1 + level) / 2
    overlap = (np.minimum(upper, end) - np.maximum(lower, start)).clip(0)
    inside = ((start <= lower) & (upper <= end)).astype(float)
    return float(np.divide(overlap, upper - lower, out=inside, where=upper > lower).mean())
