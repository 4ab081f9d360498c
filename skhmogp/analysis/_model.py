"""What the analyses read from a fitted model."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._estimators import final_step
from .._numerics.types import Array
from .._regressor import HMOGPLVRegressor
from .._table import Codebook
from .._table.cells import show
from .._table.inputs import InputCoding
from .._table.labels import label_key
from .._table.rows import Rows
from ._blocks import distinct, spread_over

_GRID_POINTS, _FEWEST_GRID_POINTS, _GRID_ROWS = 49, 21, 400_000


def regressor_in(model: Any, X: Any = None) -> tuple[Any, Any]:
    """The fitted regressor at the end of any searches and pipelines, and X as it sees it."""
    model, X = final_step(model, X)
    if not isinstance(model, HMOGPLVRegressor):
        raise TypeError(
            "model must be a fitted HMOGPLVRegressor, or a pipeline or search that ends in one; "
            f"got {type(model).__name__}."
        )
    check_is_fitted(model)
    return model, X


def group_column(codebook: Codebook, column: Any) -> int:
    """The place among the group columns of one that is given by its name or position in X."""
    names, roles = codebook.group_names, codebook.roles
    listed = ", ".join(
        f"{name!r} (position {at})" for name, at in zip(names, roles.groups, strict=True)
    )
    if not names:
        raise ValueError(
            "The model has no groups to compare. Fit it with group_col set to the column that "
            "holds them."
        )
    if column is None:
        if len(names) > 1:
            raise ValueError(
                f"column=None, but the model has several group columns: {listed}. Set column to "
                "the one to compare."
            )
        return 0
    if isinstance(column, str) and column in names:
        return names.index(column)
    if isinstance(column, int | np.integer) and not isinstance(column, bool):
        position = column + roles.n_columns if column < 0 else column
        if position in roles.groups:
            return roles.groups.index(position)
    raise ValueError(
        f"column={column!r} is not one of the model's group columns. Choose among {listed}."
    )


def group_code(codebook: Codebook, column: int, parameter: str, label: Any) -> int:
    level = codebook.groups[column]
    is_time = isinstance(label, np.datetime64 | np.timedelta64)
    label = label.item() if isinstance(label, np.generic) and not is_time else label
    keys = [label_key(known) for known in level.labels]
    if label_key(label) not in keys:
        listed = ", ".join(map(show, level.labels[:12])) + (", ..." if len(level) > 12 else "")
        raise ValueError(
            f"{parameter}={label!r} is not a group of column {level.name!r}. Choose among {listed}."
        )
    return keys.index(label_key(label))


def require_varying_input(rows: Rows, job: str) -> None:
    if not np.ptp(rows.x, axis=0).any():
        raise ValueError(
            f"{job} needs an input that varies, such as time, and the model was fitted at a "
            "single value or without one. Fit it on a table that has such a column."
        )


def grid_of(rows: Rows, n_outputs: int) -> Array:
    """Inputs at which to read the trends: as dense as the sampling is, and within its range."""
    count = int(np.clip(_GRID_ROWS // n_outputs, _FEWEST_GRID_POINTS, _GRID_POINTS))
    seen = rows.x[distinct(rows.x)[0]]
    if seen.shape[1] != 1 or len(seen) == 1:
        return spread_over(seen, count)
    gaps = len(seen) - 1
    # A whole number of steps in each gap keeps the measured inputs on the grid.
    steps = (count - 1) // gaps * gaps or count - 1
    return np.interp(np.linspace(0, gaps, steps + 1), np.arange(len(seen)), seen[:, 0])[:, None]


def trend_rows(
    codebook: Codebook, output: Array, x: Array, column: int = 0, code: int = -1
) -> Rows:
    """Rows of no replica, at the mean covariates, and in no group but the one that is given."""
    group = np.full((len(x), len(codebook.groups)), -1, dtype=np.intp)
    group[:, column : column + 1] = code
    replica = np.full((len(x), len(codebook.n_replicas)), -1, dtype=np.intp)
    return Rows(output, replica, x, group, np.zeros((len(x), len(codebook.covariates))))


def user_inputs(codebook: Codebook, x: Array) -> Array:
    """One value for each row of x, in the user's units: a tuple unless there is one input."""
    columns = list(map(_tidy, codebook.decode_inputs(x), codebook.inputs))
    if len(columns) == 1:
        return columns[0]
    return np.fromiter((tuple(c[row] for c in columns) for row in range(len(x))), object, len(x))


def _tidy(values: Array, coding: InputCoding) -> Array:
    """Without the digits that standardising rounded, so that hour 0 comes back as 0."""
    if coding.kind != "number":
        return values
    digits = 9 - int(np.ceil(np.log10(coding.scale)))
    return np.array([round(value, digits) + 0.0 for value in values.tolist()])
