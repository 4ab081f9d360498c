"""Peaks, troughs, areas, rises and crossings of the fitted curves, with intervals."""

from __future__ import annotations

import math
from collections.abc import Iterator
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
from ..._table.inputs import InputCoding
from ..._table.rows import Rows, distinct_curves
from .._design.cohorts import cohorts
from .._inputs import Cycle, cycle_of, user_values
from .._model import regressor_in
from .._questions.arguments import check_choice
from ._axis import choose_input, grid_over, points_for, read_window
from ._curves import Curves
from ._labels import chosen_outputs, group_labels, replica_labels, require_replicas
from ._ruler import Ruler

_FEATURES = ("peak", "peak_x", "trough", "trough_x", "area", "steepest", "steepest_x")
_FURTHER = ("steepest_fall", "steepest_fall_x", "lag_x", "halfway_x", "crossing_x")
# So many draws lie outside an interval, within these limits on all draws.
_DRAWS_OUTSIDE, _FEWEST_DRAWS, _MOST_DRAWS = 25, 500, 5000
_DRAWN_AT_ONCE, _JITTER = 200_000, 1e-9


def curve_features(
    model: Any,
    by: str = "trend",
    *,
    outputs: Any = None,
    features: Any = None,
    scale: str = "response",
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

    These are only measured if `features` names them:

    ======================== =====================================================================
    ``steepest_fall``        The lowest slope, with its place as ``steepest_fall_x``.
    ``lag_x``                Where the tangent at the fastest rise meets the starting level. It is
                             NaN unless the curve clearly rises above its start.
    ``halfway_x``            Where the curve first passes midway between its ends. It is NaN unless
                             those clearly differ.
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
    features : name or list of names, optional
        By default those of the first table.
    scale : {"response", "link"}, default="response"
        "link" measures the log of a lognormal value or a count, and the log odds of a share. There
        ``steepest`` is the growth rate, and ``lag_x`` the microbiologist's lag.
    window : (from, to), optional
        In the units of x. By default the range over which the output was measured.
    threshold : float, optional
        In the units of y, on that scale. It adds the feature ``crossing_x``.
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
    check_choice("scale", scale, ("response", "link"))
    names = _read_features(features, threshold)
    chosen = chosen_outputs(codebook, outputs)
    rows = fitted.posterior.data.rows
    index = choose_input(codebook, rows, along)
    coding = codebook.inputs[index]
    read_window(window, coding, rows.x[:, index])
    count = int(np.clip(round(_DRAWS_OUTSIDE / (1 - level)), _FEWEST_DRAWS, _MOST_DRAWS))
    # All curves share these, so that a curve's interval doesn't depend on which others are asked.
    seed, places, parts = random_generator(random_state).randint(2**31 - 1), [], []
    for cohort in cohorts(rows.output, rows.x[:, [index]]):
        (own,) = np.nonzero(np.isin(chosen, cohort))
        if not len(own):
            continue
        measured = rows.take(np.isin(rows.output, cohort))
        is_flat = not np.ptp(measured.x[:, index])
        seen = rows if window is not None or is_flat else measured
        curves, cycle = _choose_curves(fitted, seen, by == "replica", index, window)
        normals = np.random.RandomState(seed).standard_normal((count, len(curves.grid)))
        ruler = Ruler(curves.grid, coding.user_scale, cycle, level)
        for mean, draws in _draws(fitted, curves, chosen[own], normals, scale == "link"):
            found = ruler.measure(mean, draws, names, threshold or 0.0)
            parts.append(found + (np.nan if is_flat and window is None else 0))
        places.append(own)
    values: Array = np.concatenate(parts).reshape(len(chosen), len(curves), len(names), 3)
    values = values[np.argsort(np.concatenate(places))].reshape(-1, len(names), 3)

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


def _read_features(features: Any, threshold: float | None) -> list[str]:
    names = list(_FEATURES)
    if features is not None:
        names = [features] if np.ndim(features) == 0 else list(features)
    for name in names or [features]:
        check_choice("Each of features", name, _FEATURES + _FURTHER)
    if threshold is None and "crossing_x" in names:
        raise ValueError("features holds 'crossing_x', which needs a threshold. Give one.")
    return list(dict.fromkeys(names + ["crossing_x"] * (threshold is not None)))


def _choose_curves(
    fitted: Fitted, rows: Rows, by_replica: bool, index: int, window: Any
) -> tuple[Curves, Cycle | None]:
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


def _draws(
    fitted: Fitted, curves: Curves, outputs: Array, normals: Array, on_link: bool
) -> Iterator[tuple[Array, Array]]:
    """Batches of (curves, points) means, and of (curves, points, draws) draws around them."""
    size, points = max(_DRAWN_AT_ONCE // normals.size, 1), len(curves.grid)
    for predictive, covariance in curves.beliefs(fitted, outputs):
        unit, origin = predictive.unit, predictive.origin
        mean = predictive.belief.mean * unit + origin if on_link else predictive.mean()
        for some in np.array_split(np.arange(len(covariance)), -(-len(covariance) // size)):
            rows = (some[:, None] * points + np.arange(points)).ravel()
            belief = predictive.belief.take(rows)
            with one_blas_thread():
                values = np.vstack(list(map(_root, covariance[some]))) @ normals.T
            values += belief.mean[:, None]
            with np.errstate(over="ignore"):
                for likelihood, index in () if on_link else by_likelihood(predictive.codes[rows]):
                    values[index] = likelihood.expected(values[index], belief.take(index))
            values *= unit[rows, None]
            values += origin[rows, None]
            yield mean[rows].reshape(-1, points), values.reshape(len(some), points, -1)


def _root(covariance: Array) -> Array:
    """A smooth curve's covariance is all but singular, and rounding can take it past that."""
    try:
        return np.linalg.cholesky(covariance * (1 + _JITTER * np.eye(len(covariance))))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return (vectors * np.sqrt(values.clip(0))) @ vectors.T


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
