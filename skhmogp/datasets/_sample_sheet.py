"""Read a sample sheet, and pair its rows with the columns of a matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._numerics.types import Array
from .._table.columns import as_frame
from .._table.notices import warn
from .._table.reading.categories import Categories, ordered_categories
from ._entries import as_entries, as_objects, repeated
from ._sample_names import is_dated, is_text, is_unnamed, match_names, shared_names

INDEX = object()  # The key of a pandas index among the columns that could name the samples.


def row_names(frame: Any) -> Array | None:
    index = nw.maybe_get_index(frame)
    if index is None or is_unnamed(index):
        return None
    return as_entries(index, "The index")


def match_sheet(
    samples: Any, sample_names: Sequence[Any], sample_col: Any, columns: Any
) -> tuple[list[int], dict[Any, Array]]:
    """Return the matrix columns that the sheet describes, and its entries for each of them."""
    sheet, index = _read_sheet(samples)
    wanted = _check_columns(sheet, "samples", sample_col, columns)
    candidates = sheet if index is None else {INDEX: index, **sheet}
    key = _find_names(candidates, sample_names, wanted) if sample_col is None else sample_col

    n_rows = len(next(iter(sheet.values())))
    by_name = key is not None and not is_unnamed(sample_names)
    if sample_col is not None and not by_name and not isinstance(sample_names, range):
        # A frame's 0, 1, ... are names after all if the column that was chosen holds them.
        by_name = shared_names(sample_names, sheet[key])[0] == len(sample_names)
    if by_name:
        positions, rows = match_names(sample_names, candidates[key])
    elif n_rows == len(sample_names):
        positions = rows = list(range(n_rows))
    else:
        raise ValueError(
            f"values has {len(sample_names)} columns of samples but samples has {n_rows} rows, and "
            "they share no names. Give one row for each column, or name the samples in both."
        )
    if not wanted:
        wanted = [name for name in sheet if name != key]
        if len(wanted) < 2 and key in sheet and is_dated(sheet[key]):
            wanted = list(sheet)  # The dates that name the samples are also their times.
    if not wanted:
        raise ValueError("samples holds only names. Add each sample's replica and time to it.")
    return positions, {name: sheet[name][rows] for name in wanted}


def entries_of(samples: Any) -> set[str]:
    """All that a sheet holds, as text: any of it could name a sample."""
    sheet, index = _read_sheet(samples)
    columns = [*sheet.values(), *([] if index is None else [index])]
    return {str(entry) for column in columns for entry in column}


def declared_orders(samples: Any) -> dict[Any, Categories]:
    """For each column of a sheet, its ordered categories or none."""
    if isinstance(samples, Mapping):
        return {name: ordered_categories(column) for name, column in samples.items()}
    names = [] if (frame := as_frame(samples)) is None else frame.columns
    return {name: ordered_categories(samples, position) for position, name in enumerate(names)}


def read_obs(obs: Any, sample_col: Any, columns: Any) -> dict[Any, Array]:
    """Return the chosen columns of an AnnData's own sheet, whose rows need no matching."""
    wanted = _check_columns(obs, "values.obs", sample_col, columns)
    wanted = wanted or [name for name in obs if name != sample_col]
    if not wanted:
        raise ValueError(
            "values.obs describes no sample. Add each sample's replica and time to it, or pass "
            "samples."
        )
    return {name: as_entries(obs[name], f"Column {name!r} of values.obs") for name in wanted}


def _check_columns(sheet: Any, title: str, sample_col: Any, columns: Any) -> list[Any]:
    """Return `columns` as a list."""
    wanted = _as_list(columns)
    for name, keys in (("sample_col", _as_list(sample_col)), ("columns", wanted)):
        for key in keys:
            if key not in sheet:
                raise ValueError(f"{name} names {key!r}, but {title} has only {list(sheet)}.")
    return wanted


def _as_list(keys: Any) -> list[Any]:
    if keys is None:
        return []
    return [keys] if np.isscalar(keys) else list(keys)


def _read_sheet(samples: Any) -> tuple[dict[Any, Array], Array | None]:
    index = None
    if (frame := as_frame(samples)) is not None:
        columns = {name: frame.get_column(name) for name in frame.columns}
        index = row_names(frame)
    elif isinstance(samples, Mapping):
        columns = dict(samples)
    else:
        columns = dict(enumerate(_columns_of_rows(samples)))
    sheet = {key: as_entries(cells, f"Column {key!r} of samples") for key, cells in columns.items()}
    shapes = {column.shape for column in sheet.values()}
    if len(shapes) != 1 or len(min(shapes)) != 1:
        raise ValueError(
            "samples must be a data frame, a 2-d array or a dict of columns of one length, with a "
            f"row for each sample; got a {type(samples).__name__} that is none of these."
        )
    return sheet, index


def _columns_of_rows(rows: Any) -> list[list[Any]]:
    """Each column as a list, so that it gets a type of its own."""
    table = as_entries(rows, "samples")
    if table.ndim != 2:
        return []
    cells = rows if isinstance(rows, list | tuple) else as_objects(table)
    return [list(column) for column in zip(*cells, strict=True)]


def _find_names(
    candidates: dict[Any, Array], sample_names: Sequence[Any], wanted: list[Any]
) -> Any:
    """Return the key of the column that names the samples, or None if there is none."""
    unique = {key: column for key, column in candidates.items() if not repeated(column)}
    unique_text = [key for key, column in unique.items() if is_text(column) and key not in wanted]
    if is_unnamed(sample_names):
        # Nothing to match, but names beside a replica and a time must still stay out of X.
        return unique_text[0] if unique_text and len(candidates) > 2 else None
    sure, doubtful = {}, {}
    for key, column in candidates.items():
        count, nested = shared_names(sample_names, column)
        # Replica numbers and hours can equal some numeric sample names by chance.
        if is_text(column) or is_dated(column) or (key in unique and nested):
            sure[key] = count
        elif key in unique:
            doubtful[key] = count
    if any(sure.values()):
        return max(sure, key=lambda key: (sure[key], key in unique))
    # Names that all differ from the matrix's have to be reported, not paired by position.
    unique_dates = [key for key, column in unique.items() if is_dated(column)]
    if unique_dates and is_dated(sample_names):
        return unique_dates[0]
    if unique_text and is_text(sample_names):
        return unique_text[0]
    for key, count in doubtful.items():
        if count > len(sample_names) / 2:
            title = "index" if key is INDEX else f"column {key!r}"
            warn(
                f"Samples are paired by position, although the sheet's {title} holds {count} of "
                f"their {len(sample_names)} names. If it names them, pass it as sample_col."
            )
    return None
