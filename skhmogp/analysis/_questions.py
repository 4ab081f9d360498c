"""The tests, and the difference between two groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import false_discovery_control
from sklearn.utils import Bunch

from .._numerics.resources import one_blas_thread
from .._numerics.types import Array
from .._prediction.fitted import Fitted
from .._table import read_query
from .._table.notices import warn
from .._table.rows import Rows
from ._band import band_deviation
from ._blocks import spread_over
from ._checks import UnanswerableError, check_columns, check_group_design, check_trend_design
from ._design import Design
from ._model import (
    grid_of,
    group_code,
    group_column,
    regressor_in,
    require_varying_input,
    trend_rows,
    user_inputs,
)
from ._response import Values
from ._significance import significance
from ._trends import average_trends, group_trends

_SIZE_POINTS = 9


def trend_test(model: Any) -> Bunch:
    """Test, for each output, whether its trend changes along the inputs.

    The replica is the unit of evidence: a change counts as far as the replicas agree on it. With
    groups, the trend is their average.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
        With its `verbose` set, the test shows its progress.

    Returns
    -------
    result : Bunch
        Arrays of shape (n_outputs,) in the order of ``outputs_``, which ``pandas.DataFrame`` takes
        as they are.

        p_value
            1 for an output that can't be tested, such as a constant one.
        q_value
            Benjamini and Hochberg's false discovery rate.
        statistic
            The change over the noise, as a ratio of variances: near 1 without a change, and 0
            for an output that can't be tested.
        amplitude
            The trend's highest value minus its lowest, on the link's scale: y's own for Gaussian
            and Student's t outputs, log odds for yes or no, and the natural log otherwise.
        peak_x, trough_x
            Where these lie. With several inputs, each is a tuple.

    Examples
    --------
    >>> import numpy as np
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.analysis import trend_test
    >>> X = np.array([(gene, mouse, t) for gene in (0, 1) for mouse in range(5) for t in range(7)])
    >>> noise = np.random.default_rng(0).normal(0, 0.2, len(X))
    >>> y = (X[:, 0] == 0) * np.sin(X[:, 2] / 2) + noise
    >>> result = trend_test(HMOGPLVRegressor(random_state=0).fit(X, y))
    >>> result.q_value < 0.01
    array([ True, False])
    >>> round(result.peak_x[0])
    3
    """
    regressor = regressor_in(model)[0]
    fitted = regressor._fitted
    result, grid = _test(regressor, None)
    trends = average_trends(fitted, fitted.codebook.output_order, grid)
    inputs = user_inputs(fitted.codebook, grid)
    result.amplitude = np.ptp(trends, axis=1) * (result.statistic > 0)
    result.peak_x, result.trough_x = inputs[trends.argmax(axis=1)], inputs[trends.argmin(axis=1)]
    return result


def group_test(model: Any, column: int | str | None = None) -> Bunch:
    """Test, for each output, whether its curves differ between the groups, in level or in shape.

    The replica is the unit of evidence: many points on three mice are still three mice. Other
    group columns and covariates are allowed for.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
        It must have a `group_col`. With its `verbose` set, the test shows its progress.
    column : int, str or None, default=None
        Which of several group columns to test, by its name or its position in X.

    Returns
    -------
    result : Bunch
        Arrays of shape (n_outputs,) in the order of ``outputs_``, which ``pandas.DataFrame`` takes
        as they are.

        p_value, q_value, statistic
            As in :func:`trend_test`.
        amplitude
            The widest gap between two groups' trends, on the link's scale. It has no sign: see
            :func:`group_difference`.
        peak_x
            Where the gap is widest.

    Raises
    ------
    ValueError
        If the design cannot answer: there is a single group, or one replica in each, or another
        column stands for the same grouping.
    """
    regressor = regressor_in(model)[0]
    fitted = regressor._fitted
    place = group_column(fitted.codebook, column)
    result, grid = _test(regressor, place)
    order = fitted.codebook.output_order
    lowest = highest = group_trends(fitted, order, grid, place, 0)
    for code in range(1, len(fitted.codebook.groups[place])):
        trends = group_trends(fitted, order, grid, place, code)
        lowest, highest = np.minimum(lowest, trends), np.maximum(highest, trends)
    gap = highest - lowest
    result.amplitude = gap.max(axis=1) * (result.statistic > 0)
    result.peak_x = user_inputs(fitted.codebook, grid)[gap.argmax(axis=1)]
    return result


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
        zero, and the band is widened to allow for that.
    """
    regressor, X = regressor_in(model, X)
    fitted, codebook = regressor._fitted, regressor._fitted.codebook
    place = group_column(codebook, column)
    codes = group_code(codebook, place, "a", a), group_code(codebook, place, "b", b)
    # The other groups and the covariates add the same to both trends.
    roles = replace(codebook.roles, groups=(), covariates=())
    plain = replace(codebook, roles=roles, groups=(), covariates=())
    rows = read_query(regressor, plain, X, ignore_replica=True)
    return difference(fitted, rows.output, rows.x, place, codes)


