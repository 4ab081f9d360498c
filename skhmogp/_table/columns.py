"""Take any table apart into NumPy columns, each keeping its own type."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._numerics.types import Array
from .arrow import without_arrow_encodings
from .cells import show


@dataclass(frozen=True)
class Column:
    """One column. `values` may be the caller's own memory: never write to it."""

    title: str
    values: Array
    null: Array  # cells that the container marks as missing, whatever `values` holds there
    zone: dt.tzinfo | None = None  # where set, datetime64 values are in UTC
    positions: Array | None = None  # the rows' places in the caller's table, once some are gone
    output_of: Callable[[int], Any] | None = None  # a row's output, where messages should name it

    def __len__(self) -> int:
        return len(self.values)

    def take(self, index: Array | None) -> Column:
        if index is None:
            return self
        return replace(self, values=self.values[index], null=self.null[index], positions=index)

    def describe_first(self, bad: Array, problem: str) -> str:
        """Name this column, its first bad row and the value there."""
        row, others = int(np.argmax(bad)), int(np.count_nonzero(bad)) - 1
        value = "NaN or null" if self.null[row] else show(self.values[row])
        position = row if self.positions is None else self.positions[row]
        whose = f" for the output {show(self.output_of(row))}" if self.output_of else ""
        more = f", and in {others} more" if others else ""
        return (
            f"{self.title} has {problem} ({value}){whose} in row {position}, counting from 0{more}."
        )


class Source:
    """The user's X. Columns are converted on request, so that one at a time is in memory."""

    def __init__(self, X: Any) -> None:
        self.given = X
        X = without_arrow_encodings(X)
        self._frame = as_frame(X)
        self.native = X if self._frame is not None else _as_matrix(X)
        self.n_rows, self.n_columns = (self.native if self._frame is None else self._frame).shape
        headers = [] if self._frame is None else self._frame.columns
        named = len(headers) > 0 and all(isinstance(header, str) for header in headers)
        self.names = [str(header) for header in headers] if named else None
        for count, unit in (self.n_rows, "sample"), (self.n_columns, "feature"):
            if count == 0:
                raise ValueError(
                    f"X has 0 {unit}(s) (shape={(self.n_rows, self.n_columns)}) while a minimum "
                    "of 1 is required."
                )

    def title(self, position: int) -> str:
        return f"Column {position if self.names is None else repr(self.names[position])} of X"

    def column(self, position: int) -> Column:
        if self._frame is None:
            return column_from_array(self.native[:, position], self.title(position))
        return column_from_series(self._frame[:, position], self.title(position))


def as_frame(data: Any) -> Any:
    """Wrap a data frame of any library; None for anything else."""
    frame = nw.from_native(without_arrow_encodings(data), pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("Lazy frames are not supported: call .collect() or .compute() first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def as_array(data: Any, name: str) -> Array:
    if sparse.issparse(data):
        raise TypeError(f"{name} is sparse, which is not supported: pass {name}.toarray().")
    if isinstance(data, np.ma.MaskedArray):
        return data
    if hasattr(data, "__array__"):
        return np.asarray(data)
    if isinstance(data, (list, tuple)) and np.ma.MaskedArray in set(map(type, data)):
        data = [row.tolist() if isinstance(row, np.ma.MaskedArray) else row for row in data]
    # Left to itself, NumPy would turn a list's numbers into text and its long IDs into floats.
    cells = np.array(data, dtype=object)
    if type(np.ma.masked) in set(map(type, cells.flat)):
        np.putmask(cells, [cell is np.ma.masked for cell in cells.flat], np.array(None))
    return cells


def column_from_array(values: Array, title: str) -> Column:
    return _checked(Column(title, np.asarray(values), np.ma.getmaskarray(values)))


def column_from_series(series: Any, title: str) -> Column:
    null = np.asarray(series.is_null().to_numpy(), dtype=bool)
    # With its nulls still in, a column of integers would come out as floats.
    present = series.drop_nulls() if null.any() else series
    if present.dtype in (nw.Int128, nw.UInt128):
        values = np.array(present.to_list(), dtype=object)
    else:
        values = np.asarray(present.to_numpy())
    if values.ndim != 1:
        raise TypeError(f"{title} holds arrays. Give each of their elements its own column.")
    if null.any():
        padded = np.zeros(len(null), dtype=values.dtype)
        if values.dtype == object:
            padded[:] = None
        padded[~null] = values
        values = padded
    has_dates = values.dtype.kind == "M" and len(present) > 0
    zone = getattr(present[:1].to_list()[0], "tzinfo", None) if has_dates else None
    return _checked(Column(title, values, null, zone))


def _checked(column: Column) -> Column:
    if column.values.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {column.title} has dtype {column.values.dtype}. "
            "Take its real part or its magnitude."
        )
    return column


def _as_matrix(X: Any) -> Array:
    matrix = as_array(X, "X")
    if matrix.dtype.names is not None:
        raise TypeError("X is a structured array. Make a data frame of it: pandas.DataFrame(X).")
    if matrix.ndim == 0:
        raise ValueError(
            f"X must be a data frame, a 2D array or a list of rows, not {type(X).__name__}."
        )
    if matrix.ndim == 1 and len(matrix) and isinstance(matrix[0], (list, tuple, np.ndarray)):
        _refuse_ragged(matrix)
    if matrix.ndim != 2:
        raise ValueError(
            f"X must be 2D, with a row for each measurement, but has shape {matrix.shape}. Reshape "
            "your data: [row] for a single row, or X.reshape(-1, 1) for a single column."
        )
    return np.asarray(matrix) if isinstance(matrix, np.matrix) else matrix


def _refuse_ragged(rows: Array) -> None:
    for position, row in enumerate(rows):
        if not hasattr(row, "__len__") or len(row) != len(rows[0]):
            raise ValueError(
                f"Row {position} of X is {row!r}, but row 0 has {len(rows[0])} values. "
                "Give every row the same columns."
            )
