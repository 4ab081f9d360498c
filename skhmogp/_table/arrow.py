"""Turn Arrow's containers and encodings into the plain ones that narwhals can read."""

from __future__ import annotations

import itertools
import sys
from typing import Any

import numpy as np


def without_arrow_encodings(data: Any) -> Any:
    """Anything that holds no Arrow data comes back as it is."""
    pa, pd = sys.modules.get("pyarrow"), sys.modules.get("pandas")
    if pa is None:
        return data
    if isinstance(data, pa.RecordBatchReader):
        raise TypeError("A RecordBatchReader can be read only once: pass its .read_all().")
    if isinstance(data, (pa.Table, pa.RecordBatch)):
        return pa.Table.from_arrays([_decoded(pa, c) for c in data.columns], data.schema.names)
    if isinstance(data, (pa.Array, pa.ChunkedArray)):
        return _decoded(pa, data)
    if pd is not None and isinstance(data, pd.Series) and _is_encoded(pa, data.dtype):
        values = pd.arrays.ArrowExtensionArray(_decoded(pa, data.array.__arrow_array__()))
        return pd.Series(values, index=data.index, name=data.name)
    if pd is not None and isinstance(data, pd.DataFrame):
        for position, dtype in enumerate(data.dtypes):
            if _is_encoded(pa, dtype):
                data = data.copy(deep=False)
                data.isetitem(position, without_arrow_encodings(data.iloc[:, position]).array)
    return data


def dictionary_order(column: Any) -> list[Any]:
    """The values of a dictionary that is flagged as ordered. Empty for any other column."""
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = column.array.__arrow_array__()
    if not getattr(getattr(column, "type", None), "ordered", False):
        return []
    # A chunk may list only the values that it uses, so the longest list goes first.
    lists = [chunk.dictionary.to_pylist() for chunk in getattr(column, "chunks", [column])]
    return list(dict.fromkeys(itertools.chain(*sorted(lists, key=len, reverse=True))))


def _is_encoded(pa: Any, dtype: Any) -> bool:
    kind = getattr(dtype, "pyarrow_dtype", None)
    return kind is not None and _plain_type(pa, kind) != kind


def _plain_type(pa: Any, kind: Any) -> Any:
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return _plain_type(pa, kind.value_type)
    views = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    return views.get(str(kind), kind)


def _decoded(pa: Any, column: Any) -> Any:
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    plain = [_decoded_chunk(pa, chunk) for chunk in chunks]
    return pa.chunked_array(plain, _plain_type(pa, column.type))


def _decoded_chunk(pa: Any, chunk: Any) -> Any:
    if pa.types.is_dictionary(chunk.type):
        return _decoded_chunk(pa, chunk.dictionary).take(chunk.indices)
    if pa.types.is_run_end_encoded(chunk.type):
        rows = np.arange(chunk.offset, chunk.offset + len(chunk))
        runs = np.searchsorted(chunk.run_ends.to_numpy(), rows, side="right")
        return _decoded_chunk(pa, chunk.values).take(runs)
    plain = _plain_type(pa, chunk.type)
    # Older versions of Arrow cannot cast a view.
    return chunk if plain == chunk.type else pa.array(chunk.to_pylist(), plain)
