"""Turn matrices and arrays of measurements into long tables."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.resources import require_memory
from .._numerics.types import Array
from .._parameters import check_choice
from .._table.notices import warn
from ._entries import as_entries, as_numbers, listed, repeated
from ._long_table import import_pandas, long_table
from ._matrix import Matrix, in_memory, is_anndata, obs_of, read_matrix
from ._sample_sheet import declared_orders, entries_of, match_sheet, read_obs
from ._size_factors import of_measured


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
    layer: str | None = None,
    size_factors: bool = False,
    undetected: str = "drop",
) -> tuple[Any, Any]:
    """Turn wide data into X and y, with one row for each measurement.

    Three layouts are read: a matrix of outputs by samples, such as genes by arrays, with a sheet
    that describes the samples; an AnnData, which is samples by genes with the sheet in its
    ``obs``; and an array of outputs by replicas by times.

    Where the matrix and the sheet both name the samples, they are matched by name, and a warning
    lists those that are in only one of them. Otherwise they are paired by position. Missing
    and masked values give no row, so curves of unequal length may be padded with NaN. A zero
    that a sparse matrix leaves out is a measurement, and gives a row.

    Parameters
    ----------
    values : data frame, array-like, sparse matrix or AnnData
        Of shape (n_outputs, n_samples), or (n_outputs, n_replicas, n_times). An AnnData, or its
        ``raw``, is of shape (n_samples, n_outputs).
    samples : data frame, dict of columns or 2-d array-like, default=None
        For a matrix: the sheet, with a row for each sample. For an AnnData, ``obs`` by default.
    outputs : array-like of shape (n_outputs,) or column name, default=None
        The outputs' labels, or the column of `values` that holds them. By default a data frame's
        first column if that is text, else its index, else 0, 1, ... For an AnnData, a column of
        ``var``, and ``var_names`` by default.
    sample_col : column name, default=None
        For a matrix: the column of `samples` that holds the samples' names. By default the
        column, or the index, that has most of the column names of `values`.
    columns : list of column names, default=None
        For a matrix: the columns of `samples` to put in X. List the replica first and then the
        inputs, as the estimators expect by default. None means all but the samples' names;
        names that are dates stay, unless the sheet has two other columns.
    replicas : array-like of shape (n_replicas,), default=None
        For a 3-d array: the replicas' labels. By default 0, 1, ...
    x : array-like, default=None
        For a 3-d array: the times, of shape (n_times,), (n_replicas, n_times) or any other that
        broadcasts to `values`. By default 0, 1, ...
    as_frame : bool, default=False
        Whether X and y are a pandas DataFrame and Series. Ordered categories then keep their order.
    layer : str, default=None
        For an AnnData: the layer to read, such as "counts". None reads its ``X``.
    size_factors : bool, default=False
        For raw counts: whether X gets a last column "size_factor", for the regressor's
        ``exposure_col``. It holds each sample's :func:`size_factors`, from the samples that are
        kept and the genes that have a count in all of them. Pass all genes, and filter X after.
    undetected : {"drop", "censor"}, default="drop"
        What a missing value means. With "censor" it was too low to detect, as in proteomics: it
        gives a row with its output's lowest value as the limit, and X gets a last column
        "censored" for the regressor's ``censored_col``. An output with no value gives no row.

    Returns
    -------
    X : ndarray or DataFrame of shape (n_rows, n_columns)
        The column "output", then `columns` for a matrix, or "replica" and "x" for a 3-d array.
        An ndarray has dtype object unless floats can hold every entry.
    y : ndarray or Series of shape (n_rows,)
        The measurements.

    Raises
    ------
    MemoryError
        If the table would not fit in memory, as with most matrices of single cells.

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
    if not isinstance(size_factors, bool | np.bool_):
        raise ValueError(
            f"size_factors must be True or False; got a {type(size_factors).__name__}. Factors of "
            "your own go in a column of samples."
        )
    check_choice("undetected", undetected, ("drop", "censor"))
    if not is_anndata(values):
        _refuse("an AnnData", layer=layer)
    if samples is None and not is_anndata(values):
        measured, labels = _read_cube(values, outputs, replicas, x)
        names = [f"replica {r}, position {t}" for r, t in np.ndindex(measured.shape[1:])]
        _refuse("a matrix with samples", sample_col=sample_col, columns=columns)
    else:
        _refuse("a 3-d array without samples", replicas=replicas, x=x)
        known = () if samples is None else entries_of(samples)
        matrix = read_matrix(values, "values", outputs, layer, known)
        measured, labels, names = _read_with_sheet(values, matrix, samples, sample_col, columns)
    present = ~np.isnan(measured)
    if not present.any():
        raise ValueError(f"values, of shape {measured.shape}, holds no measurement.")
    if size_factors:
        _check_free(labels, "size_factor", "size_factors=True")
        labels["size_factor"] = of_measured(measured, labels["output"].ravel(), names)
    if undetected == "censor":
        _check_free(labels, "censored", "undetected='censor'")
        labels["censored"] = np.where(present, 0, -1)
        limits = np.fmin.reduce(measured, axis=tuple(range(1, measured.ndim)), keepdims=True)
        measured = np.where(present, measured, limits)
        # Cells that only pad a short curve have no time.
        is_timed = labels["x"] == labels["x"] if measured.ndim == 3 else True
        present |= ~np.isnan(measured) & is_timed
    _require_room(int(present.sum()), labels, as_frame)
    table = {name: np.broadcast_to(label, present.shape)[present] for name, label in labels.items()}
    X, y = long_table(table, measured[present], "y", as_frame)
    sheet = obs_of(values) if samples is None and is_anndata(values) else samples
    for name, order in declared_orders(sheet).items() if as_frame else ():
        if order and name in X:
            X[name] = import_pandas().Categorical(X[name], order, ordered=True)
    return X, y


