"""The input along which curves are read: its window, its cycle, and a grid on it."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..._numerics.types import Array
from ..._prediction.fitted import Fitted
from ..._table import Codebook
from ..._table.columns import column_from_array
from ..._table.inputs import InputCoding
from ..._table.numeric import read_numbers
from ..._table.rows import Rows, level_codes

_FEWEST_POINTS, _MOST_POINTS, _POINTS_IN_A_GAP = 101, 601, 3
# Standardised inputs are rounded to about this.
_ROUNDING = 1e-8
_FOLDED_CYCLES = 8


@dataclass(frozen=True)
class Cycle:
    """A period, and the start of the cycle onto which times are folded. Both are standardised."""

    period: float
    start: float

    def grid(self, count: int) -> Array:
        return self.start + np.linspace(0, self.period, count)

    def runs(self, grid: Array, low: float, length: float) -> Array:
        """(cycles, points): inputs in some cycles of a range, which fold onto this grid."""
        shifts = cycle_shifts(self.period, length, _FOLDED_CYCLES)
        return Cycle(self.period, low).fold(grid) + shifts[:, None]

    def fold(self, x: Array) -> Array:
        turns = np.floor((x - self.start + _ROUNDING) / self.period)
        return np.maximum(x - turns * self.period, self.start)


def cycle_shifts(period: float, length: float, most: int) -> Array:
    """From the first cycle of a range to some that are spread evenly over its length."""
    count = max(round(length / period), 1)
    taken = min(count, most)
    return period * np.floor((np.arange(taken) + 0.5) * count / taken)


def cycle_of(fitted: Fitted, along: int) -> Cycle | None:
    """Numbers and durations fold onto [0, period), and dates onto the cycle of the first one."""
    period, coding = fitted.periods[along], fitted.codebook.inputs[along]
    if period is None:
        return None
    # The stored period is rounded, which would add up over the many cycles from zero to a date.
    period = float(f"{period * coding.scale:.10g}") / coding.scale
    zero = Cycle(period, -coding.user_centre / coding.user_scale)
    if coding.kind != "date":
        return zero
    first = fitted.posterior.data.rows.x[:, along].min()
    return Cycle(period, float(first - (zero.fold(first) - zero.start)))


def choose_input(codebook: Codebook, rows: Rows, along: Any) -> int:
    """The input asked for, or else the first that varies within a curve."""
    names, positions = codebook.input_names, codebook.roles.inputs
    if not names:
        raise ValueError(
            "model has no input to draw curves along: every column of its X is an output or "
            "replica label. Check output_col and replica_col, or use predict for its levels."
        )
    if along is None:
        same_curve = (np.diff(rows.output) == 0) & (np.diff(level_codes(rows)[:, -1]) == 0)
        within = np.diff(rows.x, axis=0)[same_curve].any(axis=0)
        return int(np.argmax(within if within.any() else np.ptp(rows.x, axis=0) > 0))
    if isinstance(along, str) and along in names:
        return names.index(along)
    if isinstance(along, Integral) and along in positions:
        return positions.index(int(along))
    raise ValueError(
        f"along must be the name of an input, one of {list(names)}, or its position in X, one of "
        f"{list(positions)}; got {along!r}."
    )


def read_window(window: Any, coding: InputCoding, x: Array) -> tuple[float, float]:
    """Its standardised ends. `x` holds the training values, whose range is the default."""
    low, high = float(x.min()), float(x.max())
    seen = "from {} to {}".format(*user_values(coding, np.array([low, high])))
    if low == high:
        raise ValueError(
            f"The input {coding.name!r} has one value, so curves along it have no features. "
            "Choose another with along, or fit on a table in which it varies."
        )
    if window is None:
        return low, high
    remedy = f"Give (from, to) as two {coding.kind}s; {coding.name!r} runs {seen}."
    if isinstance(window, str) or not hasattr(window, "__len__") or len(window) != 2:
        raise ValueError(f"window={window!r} is no range. {remedy}")
    cells = np.fromiter(window, object, 2)
    numbers = read_numbers(column_from_array(cells, "window"), remedy)
    if numbers.kind != coding.kind or np.isnan(numbers.coarse).any():
        raise ValueError(f"window={window!r} is not in the units of the input. {remedy}")
    start, end = coding.encode(numbers)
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
    knots = np.unique(np.r_[low, x[(x > low + _ROUNDING) & (x < high - _ROUNDING)], high])
    share = (np.linspace(0, 1, len(knots)) + (knots - low) / (high - low)) / 2
    return np.interp(np.linspace(0, 1, count), share, knots)


def user_values(coding: InputCoding, x: Array) -> Array:
    """Without the digits that standardising rounded, so that hour 0 comes back as 0."""
    values = coding.decode(x)
    if coding.kind != "number":
        return values
    digits = 9 - int(np.ceil(np.log10(coding.scale)))
    distinct, which = np.unique(values, return_inverse=True)
    return np.array([round(value, digits) + 0.0 for value in distinct.tolist()])[which]


def user_inputs(codebook: Codebook, x: Array) -> Array:
    """One value for each row of x, in the user's units: a tuple unless there is one input."""
    columns = list(map(user_values, codebook.inputs, x.T))
    if len(columns) == 1:
        return columns[0]
    return np.fromiter((tuple(c[row] for c in columns) for row in range(len(x))), object, len(x))
