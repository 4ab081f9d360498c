"""Turn matrices and arrays of measurements into long tables."""

from __future__ import annotations

from typing import Any

import narwhals as nw
import numpy as np

from .._rows import Array
from .._table.notices import warn
from ._long_table import long_table
from ._sample_sheet import as_labels, listed, match_sheet, repeated, row_names


def wide_to_long(
    values: Any,
    samples: Any = None,
    *,
    outputs: Any = None,
    sample_col: Any = None,
    columns: Any = None,
    replicas: Any = None,
    x: Any = None,
    as_frame: bool = False,
) -> tuple[Any, Any]:
    """Turn wide data into X and y, with one row for each measurement.

    Two layouts are read: a matrix of outputs by samples, such as genes by arrays, with a sheet
    that describes the samples; and an array of outputs by replicas by times.

    Where the matrix and the sheet both name the samples, they are matched by name, and a warning
    lists those that are in only one of them. Otherwise they are paired by position. Missing
    values give no row, so curves of unequal length may be padded with NaN.

    Parameters
    ----------
    values : data frame or array-like
        Of shape (n_outputs, n_samples), or (n_outputs, n_replicas, n_times).
    samples : data frame, dict of columns or 2-d array-like, default=None
        For a matrix: the sheet, with a row for each sample.
    outputs : array-like of shape (n_outputs,) or column name, default=None
        The outputs' labels, or the column of `values` that holds them. By default a data frame's
        first column if that is text, else its index, else 0, 1, ...
    sample_col : column name, default=None
        For a matrix: the column of `samples` that holds the samples' names. By default the
        column, or the index, that has most of the column names of `values`.
    columns : list of column names, default=None
        For a matrix: the columns of `samples` to put in X. List the replica first and then the
        inputs, as the estimators expect by default. None means all but the samples' names.
    replicas : array-like of shape (n_replicas,), default=None
        For a 3-d array: the replicas' labels. By default 0, 1, ...
    x : array-like, default=None
        For a 3-d array: the times, of shape (n_times,), (n_replicas, n_times) or any other that
        broadcasts to `values`. By default 0, 1, ...
    as_frame : bool, default=False
        Whether X and y are a pandas DataFrame and Series.

    Returns
    -------
    X : ndarray or DataFrame of shape (n_rows, n_columns)
        The column "output", then `columns` for a matrix, or "replica" and "x" for a 3-d array.
        An ndarray has dtype object unless floats can hold every entry.
    y : ndarray or Series of shape (n_rows,)
        The measurements.

    Examples
    --------
    >>> import numpy as np
    >>> from skhmogp.datasets import wide_to_long
    >>> sheet = {"replicate": ["a", "b"], "hour": [2, 4]}
    >>> X, y = wide_to_long([[0.1, 0.2], [0.3, np.nan]], sheet, outputs=["eve", "ftz"])
    >>> X.tolist()
    [['eve', 'a', 2], ['eve', 'b', 4], ['ftz', 'a', 2]]
    >>> y
    array([0.1, 0.2, 0.3])
    >>> X, y = wide_to_long(np.ones((5, 3, 4)), x=[0, 1, 2, 8])
    >>> X.shape
    (60, 3)
    """
    if samples is None:
        measured, labels = _read_cube(values, outputs, replicas, x)
        _refuse("a matrix with samples", sample_col=sample_col, columns=columns)
    else:
        _refuse("a 3-d array without samples", replicas=replicas, x=x)
        measured, labels = _read_matrix(values, samples, outputs, sample_col, columns)
    present = ~np.isnan(measured)
    if not present.any():
        raise ValueError(f"values, of shape {measured.shape}, holds no measurement.")
    table = {name: np.broadcast_to(label, present.shape)[present] for name, label in labels.items()}
    return long_table(table, measured[present], "y", as_frame)


def _refuse(layout: str, **parameters: Any) -> None:
    for name, value in parameters.items():
        if value is not None:
            raise ValueError(f"{name} applies only to {layout}. Leave it as None.")


