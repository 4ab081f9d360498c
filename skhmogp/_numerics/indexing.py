"""One way to count, code and group rows."""

from __future__ import annotations

import numpy as np

from .sorting import ranks_by
from .types import Array

# From here on, numbering column by column beats a sort by all columns.
_MANY_ROWS = 5000


def distinct_rows(values: Array) -> tuple[Array, Array]:
    """The index of one copy of each distinct row, in sorted order, and each row's copy."""
    if len(values) > _MANY_ROWS and values.shape[1]:
        inverse = ranks_by(list(np.ascontiguousarray(values.T)))
        first = np.full(inverse.max() + 1, len(values))
        np.minimum.at(first, inverse, np.arange(len(values)))
        return first, inverse
    order = np.lexsort(values.T[::-1]) if values.shape[1] else np.arange(len(values))
    ordered = values[order]
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)][: len(values)]
    inverse = np.empty(len(values), dtype=np.intp)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], inverse


def positions_in(known: Array, asked: Array) -> Array:
    """Each asked row's position among the known rows, or −1."""
    codes = distinct_rows(np.vstack([known, asked]))[1]
    positions = np.full(len(codes), -1)
    positions[codes[: len(known)]] = np.arange(len(known))
    return positions[codes[len(known) :]]


def varies(codes: Array, values: Array, count: int) -> Array:
    """(count,): whether each code has two different values."""
    some = np.zeros(count)
    some[codes] = values
    return np.bincount(codes, values != some[codes], count) > 0


def n_distinct(values: Array) -> int:
    return len(distinct_rows(values)[0])


def members(codes: Array) -> list[Array]:
    """The positions that hold each code, for the codes present, in sorted order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def rank_within(groups: Array) -> Array:
    """Number the members of each group from 0, in their order."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), dtype=np.intp)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def same_code(codes: Array) -> Array:
    """(N, N) whether two rows have the same code."""
    return codes[:, None] == codes
