"""Peaks, troughs, areas, rises and crossings of the fitted curves, with intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from ..._model.likelihoods import by_likelihood
from ..._numerics.indexing import n_distinct
from ..._numerics.resources import one_blas_thread
from ..._numerics.types import Array
from ..._parameters import check_level, random_generator
from ..._prediction.fitted import Fitted
from ..._prediction.predictive import Predictive
from ..._table.inputs import InputCoding
from ..._table.rows import distinct_curves
from .._inputs import Cycle, cycle_of, user_values
from .._model import regressor_in
from .._questions.arguments import check_choice
from ._axis import choose_input, grid_over, points_for, read_window
from ._curves import Curves
from ._labels import group_labels, positions_of, replica_labels, require_replicas

_FEATURES = ("peak", "peak_x", "trough", "trough_x", "area", "steepest", "steepest_x")
# So many draws lie outside an interval, within these limits on all draws.
_DRAWS_OUTSIDE, _FEWEST_DRAWS, _MOST_DRAWS = 25, 500, 5000
_DRAWN_AT_ONCE, _JITTER = 200_000, 1e-9
# Half the lengths, in steps of the grid, of the chords around the steepest point.
_CHORDS = 2 ** np.arange(6)


def curve_features(
    model: Any,
    by: str = "trend",
    *,
    outputs: Any = None,
    window: Any = None,
    threshold: float | None = None,
    along: int | str | None = None,
    level: float = 0.95,
    random_state: int | np.random.RandomState | None = 0,
) -> Bunch:
    """Measure each fitted curve: its peak, trough, area and fastest rise, with intervals.

    ======================== =====================================================================
    ``peak``, ``trough``     The highest and the lowest value.
    ``peak_x``, ``trough_x`` Where they are.
    ``area``                 The integral over the window, down to y = 0.
    ``steepest``             The largest slope. It is negative if the curve only falls.
    ``steepest_x``           Where that is.
    ``crossing_x``           Where the curve first passes `threshold`, upwards or downwards.
    ======================== =====================================================================

    Estimates are those of the curve that ``predict_trend`` gives: in the units of y, for an
    exposure of 1, and with days as the unit of dates and durations. A time that equals an end of
    the window says that the curve had not turned there, so the true peak may lie beyond. A
    threshold that is never reached has a ``crossing_x`` of NaN. If it may never be reached,
    `upper` is infinite. Both are NaT for dates.

    Under a `period`, the features are those of the average cycle, and ``crossing_x`` is on the
    way up from the trough. Times run from 0 to the period, or through the first cycle for dates.
    Their intervals may pass those ends, as in 23.5 from 22.8 to 24.4. A window that is shorter
    than the period is read as it is.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    by : {"trend", "replica"}, default="trend"
        Each group's trend, at the mean covariates; or each replica's own curve, at its own.
        Sample effects are no part of either.
    outputs : label or list of labels, optional
        By default all.
    window : (from, to), optional
        In the units of x. By default the training range.
    threshold : float, optional
        In the units of y. It adds the feature ``crossing_x``.
    along : str or int, optional
        The input, by name or position in X. By default the first that varies within a curve.
        The others are averaged over.
    level : float, default=0.95
        The share of true values that the intervals should hold.
    random_state : int, RandomState or None, default=0
        Seeds the draws behind the intervals. Estimates don't depend on it.

    Returns
    -------
    Bunch of ndarrays of one length, for ``pandas.DataFrame``
        `output`; `group` (a tuple for several columns, None for none) or `replica`; `feature`,
        `estimate`, `lower` and `upper`. Replicas that lie in several groups have both labels.
        Where x holds dates or durations, so do the times, in arrays of objects.

    Notes
    -----
    Intervals come from draws of the whole curve. A draw is rougher than the fitted curve, so its
    peak tends to be higher. That makes a safe upper limit. The lower one is that of the curve's
    value where it is estimated to peak, which the true peak cannot be below.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skhmogp import HMOGPLVRegressor, analysis
    >>> X = pd.DataFrame({"animal": np.repeat([1, 2, 3], 13), "hour": np.tile(np.arange(13), 3)})
    >>> y = np.exp(-((X["hour"] - 5) ** 2) / 8) + np.random.default_rng(0).normal(0, 0.02, 39)
    >>> model = HMOGPLVRegressor(output_col=None, replica_col="animal").fit(X, y)
    >>> table = pd.DataFrame(analysis.curve_features(model)).set_index("feature")
    >>> table.loc[["peak", "peak_x"], "estimate"].round().tolist()
    [1.0, 5.0]
    """
    fitted = regressor_in(model)[0]._fitted
    codebook = fitted.codebook
    check_choice("by", by, ("trend", "replica"))
    if by == "replica":
        require_replicas(codebook, "trend")
    check_level(level)
    is_number = isinstance(threshold, Real) and not isinstance(threshold, bool)
    if threshold is not None and not (is_number and math.isfinite(threshold)):
        raise ValueError(f"threshold must be a number in the units of y; got {threshold!r}.")
    chosen = codebook.output_order
    if outputs is not None:
        chosen = positions_of("outputs", outputs, codebook.output_labels)
    curves, cycle = _choose_curves(fitted, by == "replica", along, window)
    coding = codebook.inputs[curves.along]

    count = int(np.clip(round(_DRAWS_OUTSIDE / (1 - level)), _FEWEST_DRAWS, _MOST_DRAWS))
    # All curves share these, so that a curve's interval doesn't depend on which others are asked.
    normals = random_generator(random_state).standard_normal((count, len(curves.grid)))
    ruler = _Ruler(curves.grid, coding.user_scale, cycle, level)
    parts = []
    for predictive, covariance in curves.beliefs(fitted, chosen):
        mean, batch = predictive.mean().reshape(len(covariance), -1), _DRAWN_AT_ONCE // normals.size
        for some in np.array_split(np.arange(len(mean)), -(-len(mean) // max(batch, 1))):
            draws = _draw(predictive, some, covariance[some], normals)
            parts.append(ruler.measure(mean[some], draws, threshold))
    names = [*_FEATURES, *(["crossing_x"] if threshold is not None else [])]
    values = np.concatenate(parts)

    leaders = curves.leaders
    labels = {"replica": replica_labels(codebook, leaders)} if by == "replica" else {}
    if by == "trend" or n_distinct(leaders.replica) < len(leaders):
        labels["group"] = group_labels(codebook, leaders.group)
    estimate, lower, upper = _in_user_units(values, names, coding).reshape(-1, 3).T
    return Bunch(
        output=codebook.output_labels[chosen].repeat(len(curves) * len(names)),
        **{key: np.tile(each.repeat(len(names)), len(chosen)) for key, each in labels.items()},
        feature=np.tile(np.array(names, dtype=object), len(values)),
        estimate=estimate,
        lower=lower,
        upper=upper,
    )


def _choose_curves(
    fitted: Fitted, by_replica: bool, along: Any, window: Any
) -> tuple[Curves, Cycle | None]:
    rows = fitted.posterior.data.rows
    index = choose_input(fitted.codebook, rows, along)
    x, cycle = rows.x[:, index], cycle_of(fitted, index)
    low, high = read_window(window, fitted.codebook.inputs[index], x)
    inside = (low <= x) & (x <= high)
    measured = len(np.unique(x[inside]))
    if by_replica:
        measured = min(measured, np.bincount(distinct_curves(rows)[1], inside).max())
    if cycle is None or (window is not None and high - low < 0.999 * cycle.period):
        grid = grid_over(low, high, x, points_for(measured))
        return Curves.of(fitted, index, grid, by_replica=by_replica), None
    in_a_cycle = int(measured * min(cycle.period / (high - low), 1))
    grid = grid_over(low, low + cycle.period, x[:0], points_for(in_a_cycle))
    return Curves.of(fitted, index, grid, by_replica=by_replica, until=high), cycle


def _draw(predictive: Predictive, curves: Array, covariance: Array, normals: Array) -> Array:
    """(curves, points, draws) of the expected y, for these curves of the predictive."""
    count, points = covariance.shape[:2]
    rows = (curves[:, None] * points + np.arange(points)).ravel()
    belief = predictive.belief.take(rows)
    with one_blas_thread():
        values = np.vstack(list(map(_root, covariance))) @ normals.T + belief.mean[:, None]
    with np.errstate(over="ignore"):
        for likelihood, index in by_likelihood(predictive.codes[rows]):
            values[index] = likelihood.expected(values[index], belief.take(index))
    values *= predictive.unit[rows, None]
    values += predictive.origin[rows, None]
    return values.reshape(count, points, -1)


def _root(covariance: Array) -> Array:
    """A smooth curve's covariance is all but singular, and rounding can take it past that."""
    try:
        return np.linalg.cholesky(covariance * (1 + _JITTER * np.eye(len(covariance))))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return (vectors * np.sqrt(values.clip(0))) @ vectors.T


