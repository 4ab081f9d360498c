"""One way to count, code and group rows."""

from __future__ import annotations

import numpy as np

from ._rows import Array, Rows


def distinct_rows(values: Array) -> tuple[Array, Array]:
    """The index of one copy of each distinct row, in sorted order, and each row's copy."""
    order = np.lexsort(values.T[::-1]) if values.shape[1] else np.arange(len(values))
    ordered = values[order]
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)][: len(values)]
    inverse = np.empty(len(values), dtype=np.intp)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], inverse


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


def level_codes(rows: Rows) -> Array:
    """(N, levels) codes of the rows' units, with the trend as a level of one unit."""
    return np.column_stack([np.zeros(len(rows), dtype=np.intp), rows.replica])


def sample_keys(rows: Rows) -> Array:
    """(N, k) columns that are equal for the rows of one sample, whatever their output."""
    return np.column_stack([rows.replica, rows.x, rows.group, rows.covariate])


def distinct_curves(rows: Rows) -> tuple[Array, Array]:
    """Each curve's (output, replica) in sorted order, and each row's curve."""
    keys = np.column_stack([rows.output, level_codes(rows)[:, -1]])
    first, curve = distinct_rows(keys)
    return keys[first], curve


def curve_columns(rows: Rows) -> tuple[Array, Array]:
    """Each curve's (output, replica) in sorted order, and each row's curve among its output's."""
    keys, curve = distinct_curves(rows)
    return keys, rank_within(keys[:, 0])[curve]


def max_curves(rows: Rows) -> int:
    """The most curves that one output has."""
    return int(curve_columns(rows)[1].max()) + 1


def same_code(codes: Array) -> Array:
    """(N, N) whether two rows have the same code."""
    return codes[:, None] == codes


def n_distinct_inputs(rows: Rows) -> int:
    return n_distinct(rows.x)


def n_distinct_points(rows: Rows) -> int:
    """The number of distinct (replica, x) pairs."""
    return n_distinct(np.column_stack([rows.replica, rows.x]))