def _read_cube(values: Any, outputs: Any, replicas: Any, x: Any) -> tuple[Array, dict[str, Array]]:
    cube = _as_array(values)
    if cube.ndim != 3:
        raise ValueError(
            f"values must have the shape (outputs, replicas, times); got {cube.shape}. For a "
            "matrix of outputs by samples, pass samples too."
        )
    times = np.arange(cube.shape[2]) if x is None else np.asarray(x)
    try:
        times = np.broadcast_to(times, cube.shape)
    except ValueError:
        raise ValueError(
            f"x must have the shape {cube.shape[2:]}, {cube.shape[1:]} or {cube.shape}; "
            f"got {times.shape}."
        ) from None
    return _as_numbers(cube, "values"), {
        "output": _axis_labels("outputs", outputs, cube.shape[0])[:, None, None],
        "replica": _axis_labels("replicas", replicas, cube.shape[1])[:, None],
        "x": times,
    }


def _read_matrix(
    values: Any, samples: Any, outputs: Any, sample_col: Any, columns: Any
) -> tuple[Array, dict[str, Array]]:
    frame = nw.from_native(values, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        by_sample, outputs = _split_frame(frame, outputs)
    else:
        matrix = _as_array(values)
        if matrix.ndim != 2:
            raise ValueError(
                f"With samples, values must have the shape (outputs, samples); got {matrix.shape}."
            )
        by_sample = dict(enumerate(matrix.T))
    names = list(by_sample)
    positions, described = match_sheet(samples, names, sample_col, columns)
    if "output" in described:
        raise ValueError("X needs the name 'output' for itself. Rename that column of samples.")
    measured = np.column_stack(
        [_as_numbers(by_sample[names[i]], f"Column {names[i]!r} of values") for i in positions]
    )
    output = _axis_labels("outputs", outputs, len(measured))
    return measured, {"output": output[:, None], **described}


def _split_frame(frame: nw.DataFrame[Any], outputs: Any) -> tuple[dict[Any, Array], Any]:
    """Return each sample's column, and the outputs' labels."""
    by_sample: dict[Any, Array] = {}
    for name in frame.columns:
        column = frame.get_column(name)
        entries, missing = column.to_numpy(), column.is_null().to_numpy()
        by_sample[name] = np.where(missing, np.nan, entries) if entries.dtype == object else entries
    if outputs is None and by_sample and _holds_names(by_sample[frame.columns[0]]):
        outputs = frame.columns[0]
    if outputs is None:
        outputs = row_names(frame)
    elif np.isscalar(outputs):
        if outputs not in by_sample:
            raise ValueError(f"outputs names {outputs!r}, but values has {listed(by_sample)}.")
        outputs = by_sample.pop(outputs)
    return by_sample, outputs


def _holds_names(column: Array) -> bool:
    # By majority: a sample with one "n.d." is not a column of names.
    return column.dtype.kind in "OU" and sum(map(_is_number, column)) < len(column) / 2


def _axis_labels(name: str, labels: Any, length: int) -> Array:
    labels = np.arange(length) if labels is None else as_labels(labels)
    if labels.shape != (length,):
        raise ValueError(f"{name} must hold {length} labels; got the shape {labels.shape}.")
    if repeated(labels):
        warn(
            f"Several {name} have the label {listed(repeated(labels))}, and will be taken as one. "
            "Give them different labels to keep them apart."
        )
    return labels


def _as_array(values: Any) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        return np.asarray(values)
    except ValueError as error:
        raise ValueError("values has rows of unequal length. Pad them with NaN.") from error


def _as_numbers(entries: Array, where: str) -> Array:
    try:
        return entries.astype(float)
    except (TypeError, ValueError):
        index = next(i for i, entry in np.ndenumerate(entries) if not _is_number(entry))
        raise ValueError(
            f"{where} holds {str(entries[index])!r} at position {list(index)}, which is not a "
            "number. Replace it with a number, or with NaN if it is missing."
        ) from None


def _is_number(entry: Any) -> bool:
    try:
        np.float64(entry)
    except (TypeError, ValueError):
        return False
    return True
