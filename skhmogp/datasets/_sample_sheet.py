"""Read a sample sheet, and pair its rows with the columns of a matrix."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np

from .._rows import Array
from .._table.notices import warn

INDEX = object()  # The key of a pandas index among the columns that could name the samples.


def as_labels(values: Any) -> Array:
    """Return an array in which numbers stay numbers, even beside text."""
    if isinstance(values, list | tuple):
        labels = np.asarray(values)
        return np.array(values, dtype=object) if labels.dtype.kind in "US" else labels
    return np.asarray(values)


def is_text(labels: Iterable[Any]) -> bool:
    return any(isinstance(label, str) for label in labels)


def is_unnamed(labels: Sequence[Any] | Array) -> bool:
    """Whether these are the labels that pandas gives when there are none."""
    return list(map(str, labels)) == list(map(str, range(len(labels)))) and not is_text(labels)


def row_names(frame: nw.DataFrame[Any]) -> Array | None:
    index = nw.maybe_get_index(frame)
    return None if index is None or is_unnamed(index) else np.asarray(index)


def listed(labels: Iterable[Any]) -> str:
    shown = [repr(str(label)) for label in labels]
    more = f" and {len(shown) - 10} more" if len(shown) > 10 else ""
    return ", ".join(shown[:10]) + more


def repeated(labels: Iterable[Any]) -> list[str]:
    return [label for label, count in Counter(map(str, labels)).items() if count > 1]


def match_sheet(
    samples: Any, sample_names: list[Any], sample_col: Any, columns: Any
) -> tuple[list[int], dict[Any, Array]]:
    """Return the matrix columns that the sheet describes, and its entries for each of them."""
    sheet, index = _read_sheet(samples)
    wanted = _as_list(columns)
    for name, keys in (("sample_col", _as_list(sample_col)), ("columns", wanted)):
        for key in keys:
            if key not in sheet:
                raise ValueError(f"{name} names {key!r}, but samples has only {list(sheet)}.")
    candidates = sheet if index is None else {INDEX: index, **sheet}
    key = _find_names(candidates, sample_names, wanted) if sample_col is None else sample_col

    n_rows = len(next(iter(sheet.values())))
    if key is not None and not is_unnamed(sample_names):
        positions, rows = _match_names(sample_names, candidates[key])
    elif n_rows == len(sample_names):
        positions = rows = list(range(n_rows))
    else:
        raise ValueError(
            f"values has {len(sample_names)} columns of samples but samples has {n_rows} rows, and "
            "they share no names. Give one row for each column, or name the samples in both."
        )
    wanted = wanted or [name for name in sheet if name != key]
    if not wanted:
        raise ValueError("samples holds only names. Add each sample's replica and time to it.")
    return positions, {name: sheet[name][rows] for name in wanted}


def _as_list(keys: Any) -> list[Any]:
    if keys is None:
        return []
    return [keys] if np.isscalar(keys) else list(keys)


def _read_sheet(samples: Any) -> tuple[dict[Any, Array], Array | None]:
    frame = nw.from_native(samples, eager_only=True, pass_through=True)
    sheet: dict[Any, Array]
    index = None
    if isinstance(frame, nw.DataFrame):
        sheet = {name: frame.get_column(name).to_numpy() for name in frame.columns}
        index = row_names(frame)
    elif isinstance(samples, Mapping):
        sheet = {name: as_labels(column) for name, column in samples.items()}
    else:
        table = np.array(samples, dtype=object)
        n_columns = table.shape[1] if table.ndim == 2 else 0
        sheet = {position: as_labels(list(table[:, position])) for position in range(n_columns)}
    shapes = {column.shape for column in sheet.values()}
    if len(shapes) != 1 or len(min(shapes)) != 1:
        raise ValueError(
            "samples must be a data frame, a 2-d array or a dict of columns of one length, with a "
            f"row for each sample; got a {type(samples).__name__} that is none of these."
        )
    return sheet, index


def _find_names(candidates: dict[Any, Array], sample_names: list[Any], wanted: list[Any]) -> Any:
    """Return the key of the column that names the samples, or None if there is none."""
    unique_text = [
        key
        for key, column in candidates.items()
        if is_text(column) and not repeated(column) and key not in wanted
    ]
    if is_unnamed(sample_names):
        # Nothing to match, but names beside a replica and a time must still stay out of X.
        return unique_text[0] if unique_text and len(candidates) > 2 else None
    names = set(map(str, sample_names))
    overlaps = {key: _overlap(column, names) for key, column in candidates.items()}
    best = max(overlaps, key=lambda key: overlaps[key])
    if overlaps[best]:
        return best
    # Names that all differ from the matrix's have to be reported, not paired by position.
    return unique_text[0] if unique_text and is_text(sample_names) else None


def _overlap(column: Array, names: set[str]) -> int:
    entries = set(map(str, column))
    # Replica numbers and hours can equal some numeric sample names by chance.
    if not is_text(column) and (repeated(column) or not (entries <= names or names <= entries)):
        return 0
    return len(entries & names)


def _match_names(sample_names: list[Any], sheet_names: Array) -> tuple[list[int], list[int]]:
    if repeated(sheet_names):
        raise ValueError(
            f"samples has several rows for {listed(repeated(sheet_names))}. Keep one for each."
        )
    # As text, because a file's header is text even where the sheet's column is read as numbers.
    row_of = {str(name): row for row, name in enumerate(sheet_names)}
    position_of = {str(name): position for position, name in enumerate(sample_names)}
    only_in = {
        "values": [name for name in position_of if name not in row_of],
        "samples": [name for name in row_of if name not in position_of],
    }
    report = " ".join(f"Only in {side}: {listed(rest)}." for side, rest in only_in.items() if rest)
    matched = [name for name in position_of if name in row_of]
    if not matched:
        raise ValueError(
            f"No sample name is in both values and samples. {report} Make the names agree, set "
            "sample_col, or pass samples without names to pair them by position."
        )
    if report:
        warn(f"Samples whose names don't match were left out. {report}")
    return [position_of[name] for name in matched], [row_of[name] for name in matched]
