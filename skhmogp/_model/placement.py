"""How many inducing inputs a data set needs, and where they go."""

from __future__ import annotations

import numpy as np

from .._numerics.indexing import distinct_rows
from .._numerics.types import Array
from .._table.rows import Rows, distinct_curves, level_codes, n_distinct_inputs

# Up to this many distinct inputs, each is an inducing input.
FEW_INPUTS = 24
_FOR_LONG_CURVES = 20


def place(x: Array, count: int) -> Array:
    """The distinct rows of x if there are at most `count`, else that many spread among them."""
    distinct = x[distinct_rows(x)[0]]
    if len(distinct) <= count:
        return distinct
    if count == 1:
        return distinct.mean(axis=0, keepdims=True)
    if x.shape[1] == 1:
        return np.quantile(distinct, np.linspace(0, 1, count), axis=0)
    return _farthest_first(distinct, distinct.mean(axis=0, keepdims=True), count, 0.0, keep=False)


def _farthest_first(x: Array, seeds: Array, count: int, radius: float, keep: bool) -> Array:
    """Pick up to `count` rows, each the farthest from those before, while it is over `radius`."""
    distance = _distance_to(x, seeds)
    picked = list(seeds) if keep else []
    for _ in range(count):
        if distance.max() <= radius:
            break
        picked.append(x[np.argmax(distance)])
        distance = np.minimum(distance, _distance_to(x, picked[-1][None]))
    return np.array(picked).reshape(len(picked), x.shape[1])


def _distance_to(x: Array, points: Array) -> Array:
    distance = np.full(len(x), np.inf)
    for point in points:
        distance = np.minimum(distance, np.sum((x - point) ** 2, axis=1))
    return np.sqrt(distance)


def extend(grid: Array, old_x: Array, new_x: Array) -> Array:
    """Add inducing inputs where new rows lie farther from the grid than any old row did."""
    radius = _distance_to(old_x[distinct_rows(old_x)[0]], grid).max()
    return _farthest_first(new_x, grid, max(len(grid), 16), 1.5 * radius, keep=True)


def auto_count(rows: Rows) -> int:
    """The fewest inducing inputs that will do."""
    return auto_counts(rows)[-1]


def auto_counts(rows: Rows) -> list[int]:
    """Falling counts, from a typical replica's distinct inputs down to twice their root."""
    distinct = n_distinct_inputs(rows)
    if distinct <= FEW_INPUTS:
        return [distinct]
    replica = level_codes(rows)[:, -1]
    points = distinct_rows(np.column_stack([replica, rows.x]))[0]
    typical = np.median(np.bincount(replica[points])[replica])
    # Long curves get what the inducing inputs miss back after the fit, and short ones do not.
    curve = distinct_curves(rows)[1]
    most = _FOR_LONG_CURVES if np.median(np.bincount(curve)[curve]) > FEW_INPUTS else FEW_INPUTS
    ample, least = np.clip([typical, 2 * np.sqrt(typical)], 8, most)
    counts = np.r_[np.arange(ample, least, -4), least] * np.sqrt(rows.x.shape[1])
    return sorted({int(count) for count in counts}, reverse=True)


def n_periods(rows: Rows) -> int:
    """How many times the inputs of a typical replica fit into those of all, side by side."""
    if rows.x.shape[1] != 1:
        return 1
    distinct, rank = np.unique(rows.x[:, 0], return_inverse=True)
    replica = level_codes(rows)[:, -1]
    low, high = np.full(replica.max() + 1, len(distinct)), np.zeros(replica.max() + 1, dtype=int)
    np.minimum.at(low, replica, rank)
    np.maximum.at(high, replica, rank)
    span = np.median((high - low)[replica])
    return max(int(len(distinct) / (span + 1)), 1) if span > 1 else 1


def spacing(grid: Array) -> Array:
    """The typical gap between inducing inputs, along each input."""
    if len(grid) < 2:
        return np.zeros(grid.shape[1])
    return np.median(np.diff(np.sort(grid, axis=0), axis=0), axis=0)
