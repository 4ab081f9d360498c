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
from .._table.labels import label_key
from .._table.levels import Level
from .._table.rows import Rows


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


def group_column(codebook: Codebook, column: Any, parameter: str = "column") -> int:
    """The place among the group columns of one that is given by its name or position in X."""
    names, roles = codebook.group_names, codebook.roles
    listed = ", ".join(
        f"{name!r} (position {at})" for name, at in zip(names, roles.groups, strict=True)
    )
    covariates = [coding.name for coding in codebook.covariates]
    others = f" The covariates are {covariates}." if covariates else ""
    if not names:
        raise ValueError(
            "The model has no groups to compare. Fit it with group_col set to the column that "
            f"holds them.{others}"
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
        f"{parameter}={column!r} is not one of the model's group columns. Choose among "
        f"{listed}.{others}"
    )


def group_code(codebook: Codebook, column: int, parameter: str, label: Any) -> int:
    level = codebook.groups[column]
    is_time = isinstance(label, np.datetime64 | np.timedelta64)
    label = label.item() if isinstance(label, np.generic) and not is_time else label
    keys = [label_key(known) for known in level.labels]
    if label_key(label) not in keys:
        raise ValueError(
            f"{parameter}={label!r} is not a group of column {level.name!r}. Choose among "
            f"{list_groups(level)}."
        )
    return keys.index(label_key(label))


def list_groups(level: Level, codes: Any = None) -> str:
    """Some of a column's groups or all of them, for a message."""
    codes = np.argsort(level.label_ranks()) if codes is None else codes
    shown = [show(level.labels[code]) for code in codes[:12]]
    return ", ".join(shown + ["..."] * (len(codes) > 12))


def require_varying_input(x: Array, job: str) -> None:
    if not np.ptp(x, axis=0).any():
        raise ValueError(
            f"{job} needs an input that varies, such as time, and the model was fitted at a "
            "single value or without one. Fit it on a table that has such a column."
        )


def trend_rows(
    codebook: Codebook, output: Array, x: Array, column: int = 0, code: Any = -1
) -> Rows:
    """Rows of no replica, at the mean covariates, and in no group but the one that is given.

    With a `column` of −1, `code` holds a group of each column.
    """
    group = np.full((len(x), len(codebook.groups)), -1, dtype=np.intp)
    group[:, slice(None) if column < 0 else slice(column, column + 1)] = code
    replica = np.full((len(x), len(codebook.n_replicas)), -1, dtype=np.intp)
    return Rows(output, replica, x, group, np.zeros((len(x), len(codebook.covariates))))
