"""Measure curves on a grid, with intervals from draws around them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._numerics.types import Array
from .._inputs import Cycle

# Half the lengths, in steps of the grid, of the chords around the steepest point.
_CHORDS = 2 ** np.arange(6)


@dataclass(frozen=True)
class Ruler:
    """Measures (curves, points) means, with (curves, points, draws) draws around them.

    Each feature is (curves, 3): the estimate and its limits. Times are standardised, like the
    `grid`, and `unit` is one of their steps in the user's units.
    """

    grid: Array
    unit: float
    cycle: Cycle | None
    level: float

    def measure(self, mean: Array, draws: Array, names: list[str], threshold: float) -> Array:
        """(curves, features, 3)."""

        def lowest(value: Array, place: Array) -> tuple[Array, Array]:
            return -value[:, [0, 2, 1]], place

        measures: dict[tuple[str, ...], Callable[[], tuple[Array, ...]]] = {
            ("peak", "peak_x"): lambda: self._highest(mean, draws),
            ("trough", "trough_x"): lambda: lowest(*self._highest(-mean, -draws)),
            ("area",): lambda: (self._area(mean, draws),),
            ("steepest", "steepest_x", "lag_x"): lambda: self._rise(mean, draws),
            ("steepest_fall", "steepest_fall_x"): lambda: lowest(*self._rise(-mean, -draws)[:2]),
            ("halfway_x",): lambda: (self._halfway(mean, draws),),
            ("crossing_x",): lambda: (self._crossing(mean - threshold, draws - threshold),),
        }
        found: dict[str, Array] = {}
        for keys, measure in measures.items():
            if set(keys) & set(names):
                found.update(zip(keys, measure(), strict=True))
        return np.stack([found[name] for name in names], axis=1)

    def _area(self, mean: Array, draws: Array) -> Array:
        half_steps = np.diff(self.grid) * self.unit / 2
        weights = np.r_[half_steps, 0] + np.r_[0, half_steps]
        return _holding(mean @ weights, *self._limits(weights @ draws))

    def _limits(self, draws: Array) -> Array:
        tails = (1 - self.level) / 2, (1 + self.level) / 2
        return np.quantile(draws, tails, axis=-1, method="inverted_cdf")

    def _highest(self, mean: Array, draws: Array) -> tuple[Array, Array]:
        curve, top, tops = np.arange(len(mean)), mean.argmax(axis=1), draws.argmax(axis=1)
        place, value = _summit(self.grid, mean, top)
        heights = np.take_along_axis(draws, tops[:, None], axis=1)[:, 0]
        lower, upper = self._limits(draws[curve, top])[0], self._limits(heights)[1]

        # A draw's top stands for all places that are nearest to its point of the grid.
        edges = np.r_[self.grid[0], (self.grid[1:] + self.grid[:-1]) / 2, self.grid[-1]]
        turns = 0.0
        if self.cycle:
            period = self.cycle.period
            turns = period * np.round((self.grid[tops] - place[:, None]) / period)
        early, late = self._limits(edges[tops] - turns)[0], self._limits(edges[tops + 1] - turns)[1]
        return _holding(value, lower, upper), self._folded(_holding(place, early, late))

    def _rise(self, mean: Array, draws: Array) -> tuple[Array, Array, Array]:
        """The steepest slope, its place, and the lag before it."""
        x = self.grid * self.unit
        slopes, of_draws = (np.gradient(each, x, axis=1) for each in (mean, draws))
        steepest, place = self._highest(slopes, of_draws)
        # A curve is somewhere as steep as any chord of it, and longer chords are better known.
        curve, top = np.arange(len(mean))[:, None], slopes.argmax(axis=1)[:, None]
        start, end = ((top + side * _CHORDS).clip(0, len(x) - 1) for side in (-1, 1))
        chords = (draws[curve, end] - draws[curve, start]) / (x[end] - x[start])[..., None]
        steepest = _holding(steepest[:, 0], self._limits(chords)[0].max(axis=1), steepest[:, 2])

        # To first order a tangent near the steepest point has the same foot, so draws keep it.
        heights, slopes = (
            np.hstack([own[curve, top], drawn[curve[:, 0], top[:, 0]]])
            for own, drawn in ((mean - mean[:, :1], draws - draws[:, :1]), (slopes, of_draws))
        )
        lags = (self.grid[top] - heights / (slopes.clip(1e-100) * self.unit)).clip(
            *self.grid[[0, -1]]
        )
        lag = self._folded(_holding(lags[:, 0], *self._limits(lags[:, 1:])))
        # A curve that may never rise above its start has no lag.
        gains = draws[curve[:, 0], mean.argmax(axis=1)] - draws[:, 0]
        return steepest, place, np.where(self._limits(gains)[0][:, None] > 0, lag, np.nan)

    def _halfway(self, mean: Array, draws: Array) -> Array:
        """NaN unless the ends differ."""
        low, high = self._limits(draws[:, -1] - draws[:, 0])
        centred = (each - (each[:, :1] + each[:, -1:]) / 2 for each in (mean, draws))
        return np.where(
            ((low > 0) | (high < 0))[:, None] & (self.cycle is None),
            self._crossing(*centred),
            np.nan,
        )

    def _crossing(self, mean: Array, draws: Array) -> Array:
        """Of curves from which the threshold has been subtracted."""
        count, points = mean.shape
        both, x = np.dstack([mean, draws]), np.tile(self.grid, (count, 1))
        if self.cycle:
            turns, order = np.divmod(mean.argmin(axis=1)[:, None] + np.arange(points), points - 1)
            both = np.take_along_axis(both, order[..., None], axis=1)
            x = self.grid[order] + self.cycle.period * turns
        else:
            both *= np.where(mean[:, :1, None] > 0, -1.0, 1.0)
        reached = both >= 0
        after = reached.argmax(axis=1)
        before = (after - 1).clip(0)
        (below, above), (start, end) = (
            [np.take_along_axis(values, at[:, None], axis=1)[:, 0] for at in (before, after)]
            for values in (both, x[..., None])
        )
        share = np.divide(below, below - above, out=np.zeros(below.shape), where=after > 0)
        times = np.where(reached.any(axis=1), start + share * (end - start), np.inf)
        if self.cycle:
            times[reached.all(axis=1)] = np.inf
        result = _holding(times[:, 0], *self._limits(times[:, 1:]))
        result[np.isinf(result[:, 1])] = np.nan
        result[np.isinf(result[:, 0]), 0] = np.nan
        return self._folded(result)

    def _folded(self, times: Array) -> Array:
        if self.cycle is None:
            return times
        anchor = np.where(np.isnan(times[:, 0]), times[:, 1], times[:, 0])[:, None]
        return self.cycle.fold(anchor) + (times - anchor)


def _holding(estimate: Array, lower: Array, upper: Array) -> Array:
    return np.column_stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])


def _summit(grid: Array, values: Array, top: Array) -> tuple[Array, Array]:
    """The place and height of the parabola through each top and its neighbours, if it has two."""
    near = top.clip(1, len(grid) - 2)[:, None] + [-1, 0, 1]
    (x0, x1, x2), (y0, y1, y2) = grid[near].T, np.take_along_axis(values, near, axis=1).T
    rise, fall = (y1 - y0) / (x1 - x0), (y2 - y1) / (x2 - x1)
    bend = (fall - rise) / (x2 - x0)
    slope = rise + bend * (x1 - x0)
    is_inside = (near[:, 1] == top) & (bend < 0)
    step = np.divide(-slope, 2 * bend, out=np.zeros(len(top)), where=is_inside)
    return grid[top] + step, values.max(axis=1) + slope * step / 2
