"""The fitted difference between two groups, with a band that the rows have checked."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from ..._numerics.types import Array
from ..._prediction.fitted import Fitted
from ..._table import read_query
from ..._table.columns import as_frame
from ..._table.notices import warn
from .._design.probes import Probes
from .._design.question import Question, is_estimable
from .._engine.estimates import Estimates
from .._engine.study import Cohort, study_of
from .._model import group_code, group_column, regressor_in, trend_rows
from .asking import Asked, ask
from .refusals import UnanswerableError, confounded

_ALPHA = 0.05
_TWO_SIDED, _ONE_SIDED = ndtri(1 - _ALPHA / 2), ndtri(1 - _ALPHA)
# The fit is checked along so many smooth functions, and in finer detail where it is plainly off.
_SMOOTH_FUNCTIONS = 6


def group_difference(
    model: Any, X: Any, a: Any, b: Any, column: int | str | None = None
) -> tuple[Array, Array]:
    """Group a's trend minus group b's, on the link's scale.

    For counts that is the natural log of the fold change.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
        It must have a `group_col`.
    X : table of shape (n_rows, n_columns)
        The outputs and inputs at which to compare. Its other columns are ignored, and a data
        frame may lack them.
    a, b : labels
        Two groups that the model has seen.
    column : int, str or None, default=None
        Which of several group columns holds them, by its name or its position in X.

    Returns
    -------
    mean, std : ndarray of shape (n_rows,)
        ``mean ± 1.96 * std`` is a 95% band at each row. The fit draws a weak difference towards
        zero, and the band allows for that. :func:`effect_curve` gives it unshrunk.
    """
    regressor, X = regressor_in(model, X)
    fitted, codebook = regressor._fitted, regressor._fitted.codebook
    place = group_column(codebook, column)
    codes = group_code(codebook, place, "a", a), group_code(codebook, place, "b", b)
    # The other groups and the covariates add the same to both trends.
    roles = replace(codebook.roles, groups=(), covariates=())
    plain = replace(codebook, roles=roles, groups=(), covariates=())
    rows = read_query(regressor, plain, _known_columns(regressor, X), ignore_replica=True)
    return difference(fitted, rows.output, rows.x, place, codes)


def _known_columns(regressor: Any, X: Any) -> Any:
    """A data frame's columns that the fit knows, in its order. Anything else stays as it is."""
    frame, names = as_frame(X), getattr(regressor, "feature_names_in_", ())
    known = [] if frame is None else [name for name in names if name in frame.columns]
    return frame.select(known).to_native() if known else X


def difference(
    fitted: Fitted, output: Array, x: Array, column: int, codes: tuple[int, int]
) -> tuple[Array, Array]:
    """`group_difference` on coded rows."""
    mean, std = fitted_difference(fitted, output, x, column, codes)
    if codes[0] == codes[1]:
        return mean, np.zeros(len(mean))
    study, question = study_of(fitted), Question({column: np.array(codes)})
    try:
        checks = study.remember((column, codes), lambda: _measured(fitted, question))
    except UnanswerableError as error:
        warn(f"The band rests on the model's assumptions, and may be too narrow. {error}")
        return mean, std
    for cohort, nodes, estimates in checks:
        (seen,) = np.nonzero(np.isin(output, cohort.outputs))
        if not len(seen):
            continue
        asked, place = np.unique(output[seen], return_inverse=True)
        on_nodes = asked.repeat(len(nodes)), np.tile(nodes, (len(asked), 1))
        curves = np.reshape(
            fitted_difference(fitted, *on_nodes, column, codes), (2, -1, len(nodes))
        )
        own = np.searchsorted(cohort.outputs, asked)
        scaled, smoother = curves / cohort.unit[own, None], _smoother(cohort, nodes)
        checked = _checked_deviation(scaled[0], scaled[1], estimates.take(own), smoother)
        checked, usual = (
            _between(values, place, nodes, x[seen])
            for values in (checked * cohort.unit[own, None], curves[1])
        )
        # Between the nodes and beyond them, the band widens as the fit's own does.
        std[seen] = np.sqrt(checked**2 + (std[seen] ** 2 - usual**2).clip(0))
    return mean, std


