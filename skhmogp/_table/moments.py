"""Each output's mean and spread, without the rows that their known variance disowns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._numerics.types import Array
from .reading.tables import Table

# Enough for the weights to shed wild rows at several different magnitudes.
_REWEIGHTINGS = 50
# A standard error this many times every output's spread says nothing about any of them.
_VAGUE = 10.0


@dataclass(frozen=True)
class Moments:
    """`trust` is a weight for each row; the rest are for each output, in the units of y."""

    trust: Array
    count: Array  # the effective number of rows
    mean: Array
    spread: Array  # the standard deviation, not corrected for the count
    vagueness: Array  # zero, or the least standard error where all rows have huge ones


def output_moments(table: Table) -> Moments:
    """A row counts less as its standard error outgrows the spread of its output.

    The weight falls with the error's fourth power, so that a value as wild as its error
    still adds nothing to the spread. Weights and spreads are found in turn.
    """
    output, y, trust = table.rows.output, table.y, np.ones(len(table.y))
    count, mean, spread = weighted_moments(output, y, trust)
    if table.known_variance is None:
        return Moments(trust, count, mean, spread, np.zeros(len(mean)))
    error = np.sqrt(table.known_variance)
    least = -_largest(-error, output)
    for _ in range(_REWEIGHTINGS):
        tolerated = np.hypot(spread, least).clip(np.finfo(float).tiny)
        with np.errstate(over="ignore"):
            trust, earlier = 1 / (1 + 4 * (error / tolerated[output]) ** 4), trust
        count, mean, spread = weighted_moments(output, y, trust)
        if np.allclose(trust, earlier, rtol=1e-9, atol=0):
            break
    vague = least / _VAGUE > max(spread.max(), least.min())
    return Moments(trust, count, mean, spread, least * vague)


def root_mean_square(values: Array, weights: Array | None = None) -> float:
    """Also for values whose squares would overflow or vanish."""
    terms = values if weights is None else values * np.sqrt(weights / weights.mean())
    return float(np.hypot.reduce(np.abs(terms) / np.sqrt(len(terms))))


def weighted_moments(output: Array, y: Array, trust: Array) -> tuple[Array, Array, Array]:
    """Each output's effective count, mean and standard deviation."""
    share = trust / np.bincount(output, trust)[output]
    mean = np.bincount(output, share * y)
    # The second pass removes the first's rounding, which would give a constant output a spread.
    mean += np.bincount(output, share * (y - mean[output]))
    deviation = np.sqrt(share) * np.abs(y - mean[output])
    unit = _largest(deviation, output).clip(np.finfo(float).tiny)
    spread = unit * np.sqrt(np.bincount(output, (deviation / unit[output]) ** 2))
    return 1 / np.bincount(output, share**2), mean, spread


def _largest(values: Array, groups: Array) -> Array:
    result = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(result, groups, values)
    return result
