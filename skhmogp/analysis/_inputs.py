"""The inputs that a question is asked along: from the user's units to codes, and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.indexing import distinct_rows
from .._numerics.types import Array
from .._prediction.fitted import Fitted
from .._table import Codebook
from .._table.columns import column_from_array
from .._table.inputs import InputCoding
from .._table.numeric import read_numbers
from ._design.basis import ROUNDING
from ._design.layout import spread_over
from ._design.question import with_other_inputs

_GRID_POINTS, _FEWEST_GRID_POINTS, _GRID_ROWS, _MOST_GRID_POINTS = 49, 21, 400_000, 1000
_MOST_CYCLES = 8


@dataclass(frozen=True)
class Cycle:
    """A period, and the start of the cycle onto which times are folded. Both are standardised."""

    period: float
    start: float

    def fold(self, x: Array) -> Array:
        turns = np.floor((x - self.start + ROUNDING) / self.period)
        return np.maximum(x - turns * self.period, self.start)


def cycle_of(fitted: Fitted, along: int) -> Cycle | None:
    """Numbers and durations fold onto [0, period), and dates onto the cycle of the first one."""
    period, coding = fitted.periods[along], fitted.codebook.inputs[along]
    period = period or _kernels_period(fitted)
    if period is None:
        return None
    # The stored period is rounded, which would add up over the many cycles from zero to a date.
    period = float(f"{period * coding.scale:.10g}") / coding.scale
    zero = Cycle(period, -coding.user_centre / coding.user_scale)
    if coding.kind != "date":
        return zero
    first = fitted.posterior.data.rows.x[:, along].min()
    return Cycle(period, float(first - (zero.fold(first) - zero.start)))


def _kernels_period(fitted: Fitted) -> float | None:
    """That of a periodic kernel object, if the rows of its one input cover most of a cycle."""
    if isinstance(fitted.kernels[0], str) or len(fitted.codebook.inputs) > 1:
        return None
    settings = fitted.sklearn_kernels()[0].get_params().items()
    periods = {float(np.ravel(value)[0]) for key, value in settings if key.endswith("periodicity")}
    if len(periods) != 1:
        return None
    period = periods.pop() / fitted.codebook.inputs[0].user_scale
    return period if period < 2 * np.ptp(fitted.posterior.data.rows.x) else None


def coded_inputs(parameter: str, values: Any, coding: InputCoding, remedy: str) -> Array:
    """One value or a list of them, standardised."""
    cells = np.asarray(values).ravel() if np.ndim(values) else np.array([values], dtype=object)
    numbers = read_numbers(column_from_array(cells, parameter), remedy)
    if not len(cells) or numbers.kind != coding.kind or np.isnan(numbers.coarse).any():
        raise ValueError(f"{parameter}={values!r} is not in the units of the input. {remedy}")
    if numbers.zoned != coding.zoned and "UTC" not in (numbers.zone, coding.zone):
        raise ValueError(
            f"{parameter}={values!r} has {'a' if numbers.zoned else 'no'} time zone, and "
            f"{coding.name!r} has {coding.zone or 'one' if coding.zoned else 'none'}. Make them "
            "agree, as with pandas' tz_localize. Dates in results are in UTC."
        )
    return coding.encode(numbers)


def describe_range(coding: InputCoding, x: Array) -> str:
    return f"from {coding.show(np.min(x))} to {coding.show(np.max(x))}"


def user_values(coding: InputCoding, x: Array) -> Array:
    """Without the digits that standardising rounded, so that hour 0 comes back as 0."""
    values = coding.decode(x)
    if coding.kind != "number":
        return values
    digits = 8 - int(np.ceil(np.log10(coding.scale)))
    distinct, which = np.unique(values, return_inverse=True)
    return np.array([round(value, digits) + 0.0 for value in distinct.tolist()])[which]


def user_inputs(codebook: Codebook, x: Array, along: int | None = None) -> Array:
    """One value for each row of x: a tuple, unless there is one input or x is `along` one."""
    codings = codebook.inputs if along is None else [codebook.inputs[along]]
    columns = list(map(user_values, codings, x.T))
    if len(columns) == 1:
        return columns[0]
    return np.fromiter((tuple(c[row] for c in columns) for row in range(len(x))), object, len(x))


@dataclass(frozen=True)
class Grid:
    """Where to read the fitted trends. At each of `points`, they are averaged over `x`.

    `x` is (points, k, inputs), and `points` has one column if the grid is along one input.
    """

    points: Array
    x: Array


def grid_of(
    fitted: Fitted,
    inputs: Array,
    along: int | None = None,
    window: tuple[float, float] | None = None,
    part: str = "any",
) -> Grid:
    """As dense as the distinct training `inputs` are, and over whole cycles of any period.

    The cycles are averaged for the part "cycle", and the phases for "drift".
    """
    room = _GRID_ROWS // fitted.codebook.n_outputs
    count = int(np.clip(room, _FEWEST_GRID_POINTS, _GRID_POINTS))
    if along is None:
        points = spread_over(inputs[distinct_rows(inputs)[0]], count)
        return Grid(points, points[:, None])
    seen, cycle = np.unique(inputs[:, along]), cycle_of(fitted, along)
    if window is not None:
        seen = np.unique(seen.clip(*window))
    if cycle is None or (window is not None and np.ptp(seen) < cycle.period):
        points = _as_dense_as(seen, max(count, min(len(seen), room, _MOST_GRID_POINTS)))
        x = points[:, None]
    else:
        x = _over_cycles(seen, cycle.period, 8 if part == "drift" else 48 if count > 24 else 24)
        x = {"cycle": x.T, "drift": x}.get(part, x.reshape(-1, 1))
        points = x.mean(axis=1) if part == "drift" else x[:, 0]
        points = points if part == "drift" or window is not None else cycle.fold(points)
    x = with_other_inputs(x.ravel(), inputs, along)
    return Grid(points[:, None], x.reshape(len(points), -1, x.shape[2]))


def _as_dense_as(seen: Array, count: int) -> Array:
    gaps = len(seen) - 1
    # A whole number of steps in each gap keeps the measured inputs on the grid.
    steps = gaps and ((count - 1) // gaps * gaps or count - 1)
    return np.interp(np.linspace(0, gaps, steps + 1), np.arange(len(seen)), seen)


def _over_cycles(seen: Array, period: float, n_phases: int) -> Array:
    """(cycles, phases). A last cycle that was cut short borrows from the one before."""
    turns = np.arange(max(np.ceil(np.ptp(seen) / period - 1e-6), 1))
    turns = spread_over(turns, _MOST_CYCLES * 48 // n_phases)
    x = seen[0] + period * (turns[:, None] + np.arange(n_phases) / n_phases)
    return x - period * ((x > seen[-1] + ROUNDING) & (turns[:, None] > 0))