def difference(
    fitted: Fitted, output: Array, x: Array, column: int, codes: tuple[int, int]
) -> tuple[Array, Array]:
    """`group_difference` on coded rows."""
    mean, variance = fitted.link_difference(
        *(trend_rows(fitted.codebook, output, x, column, code) for code in codes)
    )
    if codes[0] == codes[1]:
        return mean, np.zeros(len(mean))
    rows, values, unit = _training_data(fitted)
    with one_blas_thread():
        try:
            design = _design(fitted, rows, column)
        except UnanswerableError as error:
            warn(f"The band rests on the model's assumptions, and may be too narrow. {error}")
            return mean, np.sqrt(variance)

        def trend(index: Array) -> Array:
            return fitted.link_trend(rows.take(index), False)[0] / unit[rows.output[index]]

        asked, size = np.unique(output[output < len(unit)]), np.zeros(len(unit))
        grid = spread_over(grid_of(rows, len(unit)), _SIZE_POINTS)
        first, second = (group_trends(fitted, asked, grid, column, code) for code in codes)
        size[asked] = np.sqrt((((first - second) / unit[asked, None]) ** 2).mean(axis=1))
        needed = band_deviation(design, values, trend, output, design.difference(x, *codes), size)
    return mean, np.maximum(np.sqrt(variance), needed * unit[output.clip(max=len(unit) - 1)])


def _training_data(fitted: Fitted) -> tuple[Rows, Values, Array]:
    """The rows, their values, and each output's unit of those on the link's scale."""
    rows, y = fitted.training_rows()
    names = np.array(fitted.likelihoods.names)
    # No p-value depends on y's unit, and in the fit's own no square overflows.
    scale = fitted.scaling.of(np.arange(len(names)))[1]
    unit = np.where(np.isin(names, ["gaussian", "student_t"]), scale, 1.0)
    known = fitted.posterior.data.known_variance
    values = Values(y / unit[rows.output], known, np.zeros(len(y)), names, not fitted.normalized)
    return rows, values, unit


def _design(fitted: Fitted, rows: Rows, column: int | None) -> Design:
    check_columns(rows.group, rows.covariate, fitted.codebook, column)
    if column is None:
        require_varying_input(rows, "trend_test")
    design = Design(_without_group_levels(fitted, rows), column)
    if column is None:
        check_trend_design(design)
    else:
        check_group_design(design, fitted.codebook.group_names[column])
    return design


def _test(regressor: Any, column: int | None) -> tuple[Bunch, Array]:
    """The p-values, and a grid of inputs on which to measure the effects."""
    fitted = regressor._fitted
    codebook = fitted.codebook
    rows, values, _ = _training_data(fitted)
    with one_blas_thread():
        tested = significance(_design(fitted, rows, column), values, bool(regressor.verbose))
    for message in tested.warnings:
        warn(message)
    p_value = tested.p_value[codebook.output_order]
    result = Bunch(
        p_value=p_value,
        q_value=false_discovery_control(p_value),
        statistic=tested.statistic[codebook.output_order],
    )
    return result, grid_of(rows, codebook.n_outputs)


def _without_group_levels(fitted: Fitted, rows: Rows) -> Rows:
    """A group column may also be a level of the replicas, but its groups are no replicas."""
    roles = fitted.codebook.roles
    kept = [at for at, position in enumerate(roles.replicas) if position not in roles.groups]
    return replace(rows, replica=rows.replica[:, kept])
