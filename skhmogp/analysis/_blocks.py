"""Lay rows out as (outputs, units, rows of a unit), a few outputs at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._numerics.types import Array

_BLOCK_ROWS = 20_000


@dataclass(frozen=True)
class Block:
    """`rows` lists the row numbers of `outputs`, in the order of the true places of `filled`."""

    outputs: Array
    rows: Array
    filled: Array

    def pad(self, values: Array) -> Array:
        """Values of `rows`, in their places, with zeros in the others."""
        shape = self.filled.shape + values.shape[1:]
        if len(values) == self.filled.size:
            return values.reshape(shape)
        padded = np.zeros(shape, dtype=values.dtype)
        padded[self.filled] = values
        return padded


class Layout:
    """The rows of each output, by unit of evidence."""

    def __init__(self, output: Array, unit: Array, n_outputs: int) -> None:
        self._order = np.lexsort((unit, output))
        output, unit = output[self._order], unit[self._order]
        self.counts = np.bincount(output, minlength=n_outputs)
        self._starts = np.cumsum(self.counts) - self.counts
        opens = np.r_[True, (np.diff(output) != 0) | (np.diff(unit) != 0)]
        curve = np.cumsum(opens) - 1
        self._slot = np.arange(len(output)) - np.flatnonzero(opens)[curve]
        self._unit = curve - curve[self._starts[output]]
        self.longest = int(self._slot.max()) + 1
        self.typical_length = float(np.median(np.bincount(curve)))
        self._size = max(1, _BLOCK_ROWS // (self.longest * (int(self._unit.max()) + 1)))

    def blocks(self, outputs: Array) -> Iterator[Block]:
        """Blocks that hold the given outputs in turn. Each of them must have rows."""
        for start in range(0, len(outputs), self._size):
            chosen = outputs[start : start + self._size]
            counts = self.counts[chosen]
            shifts = self._starts[chosen] - (np.cumsum(counts) - counts)
            places = np.arange(counts.sum()) + np.repeat(shifts, counts)
            unit, slot = self._unit[places], self._slot[places]
            filled = np.zeros((len(chosen), unit.max() + 1, slot.max() + 1), dtype=bool)
            filled[np.repeat(np.arange(len(chosen)), counts), unit, slot] = True
            yield Block(chosen, self._order[places], filled)


def distinct(*columns: Array) -> tuple[Array, Array]:
    """The first row of each combination of the columns' values, and each row's combination."""
    first, codes = np.zeros(1, dtype=np.intp), np.zeros(len(columns[0]), dtype=np.intp)
    for table in columns:
        for column in table.T if table.ndim == 2 else [table]:
            values, places = np.unique(column, return_inverse=True)
            _, first, codes = np.unique(
                codes * len(values) + places, return_index=True, return_inverse=True
            )
    return first, codes


def spread_over(values: Array, count: int) -> Array:
    """At most `count` of the values, evenly spaced in their order."""
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)]
