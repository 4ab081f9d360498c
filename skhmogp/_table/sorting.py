"""Sort long columns quickly, by packing several keys into one integer."""

from __future__ import annotations

import numpy as np

from .._rows import Array


def order_within(groups: Array, values: Array) -> Array:
    """The order by group code, then by value. Equal values come in any order."""
    by_value = np.argsort(values)
    return by_value[_stable_order(groups[by_value])]


def run_starts(*columns: Array) -> Array:
    """Mark the first row, and each row that differs from the one before in any column."""
    starts = np.zeros(len(columns[0]), dtype=bool)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def _stable_order(codes: Array) -> Array:
    bits = len(codes).bit_length()
    return np.sort(codes.astype(np.int64) << bits | np.arange(len(codes))) & ((1 << bits) - 1)
