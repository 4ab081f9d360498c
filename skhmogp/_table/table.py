"""Measurements as coded rows."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._numerics.types import Array
from .cells import show
from .codebook import Codebook
from .rows import Rows


@dataclass(frozen=True)
class Table:
    """Measurements, sorted by output, replica, x, group, covariate, batch, exposure and y.

    `y` and `known_variance` are (N,), in the user's units. `position` is each row's number in
    the user's X; by default the rows are counted as they stand.
    """

    codebook: Codebook
    rows: Rows
    y: Array
    known_variance: Array | None
    position: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    def __post_init__(self) -> None:
        if len(self.position) == 0:
            object.__setattr__(self, "position", np.arange(len(self.y)))

    def take(self, index: Array) -> Table:
        variance = None if self.known_variance is None else self.known_variance[index]
        rows = self.rows.take(index)
        return Table(self.codebook, rows, self.y[index], variance, self.position[index])

    def first(self, chosen: Array) -> int:
        """Of the rows that a mask chooses, the one that comes first in X."""
        index = np.flatnonzero(chosen)
        return int(index[np.argmin(self.position[index])])

    def describe(self, row: int) -> str:
        """Words such as "-999.0 for the output 'eve' in row 7, counting from 0"."""
        label = self.codebook.levels[0].labels[self.rows.output[row]]
        whose = "" if self.codebook.roles.output is None else f" for the output {show(label)}"
        value, categories = self.y[row], self.codebook.categories
        if value in range(len(categories)):
            value = categories[int(value)]
        return f"{show(value)}{whose} in row {self.position[row]}, counting from 0"
