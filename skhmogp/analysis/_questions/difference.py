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
from .._engine.study import study_of
from .._model import group_code, group_column, regressor_in, trend_rows
from .refusals import UnanswerableError, check_design, confounded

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
        nodes, estimates = study.remember((column, codes), lambda: _measured(fitted, question))
    except UnanswerableError as error:
        warn(f"The band rests on the model's assumptions, and may be too narrow. {error}")
        return mean, std
    (seen,) = np.nonzero(output < fitted.codebook.n_outputs)
    if not len(seen):
        return mean, std
    asked, place = np.unique(output[seen], return_inverse=True)
    on_nodes = asked.repeat(len(nodes)), np.tile(nodes, (len(asked), 1))
    curves = np.reshape(fitted_difference(fitted, *on_nodes, column, codes), (2, -1, len(nodes)))
    smooth = _smoother(fitted, nodes)
    scaled = curves / study.unit[asked, None]
    checked = _checked_deviation(scaled[0], scaled[1], estimates.take(asked), smooth)
    # Between the nodes and beyond them, the band widens as the fit's own does.
    checked *= study.unit[asked, None]
    if x.shape[1] == 1:
        position = np.interp(x[seen, 0], nodes[:, 0], np.arange(len(nodes)))
    else:
        position = KDTree(nodes).query(x[seen])[1] if x.shape[1] else np.zeros(len(seen))
    left, right = np.floor(position).astype(np.intp), np.ceil(position).astype(np.intp)

    def between_nodes(values: Array) -> Array:
        return values[place, left] + (position - left) * (
            values[place, right] - values[place, left]
        )

    own = between_nodes(curves[1])
    std[seen] = np.sqrt(between_nodes(checked) ** 2 + (std[seen] ** 2 - own**2).clip(0))
    return mean, std


def fitted_difference(
    fitted: Fitted, output: Array, x: Array, column: int, codes: tuple[int, int]
) -> tuple[Array, Array]:
    """The fit's own mean and deviation."""
    first, second = (trend_rows(fitted.codebook, output, x, column, code) for code in codes)
    mean, variance = fitted.link_difference(first, second)
    return mean, np.sqrt(variance)


def _measured(fitted: Fitted, question: Question) -> tuple[Array, Estimates]:
    """Nodes, and what the rows say of the difference there: smoothed, and then as it is."""
    study = study_of(fitted)
    regression = study.regression(question)
    check_design(fitted.codebook, regression, question)
    nodes = question.nodes(regression)
    weights = question.weights(regression, nodes)
    kept = is_estimable(regression, weights[0])
    if not kept.any():
        raise confounded(fitted.codebook, regression, question, weights)
    shapes = np.vstack([_smoother(fitted, nodes[kept]), np.eye(kept.sum())])
    probes = Probes.plain(weights[:, kept], shapes, quick=True)
    return nodes[kept], study.answer(question, probes, verbose=False)


def _smoother(fitted: Fitted, nodes: Array) -> Array:
    basis = study_of(fitted).design.basis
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
