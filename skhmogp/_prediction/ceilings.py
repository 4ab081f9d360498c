"""Keep the mean of a count within reason where its curve is very uncertain.

Under a log link, nearly all of such a mean comes from rates that no row has come near. So the
moments count any rate above a ceiling as that ceiling. Intervals, densities and draws do not.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from .._model.likelihoods import have
from .._numerics.types import Array
from .._table.rows import Data

# The ceiling is so many times an output's highest rate, or the row's median rate if that is higher.
_ROOM = 3.0


def highest_rates(data: Data) -> Array:
    """(outputs,): the logarithm of each output's highest rate. It is zero for all but counts."""
    is_count = have("is_count", data.likelihood)
    rates = np.log((data.y * is_count + 1) / data.rows.exposure) * is_count
    highest = np.full(data.rows.output.max() + 1, -np.inf)
    np.maximum.at(highest, data.rows.output, rates)
    return highest


def capped_variance(mean: Array, variance: Array, highest: Array) -> Array:
    """The variance of a log-normal rate whose mean is E[min(rate, ceiling)], at the same median."""
    room, deviation = (highest - mean).clip(0) + np.log(_ROOM), np.sqrt(variance).clip(1e-100)
    below = variance / 2 + log_ndtr(room / deviation - deviation)
    above = room + log_ndtr(-room / deviation)
    return (2 * np.logaddexp(below, above)).clip(0, variance)
