"""Turn any container into an array that keeps its gaps, long integers and time zones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._numerics.types import Array
from .._table.cells import DATE_TYPES, DURATION_TYPES, is_missing
from .._table.columns import column_from_series

_LARGEST_EXACT = 2**53
_NOT_MEASUREMENTS = (*DATE_TYPES, *DURATION_TYPES, complex, np.complexfloating)


def as_entries(values: Any, name: str) -> Array:
    """Return an array of any shape, with NaN, NaT or None for what is null or masked."""
    if isinstance(values, np.ndarray):
        return _with_gaps(np.asarray(values), np.ma.getmask(values))
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        column = column_from_series(series, name)
        entries = column.values if column.zone is None else as_objects(series.to_list())
        return _with_gaps(entries, column.null)
    # NumPy would cast pandas' own kinds of index and array to floats.
    is_extension = hasattr(values, "isna") and not isinstance(getattr(values, "dtype", 0), np.dtype)
    if isinstance(values, list | tuple) or (is_extension and values.ndim == 1):
        return _from_list(list(values), name)
    return np.asarray(values)


def as_objects(entries: Any) -> Array:
    """As ``astype(object)``, which would turn nanosecond dates into integers."""
    cells = entries.ravel() if isinstance(entries, np.ndarray) else entries
    if isinstance(entries, np.ndarray) and entries.dtype.kind not in "mM":
        return entries.astype(object)
    objects = np.fromiter(cells, dtype=object, count=len(cells))
    return objects.reshape(getattr(entries, "shape", len(cells)))


def as_numbers(entries: Array, where: str) -> Array:
    kinds = set(map(type, entries.flat)) if entries.dtype == object else {entries.dtype.type}
    if not any(issubclass(kind, _NOT_MEASUREMENTS) for kind in kinds):
        try:
            return entries.astype(float)
        except (TypeError, ValueError):
            pass
    numbers = np.full(entries.shape, np.nan)
    for index, entry in np.ndenumerate(entries):
        if is_number(entry):
            numbers[index] = np.float64(entry)
        elif isinstance(entry, str) or not is_missing(entry):
            remedy = "Replace it with a number, or with NaN if it is missing."
            if isinstance(entry, DATE_TYPES + DURATION_TYPES):
                remedy = "Times are not measurements: drop them, or pass them as labels."
            raise ValueError(
                f"{where} holds {str(entry)!r} at position {list(index)}, which is not a real "
                f"number. {remedy}"
            )
    return numbers


def is_number(entry: Any) -> bool:
    try:
        return not isinstance(entry, _NOT_MEASUREMENTS) and np.ndim(np.float64(entry)) == 0
    except (TypeError, ValueError):
        return False


def fits_float(entries: Array) -> bool:
    if entries.dtype.kind in "iu":
        return bool(np.all((entries >= -_LARGEST_EXACT) & (entries <= _LARGEST_EXACT)))
    return entries.dtype.kind == "f"


def listed(labels: Iterable[Any]) -> str:
    shown = [repr(str(label)) for label in labels]
    more = f" and {len(shown) - 10} more" if len(shown) > 10 else ""
    return ", ".join(shown[:10]) + more


def repeated(labels: Iterable[Any]) -> list[str]:
    present = (str(label) for label in labels if not is_missing(label))
    return [label for label, count in Counter(present).items() if count > 1]


def _with_gaps(entries: Array, gaps: Any) -> Array:
    if entries.dtype.kind in "US":
        entries = entries.astype(object)  # A long table then repeats references, not the text.
    if not np.any(gaps):
        return entries
    if entries.dtype.kind in "mM":
        return np.where(gaps, entries.dtype.type("NaT"), entries)
    if fits_float(entries[~gaps]):
        return np.where(gaps, np.nan, entries)
    objects = as_objects(entries)
    objects[gaps] = None
    return objects


def _from_list(cells: list[Any], name: str) -> Array:
    if any(_is_row(cell) for cell in cells):
        rows = [as_entries(cell, name) for cell in cells]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"{name} has rows of unequal length. Pad them with NaN.")
        if len({row.dtype for row in rows}) > 1 and not all(map(fits_float, rows)):
            rows = list(map(as_objects, rows))
        return np.stack(rows)
    cells = [np.nan if cell is np.ma.masked else cell for cell in cells]
    entries = np.asarray(cells)
    rounded = entries.dtype.kind == "f" and any(
        isinstance(cell, int | np.integer) and abs(int(cell)) > _LARGEST_EXACT for cell in cells
    )
    return as_objects(cells) if rounded or entries.dtype.kind in "US" else entries


def _is_row(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0
