"""The fitted trends, on the link's scale.

With groups, an output's trend is the average of theirs. The curve that the model calls the trend
would not do: what all groups have in common may lie in it or in each group's own curve.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._numerics.types import Array
from .._prediction.fitted import Fitted
from .._table import Codebook
from .._table.rows import Rows, stack_rows
from ._model import trend_rows

# The curves of more groups than this average out by themselves.
_MOST_GROUPS = 6
_ROWS, _ENTRIES = 200_000, 4_000_000


def group_trends(fitted: Fitted, outputs: Array, x: Array, column: int, code: int) -> Array:
    """(outputs, inputs) for one group. The other columns of groups are left out."""
    codebook, parts = fitted.codebook, [np.zeros(0)]
    for batch in _batches(outputs, _ROWS // len(x)):
        rows = trend_rows(codebook, batch.repeat(len(x)), np.tile(x, (len(batch), 1)), column, code)
        parts.append(fitted.link_trend(rows, with_variance=False)[0])
    return np.concatenate(parts).reshape(len(outputs), len(x))


def average_trends(fitted: Fitted, outputs: Array, x: Array) -> Array:
    """(outputs, inputs)."""
    parts = _parts(fitted.codebook)
    return np.sum([weight * group_trends(fitted, outputs, x, *at) for at, weight in parts], axis=0)


def average_trends_with_covariances(fitted: Fitted, x: Array) -> tuple[Array, Array]:
    """The same for all outputs, by their codes, with (outputs, inputs, inputs) covariances."""
    codebook, parts = fitted.codebook, _parts(fitted.codebook)
    one = stack_rows([trend_rows(codebook, np.zeros(len(x), np.intp), x, *at) for at, _ in parts])
    mixing = np.kron([weight for _, weight in parts], np.eye(len(x)))
    means, covariances = [], []
    for batch in _batches(np.arange(codebook.n_outputs), _ENTRIES // len(one) ** 2):
        mean, covariance = fitted._trend_blocks(_for_each(batch, one), len(one))
        means.append(mean @ mixing.T)
        covariances.append(mixing @ covariance @ mixing.T)
    return np.concatenate(means), np.concatenate(covariances)


def _parts(codebook: Codebook) -> list[tuple[tuple[int, int], float]]:
    """The (column, group) trends that make the average, with their weights. Effects add up."""
    counts = {at: len(level) for at, level in enumerate(codebook.groups)}
    counts = {at: count for at, count in counts.items() if count <= _MOST_GROUPS}
    parts = [((at, code), 1 / count) for at, count in counts.items() for code in range(count)]
    return parts if len(counts) == 1 else [((0, -1), 1.0 - len(counts)), *parts]


def _for_each(outputs: Array, rows: Rows) -> Rows:
    repeated = rows.take(np.tile(np.arange(len(rows)), len(outputs)))
    return replace(repeated, output=outputs.repeat(len(rows)))


def _batches(outputs: Array, size: int) -> Iterator[Array]:
    size = max(size, 1)
    return (outputs[start : start + size] for start in range(0, len(outputs), size))