def _check_free(labels: dict[str, Array], column: str, option: str) -> None:
    if column in labels:
        raise ValueError(
            f"{option} adds the column {column!r}, which samples has already. Leave that one out "
            "of columns, or leave the option out to use it."
        )


def _refuse(layout: str, **parameters: Any) -> None:
    for name, value in parameters.items():
        if value is not None:
            raise ValueError(f"{name} applies only to {layout}. Leave it as None.")


def _read_cube(values: Any, outputs: Any, replicas: Any, x: Any) -> tuple[Array, dict[str, Array]]:
    cube = in_memory(values, "values")
    if cube.ndim != 3:
        raise ValueError(
            f"values must have the shape (outputs, replicas, times); got {cube.shape}. For a "
            "matrix of outputs by samples, pass samples too."
        )
    times = np.arange(cube.shape[2]) if x is None else as_entries(x, "x")
    try:
        times = np.broadcast_to(times, cube.shape)
    except ValueError:
        raise ValueError(
            f"x must have the shape {cube.shape[2:]}, {cube.shape[1:]} or {cube.shape}; "
            f"got {times.shape}."
        ) from None
    labels = {
        "output": _axis_labels("outputs", outputs, cube.shape[0])[:, None, None],
        "replica": _axis_labels("replicas", replicas, cube.shape[1])[:, None],
        "x": times,
    }
    if sparse.issparse(cube):
        _require_room(math.prod(cube.shape), labels)
        cube = cube.toarray()
    return as_numbers(cube, "values"), labels


def _read_with_sheet(
    values: Any, matrix: Matrix, samples: Any, sample_col: Any, columns: Any
) -> tuple[Array, dict[str, Array], list[Any]]:
    """The measurements, their labels, and the names of the samples that are kept."""
    if samples is None:
        positions = list(range(len(matrix.samples)))
        described = read_obs(obs_of(values), sample_col, columns)
    else:
        positions, described = match_sheet(samples, matrix.samples, sample_col, columns)
    if "output" in described:
        raise ValueError("X needs the name 'output' for itself. Rename that column of samples.")
    labels = {"output": _axis_labels("outputs", matrix.outputs, matrix.n_outputs)[:, None]}
    labels |= described
    if sparse.issparse(values) or is_anndata(values) or hasattr(values, "compute"):
        _require_room(matrix.n_outputs * len(positions), labels)
    measured = matrix.read(positions)
    dense = measured.toarray() if sparse.issparse(measured) else measured
    return dense, labels, [matrix.samples[position] for position in positions]


def _require_room(n_rows: int, labels: dict[str, Array], as_frame: bool = True) -> None:
    # The matrix and y, then each column twice. An array of objects also boxes every number.
    row_bytes = 17 + 16 * len(labels)
    n_boxed = sum(label.dtype != object for label in labels.values())
    if not as_frame and n_boxed < len(labels):
        row_bytes += 32 * n_boxed
    require_memory(
        n_rows * row_bytes,
        f"A long table of {n_rows:,} rows and {len(labels)} columns",
        "Filter the genes or sum the cells by sample first, and list only the columns you need.",
    )


def _axis_labels(name: str, labels: Any, length: int) -> Array:
    labels = np.arange(length) if labels is None else as_entries(labels, name)
    if labels.shape != (length,):
        raise ValueError(f"{name} must hold {length} labels; got the shape {labels.shape}.")
    if repeats := repeated(labels):
        warn(
            f"Several {name} have the label {listed(repeats)}, and will be taken as one. "
            "Give them different labels to keep them apart."
        )
    return labels
