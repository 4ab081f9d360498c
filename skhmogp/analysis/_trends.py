"""The fitted trends, on the link's scale.

With groups, an output's trend is the average of theirs. The curve that the model calls the trend
would not do: what all groups have in common may lie in it or in each group's own curve.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.types import Array
from .._prediction.fitted import Fitted
from .._table import Codebook
from .._table.rows import Rows, stack_rows
from ._inputs import Grid
from ._model import trend_rows

# The curves of more groups than this average out by themselves.
_MOST_GROUPS = 6
_ROWS, _ENTRIES = 200_000, 4_000_000

# A group column and its group, which leaves the others out; or −1, and a group of each column.
Part = tuple[int, Any]


def group_trends(fitted: Fitted, outputs: Array, grid: Grid, parts: list[Part]) -> Array:
    """(outputs, parts, points)."""
    one, means = _rows_of(fitted.codebook, grid, parts), [np.zeros((0, len(parts), len(grid.x)))]
    for batch in _batches(outputs, _ROWS // len(one)):
        mean = fitted.link_trend(_for_each(batch, one), with_variance=False)[0]
        means.append(mean.reshape(len(batch), len(parts), len(grid.x), -1).mean(axis=3))
    return np.concatenate(means)


def cell_trends(fitted: Fitted, outputs: Array, grid: Grid, cells: list[dict[int, Array]]) -> Array:
    """(outputs, cells, points)."""
    parts, mixing = _mixing(fitted.codebook, cells)
    return mixing @ group_trends(fitted, outputs, grid, parts)


def trends_with_covariances(
    fitted: Fitted, outputs: Array, grid: Grid, cells: list[dict[int, Array]]
) -> tuple[Array, Array]:
    """The cells' trends side by side, and their covariances."""
    codebook, (n_points, n_averaged) = fitted.codebook, grid.x.shape[:2]
    parts, shares = _mixing(codebook, cells)
    one = _rows_of(codebook, grid, parts)
    averaging = np.kron(np.eye(n_points), np.full(n_averaged, 1 / n_averaged))
    mixing = np.kron(shares, averaging)
    means, covariances = [], []
    for batch in _batches(outputs, _ENTRIES // len(one) ** 2):
        mean, covariance = fitted._trend_blocks(_for_each(batch, one), len(one))
        means.append(mean @ mixing.T)
        covariances.append(mixing @ covariance @ mixing.T)
    return np.concatenate(means), np.concatenate(covariances)


def trend_parts(codebook: Codebook, within: Mapping[int, Array]) -> dict[tuple[int, int], float]:
    """The (column, group) trends that make an average, with their weights. Effects add up.

    `within` holds the groups to average over, for the columns that don't take all of theirs.
    """
    every = {at: np.arange(len(level)) for at, level in enumerate(codebook.groups)}
    chosen = {at: codes for at, codes in every.items() if len(codes) <= _MOST_GROUPS} | dict(within)
    parts = {(at, int(code)): 1 / len(codes) for at, codes in chosen.items() for code in codes}
    return parts if len(chosen) == 1 else {(0, -1): 1.0 - len(chosen)} | parts


def _mixing(codebook: Codebook, cells: list[dict[int, Array]]) -> tuple[list[Part], Array]:
    """The parts that the cells' trends need, and the (cells, parts) weights on them."""
    if len(codebook.groups) > 1 and all(len(cell) == len(codebook.groups) for cell in cells):
        # The groups' interaction sums to zero in an average, but not in one cell.
        return [(-1, np.concatenate(list(cell.values()))) for cell in cells], np.eye(len(cells))
    shares = [trend_parts(codebook, cell) for cell in cells]
    parts = sorted({at for each in shares for at in each})
    return parts, np.array([[each.get(at, 0.0) for at in parts] for each in shares])


def _rows_of(codebook: Codebook, grid: Grid, parts: list[Part]) -> Rows:
    x = grid.x.reshape(len(grid.x) * grid.x.shape[1], -1)
    return stack_rows([trend_rows(codebook, np.zeros(len(x), np.intp), x, *at) for at in parts])


def _for_each(outputs: Array, rows: Rows) -> Rows:
    repeated = rows.take(np.tile(np.arange(len(rows)), len(outputs)))
    return replace(repeated, output=outputs.repeat(len(rows)))


def _batches(outputs: Array, size: int) -> Iterator[Array]:
    size = max(size, 1)
    return (outputs[start : start + size] for start in range(0, len(outputs), size))
