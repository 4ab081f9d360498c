"""The input along which curves are read: its window, its cycle, and a grid on it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._numerics.types import Array
from ..._table import Codebook
from ..._table.inputs import InputCoding
from ..._table.rows import Rows, level_codes
from .._design.basis import ROUNDING
from .._inputs import Cycle, coded_inputs, describe_range

_FEWEST_POINTS, _MOST_POINTS, _POINTS_IN_A_GAP = 101, 601, 3
_FOLDED_CYCLES = 8


def cycle_grid(cycle: Cycle, count: int) -> Array:
    return cycle.start + np.linspace(0, cycle.period, count)


def cycle_runs(cycle: Cycle, grid: Array, low: float, length: float) -> Array:
    """(cycles, points): inputs in some cycles of a range, which fold onto this grid."""
    shifts = cycle_shifts(cycle.period, length, _FOLDED_CYCLES)
    x = Cycle(cycle.period, low).fold(grid)
    x[-1] += cycle.period * (x[-1] < x[-2])  # the end of a cycle is not its start
    return x + shifts[:, None]


def cycle_shifts(period: float, length: float, most: int) -> Array:
    """From the first cycle of a range to some that are spread evenly over its length."""
    count = max(round(length / period), 1)
    taken = min(count, most)
    return period * np.floor((np.arange(taken) + 0.5) * count / taken)


def choose_input(codebook: Codebook, rows: Rows, along: Any) -> int:
    """The input asked for, or else the first that varies within a curve."""
    if not codebook.inputs:
        raise ValueError(
            "model has no input to draw curves along: every column of its X is an output or "
            "replica label. Check output_col and replica_col, or use predict for its levels."
        )
    if along is None:
        same_curve = (np.diff(rows.output) == 0) & (np.diff(level_codes(rows)[:, -1]) == 0)
        within = np.diff(rows.x, axis=0)[same_curve].any(axis=0)
        return int(np.argmax(within if within.any() else np.ptp(rows.x, axis=0) > 0))
    if (index := codebook.find_input(along)) is None:
        raise ValueError(
            f"along must be the name of an input, one of {list(codebook.input_names)}, or its "
            f"position in X, one of {list(codebook.roles.inputs)}; got {along!r}."
        )
    return index


def read_window(window: Any, coding: InputCoding, x: Array) -> tuple[float, float]:
    """Its standardised ends. `x` holds the training values, whose range is the default."""
    low, high = float(x.min()), float(x.max())
    if low == high:
        raise ValueError(
            f"The input {coding.name!r} has one value, so curves along it have no features. "
            "Choose another with along, or fit on a table in which it varies."
        )
    if window is None:
        return low, high
    remedy = (
        f"Give (from, to) as two {coding.kind}s; {coding.name!r} runs {describe_range(coding, x)}."
    )
    if isinstance(window, str) or not hasattr(window, "__len__") or len(window) != 2:
        raise ValueError(f"window={window!r} is no range. {remedy}")
    start, end = coded_inputs("window", window, coding, remedy)
    if start >= end:
        raise ValueError(f"window={window!r} is empty. {remedy}")
    if end <= low or start >= high:
        raise ValueError(f"window={window!r} lies outside the training rows. {remedy}")
    return float(start), float(end)


def points_for(n_measured: int) -> int:
    """Enough points to follow a curve of so many rows."""
    return int(np.clip(_POINTS_IN_A_GAP * n_measured, _FEWEST_POINTS, _MOST_POINTS))


def grid_over(low: float, high: float, x: Array, count: int) -> Array:
    """Half of the points are spread evenly, and half as `x` is."""
    knots = np.unique(np.r_[low, x[(x > low + ROUNDING) & (x < high - ROUNDING)], high])
    share = (np.linspace(0, 1, len(knots)) + (knots - low) / (high - low)) / 2
    return np.interp(np.linspace(0, 1, count), share, knots)
