"""Centre and scale each output's values, and take predictions back to the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._rows import Array, Data, Rows
from .reading import Table

# Values are rounded to this step, so that a change of units gives the very same fit.
_STEP = 2.0**-34
# Outputs are taken to differ by at least this much, in squared standard deviations for
# their centres and in squared logarithms for their scales.
_MIN_SPREAD = 0.01


@dataclass(frozen=True)
class Scaling:
    """A centre and a scale for each output, and a last pair for outputs never seen."""

    centre: Array
    scale: Array

    def of(self, output: Array) -> tuple[Array, Array]:
        index = np.minimum(output, len(self.centre) - 1)
        return self.centre[index], self.scale[index]

    def apply(self, table: Table) -> Data:
        centre, scale = self.of(table.rows.output)
        known = np.zeros(len(table.y))
        if table.known_variance is not None:
            with np.errstate(over="ignore"):
                known = np.minimum(table.known_variance / scale / scale, 1e100)
        return Data(table.rows, np.round((table.y - centre) / scale / _STEP) * _STEP, known)


def common_scaling(table: Table) -> Scaling:
    """No centring, and one scale for all outputs, which only keeps the numbers near one."""
    unit = _magnitude(table.y)
    scale = unit * (np.sqrt(np.average((table.y / unit) ** 2, weights=_trust(table))) or 1.0)
    count = table.codebook.n_outputs + 1
    return Scaling(np.zeros(count), np.full(count, scale))


def output_scaling(table: Table) -> Scaling:
    """Each output's mean and standard deviation, shrunk toward those of the others.

    The shrinkage is empirical Bayes: strong where outputs differ no more than sampling
    explains or where one has few rows, and none where each is in its own units.
    """
    output, unit = table.rows.output, _magnitude(table.y)
    y, trust = table.y / unit, _trust(table)
    weight = np.bincount(output, trust)
    mean = np.bincount(output, trust * y) / weight
    count = weight**2 / np.bincount(output, trust**2)
    variance = np.bincount(output, trust * (y - mean[output]) ** 2) / weight
    independent = np.sqrt(count * np.minimum(_curve_counts(table.rows), count))

    varies = (count > 1.5) & (variance > (1e-14 * mean) ** 2)
    if varies.any():
        freedom = np.where(varies, 2 * (independent - 1).clip(0.25), 1e-12)
        unbiased = np.where(varies, variance * count / (count - 1).clip(0.5), 1.0)
        log_scale, pooled, _ = _shrink(0.5 * np.log(unbiased), 1 / freedom, varies, _MIN_SPREAD)
        scale = np.exp(np.r_[log_scale, pooled])
    else:
        scale = np.full(len(mean) + 1, np.std(y) if np.std(y) > 1e-14 else 1.0)
    error = scale[:-1] ** 2 / independent
    everyone = np.ones(len(mean), dtype=bool)
    centre, pooled, spread = _shrink(mean, error, everyone, _MIN_SPREAD * scale[-1] ** 2)
    # An output never seen is as uncertain in its level as the outputs differ in theirs.
    scale[-1] = np.sqrt(np.mean(scale[:-1] ** 2) + spread)
    return Scaling(unit * np.r_[centre, pooled], unit * scale)


def _shrink(values: Array, error: Array, usable: Array, floor: float) -> tuple[Array, float, float]:
    """Posterior means under a normal prior, the prior's mean, and its variance.

    The variance is the smallest at which the values scatter no more than expected
    (Paule and Mandel's estimate).
    """
    seen, seen_error = values[usable], error[usable]

    def fit(spread: float) -> tuple[float, float]:
        pooled = np.average(seen, weights=1 / (spread + seen_error))
        return pooled, np.sum((seen - pooled) ** 2 / (spread + seen_error))

    spread = floor
    for _ in range(100):
        pooled, scatter = fit(spread)
        if scatter <= max(len(seen) - 1, 1) * (1 + 1e-6):
            break
        spread *= scatter / max(len(seen) - 1, 1)
    return pooled + (values - pooled) * spread / (spread + error), pooled, spread


def _curve_counts(rows: Rows) -> Array:
    """Rows of one curve are correlated, so curves count as well as rows."""
    if not rows.replica.shape[1]:
        return np.ones(rows.output.max() + 1)
    base = rows.replica.max() + 1
    return np.bincount(np.unique(rows.output * base + rows.replica[:, -1]) // base)


def _trust(table: Table) -> Array:
    """Weights in (0, 1] that keep a row with a huge known variance out of the scaling."""
    if table.known_variance is None:
        return np.ones(len(table.y))
    output, known = table.rows.output, table.known_variance
    unit = _magnitude(table.y)
    y, known = table.y / unit, np.minimum(known / unit / unit, 1e100)
    reference = _group_medians(np.abs(y - _group_medians(y, output)[output]), output) ** 2
    reference = np.minimum(
        reference + _group_medians(known, output),
        1e6 * np.median(reference + _group_medians(known, output)) + 1e-200,
    )
    return (1 / (1 + known / (2 * reference[output] + 1e-200))).clip(1e-100)


def _group_medians(values: Array, groups: Array) -> Array:
    counts = np.bincount(groups)
    return values[np.lexsort([values, groups])][np.cumsum(counts) - counts + (counts - 1) // 2]


def _magnitude(y: Array) -> float:
    """A power of two near the largest value: dividing by it is exact, and squares stay finite."""
    return float(2.0 ** np.frexp(np.abs(y).max())[1] / 2)
