"""Lay observations out as (outputs, units, slots), a few outputs at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._numerics.types import Array

_BLOCK_ENTRIES = 400_000


@dataclass(frozen=True)
class Block:
    """`rows` lists the observations of `outputs`, in the order of the true places of `filled`."""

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

    def unpad(self, values: Array) -> Array:
        return values.ravel() if len(self.rows) == values.size else values.ravel()[self.filled.flat]

    @property
    def owner(self) -> Array:
        """The place in `outputs` of each row's output."""
        return np.repeat(np.arange(len(self.outputs)), self.filled.sum(axis=(1, 2)))


class Layout:
    """The rows of each output, by unit of evidence."""

    def __init__(self, output: Array, unit: Array) -> None:
        self.unit, curve = unit, output * (unit.max() + 1) + unit
        self._order = np.argsort(curve, kind="stable")
        self._counts = np.bincount(output)
        self._starts = np.cumsum(self._counts) - self._counts
        opens = np.r_[True, np.diff(curve[self._order]) != 0]
        curve = np.cumsum(opens) - 1
        self._slot = np.arange(len(output)) - np.flatnonzero(opens)[curve]
        self._unit = curve - curve[self._starts[output[self._order]]]
        self.longest = int(self._slot.max()) + 1
        self.padded_rows = self.longest * (int(self._unit.max()) + 1)

    def blocks(self, outputs: Array, width: int) -> Iterator[Block]:
        """Blocks that hold the given outputs in turn, small enough for `width` columns."""
        size = max(1, _BLOCK_ENTRIES // (self.padded_rows * width))
        return (self.block(outputs[at : at + size]) for at in range(0, len(outputs), size))

    def block(self, outputs: Array) -> Block:
        counts = self._counts[outputs]
        places = runs(self._starts[outputs], counts)
        unit, slot = self._unit[places], self._slot[places]
        filled = np.zeros((len(outputs), unit.max() + 1, slot.max() + 1), dtype=bool)
        filled[np.repeat(np.arange(len(outputs)), counts), unit, slot] = True
        return Block(outputs, self._order[places], filled)


def spread_over(values: Array, count: int) -> Array:
    """At most `count` of the values, evenly spaced in their order."""
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)]


def runs(starts: Array, counts: Array) -> Array:
    """So many consecutive numbers from each start."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
