"""Sort and number long columns quickly. NumPy sorts plain integers far faster than by keys."""

from __future__ import annotations

import numpy as np

from .types import Array

# Up to this many distinct values, looking each row up is faster than sorting the rows.
_FEW_VALUES = 1024


def stable_order(keys: list[Array]) -> Array:
    """The stable order by several keys, the first one foremost."""
    return _order_of_codes(ranks_by(keys))


def ranks_by(keys: list[Array]) -> Array:
    """Ranks from 0 by several keys, the first one foremost. Ties share a rank."""
    count = len(keys[0])
    packed, size = np.zeros(count, dtype=np.int64), 1
    for key in keys:
        if count == 0 or key.min() == key.max():
            continue
        if size >= count:
            distinct, packed = numbered(packed)
            if (size := len(distinct)) == count:
                break
        distinct, ranks = numbered(key)
        packed, size = packed * len(distinct) + ranks, size * len(distinct)
    return numbered(packed)[1]


def order_within(groups: Array, values: Array) -> Array:
    """The order by group code, then by value. Equal values come in any order."""
    by_value = np.argsort(values)
    return by_value[_order_of_codes(groups[by_value])]


def numbered(values: Array) -> tuple[Array, Array]:
    """The distinct values in order, and each row's place among them."""
    is_code = values.dtype.kind == "i" and len(values) > 0 and values.min() >= 0
    if is_code and values.max() < 4 * len(values):
        present = np.bincount(values) > 0
        return np.flatnonzero(present), (np.cumsum(present) - 1)[values]
    if len(np.unique(values[: 2 * _FEW_VALUES])) <= _FEW_VALUES:
        ordered = np.sort(values)
        if len(distinct := ordered[run_starts(ordered)]) <= _FEW_VALUES:
            return distinct, np.searchsorted(distinct, values)
    return np.unique(values, return_inverse=True)


def run_starts(*columns: Array) -> Array:
    """Mark the first row, and each row that differs from the one before in any column."""
    starts = np.zeros(len(columns[0]), dtype=bool)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def _order_of_codes(codes: Array) -> Array:
    bits = len(codes).bit_length()
    return np.sort(codes.astype(np.int64) << bits | np.arange(len(codes))) & ((1 << bits) - 1)
