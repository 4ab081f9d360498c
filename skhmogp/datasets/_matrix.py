"""Read a matrix of outputs by samples: a data frame, an array, a sparse matrix or an AnnData."""

from __future__ import annotations

import sys
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.types import Array
from .._table.columns import as_frame
from ._entries import as_entries, as_numbers, is_number, listed
from ._sample_sheet import row_names

# A column of IDs may repeat a few of them. Counts repeat far more often.
_DISTINCT_IDS = 0.9


@dataclass(frozen=True)
class Matrix:
    """Labels come first, so that a matrix can be refused before its values are in memory."""

    n_outputs: int
    outputs: Any  # their labels, or None
    samples: Sequence[Any]  # their names; a range where the container has none
    read: Callable[[Sequence[int]], Any]  # these samples' columns, as floats, dense or sparse


def is_anndata(values: Any) -> bool:
    # Whoever holds an AnnData has imported the package, so we need not.
    package = sys.modules.get("anndata")
    return isinstance(values, (getattr(package, "AnnData", ()), getattr(package, "Raw", ())))


def obs_of(data: Any) -> Any:
    """An AnnData's sheet. Its `raw` has none of its own, and keeps its owner's samples."""
    return getattr(data, "_adata", data).obs


def in_memory(values: Any, name: str) -> Any:
    """A sparse matrix or an array, also of what lies in a file or in Dask's chunks."""
    for load in ("to_memory", "compute"):
        if as_frame(values) is None and hasattr(values, load):
            values = getattr(values, load)()
    if sparse.issparse(values):
        return values
    array = as_entries(values, name)
    if not array.ndim:
        raise ValueError(
            f"{name} must be a data frame, an array, a SciPy sparse matrix or an AnnData; got a "
            f"{type(values).__name__}. Convert it to one of those."
        )
    return array


def read_matrix(
    values: Any, name: str, outputs: Any = None, layer: Any = None, samples: Container[str] = ()
) -> Matrix:
    """`name` is the parameter's, and `outputs` the labels or the column that holds them.

    A column whose name is among `samples` is not taken for a column of numeric IDs.
    """
    if is_anndata(values):
        return _from_anndata(values, name, outputs, layer)
    if (frame := as_frame(values)) is not None:
        return _from_frame(frame, name, outputs, samples)
    array = in_memory(values, name)
    if array.ndim != 2:
        raise ValueError(f"{name} must have the shape (outputs, samples); got {array.shape}.")
    n_outputs, n_samples = array.shape
    return Matrix(n_outputs, outputs, range(n_samples), lambda kept: _columns(array, kept, name))


def _columns(array: Any, kept: Sequence[int], name: str) -> Any:
    if not sparse.issparse(array):
        return as_numbers(array[:, kept], name)
    columns = sparse.csc_array(array)[:, kept]
    columns.data = as_numbers(columns.data, name)
    return columns


def _from_frame(frame: Any, name: str, outputs: Any, known: Container[str]) -> Matrix:
    samples = list(frame.columns)

    def column(key: Any) -> Array:
        return as_entries(frame.get_column(key), f"Column {key!r} of {name}")

    def read(kept: Sequence[int]) -> Array:
        keys = [samples[position] for position in kept]
        return np.column_stack([as_numbers(column(k), f"Column {k!r} of {name}") for k in keys])

    if outputs is None and samples and _starts_with_names(frame, known):
        outputs = column(samples.pop(0))
    elif outputs is None:
        outputs = row_names(frame)
    elif np.isscalar(outputs):
        if outputs not in samples:
            raise ValueError(f"outputs names {outputs!r}, but {name} has {listed(samples)}.")
        outputs = column(samples.pop(samples.index(outputs)))
    return Matrix(len(frame), outputs, samples, read)


def _starts_with_names(frame: Any, known: Container[str]) -> bool:
    first, *others = map(frame.get_column, frame.columns)
    if first.dtype.is_numeric() or first.dtype.is_temporal():
        return False
    entries = as_entries(first, "The first column")
    # By majority: a sample with one "n.d." is not a column of names.
    if entries.dtype == object and sum(map(is_number, entries)) < len(entries) / 2:
        return True
    # Entrez IDs are numbers. Stored as text beside numeric samples, they still are names.
    stands_out = bool(others) and all(column.dtype.is_numeric() for column in others)
    needs_names = row_names(frame) is None and str(first.name) not in known
    return stands_out and needs_names and are_distinct(entries)


def are_distinct(entries: Array) -> bool:
    return len(set(entries.tolist())) >= _DISTINCT_IDS * len(entries)


def _from_anndata(data: Any, name: str, outputs: Any, layer: Any) -> Matrix:
    layers = [key for key in getattr(data, "layers", ()) if key is not None]
    if layer is not None and layer not in layers:
        raise ValueError(
            f"layer names {layer!r}, but {name} has the layers {layers}. Choose one of them, or "
            "None for its X."
        )
    if outputs is None:
        outputs = data.var_names
    elif np.isscalar(outputs):
        if outputs not in data.var:
            raise ValueError(f"outputs names {outputs!r}, but {name}.var has {list(data.var)}.")
        outputs = data.var[outputs]

    def read(kept: Sequence[int]) -> Any:
        if hasattr(data, "_adata") and data._adata.isbacked:
            return _columns(_backed_raw(data, name).T, kept, name)
        stored = data.X if layer is None else data.layers[layer]
        if stored is None:
            raise ValueError(f"{name} has no X. Use one of its layers: {layers}.")
        return _columns(in_memory(stored, name).T, kept, name)

    return Matrix(data.n_vars, outputs, list(data.obs_names), read)


def _backed_raw(raw: Any, name: str) -> Any:
    """The X of a `raw` in a file has all the file's genes, whichever of them were chosen."""
    whole = raw._adata.raw
    stored = in_memory(whole.X, name)
    if raw.var.equals(whole.var):
        return stored
    if not whole.var_names.is_unique:
        raise ValueError(
            f"{name} is part of a backed raw whose genes' names repeat, so its columns can't be "
            "found. Call to_memory() on the AnnData before you choose genes."
        )
    return stored[:, whole.var_names.get_indexer(raw.var_names)]
