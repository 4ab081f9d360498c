"""What stays fixed during a fit: the kernels, the inducing points and the layout."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._model.kernels.inputs import Kernel
from ...._numerics.indexing import rank_within
from ...._numerics.types import Array
from ...._table.rows import Rows, ScalingError, level_codes
from ..latent import LatentKernel


@dataclass(frozen=True)
class Layout:
    """How the levels divide into head and blocks. Constant 0 is the trend.

    `unit_index` numbers each level's units for the bases: by their code above the split, and
    within their block from the split down, so that all blocks can share one basis.
    """

    split: int
    unit_index: tuple[Array, ...]

    @property
    def n_levels(self) -> int:
        return len(self.unit_index)

    @property
    def n_blocks(self) -> int:
        return len(self.unit_index[self.split])

    @cached_property
    def n_units(self) -> tuple[int, ...]:
        return tuple(int(unit_index.max()) + 1 for unit_index in self.unit_index)

    def block_of(self, rows: Rows) -> Array:
        """Each row's block, and `n_blocks` for one never seen."""
        codes = level_codes(rows)[:, self.split]
        return np.where((codes < 0) | (codes > self.n_blocks), self.n_blocks, codes)

    def cell_lengths(self, rows: Rows) -> tuple[Array, Array]:
        """The output of each cell that holds rows, and their number."""
        cells, lengths = np.unique(
            rows.output * self.n_blocks + self.block_of(rows), return_counts=True
        )
        return cells // self.n_blocks, lengths

    def units_of(self, rows: Rows) -> Array:
        """(N, levels) each row's `unit_index`, with −1 for a unit never seen."""
        columns = [
            np.append(unit_index, -1)[np.minimum(codes, len(unit_index))]
            for unit_index, codes in zip(self.unit_index, level_codes(rows).T, strict=True)
        ]
        return np.column_stack(columns)


def make_layout(rows: Rows, split: int) -> Layout:
    codes = level_codes(rows)
    unit_index = []
    for level, column in enumerate(codes.T):
        units = np.zeros(column.max() + 1, dtype=np.intp)
        if level >= split:
            units[column] = codes[:, split]
        unit_index.append(rank_within(units))
    return Layout(split, tuple(unit_index))


@dataclass(frozen=True)
class InducingSet:
    """Inducing variables of the shared term, for the sum of some levels' kernels."""

    levels: tuple[int, ...]
    unit_index: Array  # (M, levels of the model) the unit of each inducing variable
    x: Array  # (distinct, inputs)
    x_index: Array  # (M,) its row of x
    learned: bool = False  # whether x only starts the parameter `inducing_inputs`

    def __len__(self) -> int:
        return len(self.x_index)


@dataclass(frozen=True)
class Structure:
    """The structure of a fit; the values that it learns are `Parameters`.

    Attributes
    ----------
    shared, own : kernels, one for each level from the trend down
        `own` is empty without output effects. `shared` stops before a level whose units
        each belong to one output, if `own` is there to carry it.
    grid : (M, inputs)
        The inducing inputs of the own terms.
    noise : {"output", "curve", "shared"}
    inference : {"collapsed", "kronecker"}
    max_curves : int
        The most curves that one output has.
    scaling_error : ScalingError
        What training must allow for, through floors under some variances.
    """

    shared: tuple[Kernel, ...]
    own: tuple[Kernel, ...]
    latent: LatentKernel
    layout: Layout
    head: InducingSet
    block: InducingSet
    grid: Array
    noise: str
    inference: str
    max_curves: int
    scaling_error: ScalingError = ScalingError()

    @property
    def n_weights(self) -> int:
        """The number of shared weights for each latent feature."""
        return len(self.head) + self.layout.n_blocks * len(self.block)

    @property
    def own_head_size(self) -> int:
        """The number of one output's own weights above the split."""
        return len(self.grid) * sum(self.layout.n_units[: self.layout.split]) if self.own else 0

    @property
    def own_block_size(self) -> int:
        """The number of one cell's own weights."""
        return len(self.grid) * sum(self.layout.n_units[self.layout.split :]) if self.own else 0
