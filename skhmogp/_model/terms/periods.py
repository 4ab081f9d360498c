"""Find the period of curves that repeat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from ..._numerics.indexing import members, n_distinct
from ..._numerics.types import Array
from ..._table.rows import Data, distinct_curves
from ..likelihoods import by_likelihood

_MOST_OUTPUTS, _MOST_ROWS, _MOST_CELLS = 30, 30_000, 2**15
# The frequencies tried between two that the range can tell apart, and the harmonics of a cycle.
_OVERSAMPLING, _HARMONICS = 8, 4
# The best of many periods explains up to so many rows' worth of pure noise.
_BY_CHANCE = 20
# A row with this known variance says nothing.
_VAGUE = 1e6


@dataclass(frozen=True)
class Rhythm:
    """A `period` in the input's units, its `cycles` in the range, and its `share` of variance."""

    period: float
    cycles: float
    share: float


def dominant_periods(data: Data) -> Array:
    return np.array([find_rhythm(data, column).period for column in range(data.rows.x.shape[1])])


def find_rhythm(
    data: Data,
    column: int,
    within: tuple[float, float] = (0, np.inf),
    near: float | None = None,
    fewest_wanted: float = 0.0,
) -> Rhythm:
    """The period `within` bounds that explains most, or one `near` a guess that explains much.

    With fewer cycles than wanted, it is only rough.
    """
    x = data.rows.x[:, column]
    span, count = float(np.ptp(x)), n_distinct(x[:, None])
    series = _series(data, (x - x.min()) / (span or 1.0))
    if count < 4 or not series:
        return Rhythm(float(np.clip(near or 2 * span or 1.0, *within)), 0.5, 0.0)
    if fewest_wanted:  # to most outputs a faster wave may be a slow one's alias
        count = sorted(len(np.unique(t)) for t, _, _ in series)[(len(series) - 1) // 2]
    with np.errstate(divide="ignore"):
        allowed = span / np.array(within[::-1], dtype=float)
    fewest, most = np.clip([0.5, max(count / 2 - 0.5, 1)], *allowed)
    cycles, power = _periodogram(series, count)
    power *= (fewest <= cycles) & (cycles <= most)
    if near and (close := power * (np.abs(cycles * near / span - 1) < 0.3)).max() > power.max() / 3:
        power = close
    peak = np.clip(cycles[np.argmax(power)], fewest, most)

    if peak < fewest_wanted:
        return Rhythm(span / peak, peak, 0.0)

    def refined(start: float) -> tuple[float, float]:
        harmonics = int(np.clip(count / start / 4, 1, _HARMONICS if start >= 2 else 1))
        found = minimize_scalar(
            lambda each: _unexplained(series, each, harmonics),
            bounds=(max(start - 0.3, allowed[0]), min(start + 0.3, allowed[1])),
            options={"xatol": 1e-8},
        )
        return float(found.x), float(found.fun)

    best, left = refined(peak)
    # The strongest wave of a spiky or two-humped cycle may be one of its harmonics.
    for start in (peak / 2, peak / 3):
        if start >= max(fewest, 2) and (slower := refined(start))[1] < 0.8 * left:
            best, left = slower
    return Rhythm(span / best, best, 1 - left - _BY_CHANCE / sum(len(t) for t, _, _ in series))


def _series(data: Data, t: Array) -> list[tuple[Array, Array, Array]]:
    """Some outputs' inputs, weights and weighted values, less their levels, or long curves' own."""
    stride = data.rows.output.max() // _MOST_OUTPUTS + 1
    stride = max(stride, len(t) // _MOST_ROWS + 1)
    is_vague = data.known_variance > _VAGUE * (1 + data.known_variance.min())
    (index,) = np.nonzero((data.rows.output % stride == 0) & ~is_vague)
    data, t, values = data.take(index), t[index], np.zeros(len(index))
    for likelihood, part in by_likelihood(data.likelihood, batched=False):
        y = data.y[part]
        rough = y if likelihood.is_conjugate else likelihood.rough_curve(y, data.rows.take(part))
        values[part] = y if likelihood.is_discrete and not np.ptp(rough) else rough
    values -= data.offset - np.mean(data.offset)
    weights, curve = 1 / (1 + data.known_variance), distinct_curves(data.rows)[1]
    lengths = np.bincount(curve)[curve]
    means = np.bincount(curve, weights * values) / np.bincount(curve, weights)
    values -= means[curve] * (np.median(lengths) > 20)
    series = []
    for mine in members(data.rows.output):
        roots = np.sqrt(weights[mine])
        left = _residuals(np.vander(t[mine], 1), roots, roots * values[mine])
        if len(mine) > 3 and left @ left > 1e-20:
            series.append((t[mine], roots, left / np.sqrt(np.mean(left**2))))
    return series


def _periodogram(series: list[tuple[Array, Array, Array]], count: int) -> tuple[Array, Array]:
    cells = min(2 ** int(np.ceil(np.log2(8 * count))), _MOST_CELLS)
    power = np.zeros(cells * _OVERSAMPLING // 2 + 1)
    for t, roots, values in series:
        if count > 20:  # a steady drift would outshine the cycles
            values = _residuals(np.vander(t, 2), roots, values)
        sums = np.bincount(np.rint(t * cells).astype(int), roots * values)
        power += np.abs(np.fft.rfft(sums, cells * _OVERSAMPLING)) ** 2 / len(t)
    return np.arange(len(power)) / _OVERSAMPLING, power


def _unexplained(series: list[tuple[Array, Array, Array]], cycles: float, harmonics: int) -> float:
    """The share of variance that a least-squares cycle leaves, for each degree of freedom."""
    left = total = 0.0
    for t, roots, values in series:
        angles = 2 * np.pi * cycles * np.outer(t, np.arange(1, harmonics + 1))
        drift = np.vander(t, 1 + (cycles >= 2))
        design = np.hstack([drift, np.sin(angles), np.cos(angles)])
        spare = max(len(t) - design.shape[1], 1) / len(t)
        left += np.sum(_residuals(design, roots, values) ** 2) / spare
        total += np.sum(_residuals(drift, roots, values) ** 2)
    return float(left / (total + 1e-100))


def _residuals(design: Array, roots: Array, values: Array) -> Array:
    design = design * roots[:, None]
    return values - design @ np.linalg.lstsq(design.T @ design, design.T @ values, 1e-10)[0]