def _between(values: Array, output: Array, nodes: Array, x: Array) -> Array:
    """(outputs, nodes) values at some rows: linear along one input, or else the nearest."""
    if x.shape[1] == 1:
        position = np.interp(x[:, 0], nodes[:, 0], np.arange(len(nodes)))
    else:
        position = KDTree(nodes).query(x)[1] if x.shape[1] else np.zeros(len(x))
    left, right = (values[output, side(position).astype(np.intp)] for side in (np.floor, np.ceil))
    return left + position % 1 * (right - left)


def fitted_difference(
    fitted: Fitted, output: Array, x: Array, column: int, codes: tuple[int, int]
) -> tuple[Array, Array]:
    """The fit's own mean and deviation."""
    first, second = (trend_rows(fitted.codebook, output, x, column, code) for code in codes)
    mean, variance = fitted.link_difference(first, second)
    return mean, np.sqrt(variance)


def _measured(fitted: Fitted, question: Question) -> list[tuple[Cohort, Array, Estimates]]:
    """Nodes, and what the rows say of the difference there: smoothed, and then as it is."""
    checks = []

    def work(asked: Asked) -> dict[str, Array]:
        nodes = question.nodes(asked.regression)
        weights = question.weights(asked.regression, nodes)
        kept = is_estimable(asked.regression, weights[0])
        if not kept.any():
            raise confounded(fitted.codebook, asked.regression, question, weights)
        nodes, weights = nodes[kept], weights[:, kept]
        both = np.concatenate([_smoother(asked.cohort, nodes) @ weights, weights], axis=1)
        answer = asked.answer(Probes.plain(both, weights, quick=True))
        checks.append((asked.cohort, nodes, answer.estimates))
        return {}

    ask(fitted, question, work, {})
    return checks


def _smoother(cohort: Cohort, nodes: Array) -> Array:
    basis = cohort.design.basis
    functions = basis.orthonormal(nodes, min(len(basis), _SMOOTH_FUNCTIONS - 1 + basis.n_inputs))
    return functions @ np.linalg.pinv(functions, 1e-8)


def _checked_deviation(mean: Array, std: Array, estimates: Estimates, smoother: Array) -> Array:
    """The half-width over 1.96 that holds the true difference, on the nodes.

    The fit draws a difference towards zero as far as the other outputs show none, and its own
    deviation shrinks with it. That suits the many outputs that don't differ, and misses the few
    that do. So the band is as wide as the rows' own, and wider where they show the fit to be off.
    """
    count = mean.shape[1]
    smooth, raw = (
        estimates.take((slice(None), half)) for half in (slice(count), slice(count, None))
    )
    error = np.where(smooth.known, smooth.half_width(_ALPHA) / _TWO_SIDED, std)
    miss = np.abs(smooth.value - mean @ smoother.T) * smooth.known
    # James and Stein's factor: misses that chance explains are not counted.
    miss *= (1 - 1 / np.mean((miss / error) ** 2, axis=1, keepdims=True).clip(1e-300)).clip(0)
    width = np.maximum(_TWO_SIDED * error, miss + _ONE_SIDED * error)
    # The fit's own deviation covers the finer detail, and is given the rows' changing spread.
    spread = error / np.sqrt(np.mean(error**2, axis=1, keepdims=True))
    width = np.maximum(width, _TWO_SIDED * std * spread.clip(max=1))
    miss, reach = np.abs(raw.value - mean), raw.half_width(_ALPHA)
    is_plain = miss > raw.half_width(_ALPHA / count)
    width = np.where(is_plain, np.maximum(width, miss + reach * _ONE_SIDED / _TWO_SIDED), width)
    # Zeros bound a difference from one side only, and the band need not pass that bound.
    side = np.sign(raw.value)
    room = side * mean - np.minimum(side * raw.value - reach, side * mean / 2)
    bounded = (side * raw.edge > 0.5) & (side * raw.value > reach) & (side * mean > 0)
    return np.where(bounded, np.minimum(width, room), width) / _TWO_SIDED