@dataclass(frozen=True)
class _Ruler:
    """Measures (curves, points) means, with (curves, points, draws) draws around them.

    Each feature is (curves, 3): the estimate and its limits. Times are standardised, like the
    `grid`, and `unit` is one of their steps in the user's units.
    """

    grid: Array
    unit: float
    cycle: Cycle | None
    level: float

    def measure(self, mean: Array, draws: Array, threshold: float | None) -> Array:
        """(curves, features, 3), in the order of `_FEATURES`."""
        peak, peak_x = self._highest(mean, draws)
        depth, trough_x = self._highest(-mean, -draws)
        half_steps = np.diff(self.grid) * self.unit / 2
        weights = np.r_[half_steps, 0] + np.r_[0, half_steps]
        area = _holding(mean @ weights, *self._limits(weights @ draws))
        features = [peak, peak_x, -depth[:, [0, 2, 1]], trough_x, area, *self._rise(mean, draws)]
        if threshold is not None:
            features.append(self._crossing(mean - threshold, draws - threshold))
        return np.stack(features, axis=1)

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

    def _rise(self, mean: Array, draws: Array) -> tuple[Array, Array]:
        x = self.grid * self.unit
        slopes, of_draws = (np.gradient(each, x, axis=1) for each in (mean, draws))
        steepest, place = self._highest(slopes, of_draws)
        # A curve is somewhere as steep as any chord of it, and longer chords are better known.
        curve, top = np.arange(len(mean))[:, None], slopes.argmax(axis=1)[:, None]
        start, end = ((top + side * _CHORDS).clip(0, len(x) - 1) for side in (-1, 1))
        chords = (draws[curve, end] - draws[curve, start]) / (x[end] - x[start])[..., None]
        return _holding(steepest[:, 0], self._limits(chords)[0].max(axis=1), steepest[:, 2]), place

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


def _in_user_units(values: Array, names: list[str], coding: InputCoding) -> Array:
    is_time = np.array([name.endswith("_x") for name in names])
    times = values[:, is_time]
    is_known = np.isfinite(times)
    decoded = user_values(coding, times[is_known])
    if coding.kind == "number":
        times[is_known] = decoded
    else:
        dated = np.full(times.shape, "NaT", decoded.dtype)
        dated[is_known] = decoded
        # As `astype(object)`, which would turn nanoseconds into integers.
        times = np.fromiter(dated.flat, object, dated.size).reshape(dated.shape)
        values = values.astype(object)
    values[:, is_time] = times
    return values
