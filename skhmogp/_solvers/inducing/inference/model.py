"""What stays fixed during a fit: the kernels, the inducing points and the layout."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._indexing import level_codes, rank_within
from ...._kernels.inputs import Kernel
from ...._kernels.latent import LatentKernel
from ...._rows import Array, Parameters, Rows, ScalingError

# Parameters with one row for each output. The rest are global.
LOCAL_PARAMETERS = frozenset(
    {
        "latent_mean",
        "latent_covariance",
        "latent_log_variance",
        "log_noise",
        "log_curve_noise",
        "log_own",
        "latent_gain_mean",
        "latent_gain_log_variance",
    }
)


def select_outputs(params: Parameters, outputs: Array | slice) -> Parameters:
    """The global parameters, and the local ones of these outputs."""
    return {
        name: value[outputs] if name in LOCAL_PARAMETERS else value
        for name, value in params.items()
    }


@dataclass(frozen=True)
class Layout:
    """How the levels divide into head and blocks. Level 0 is the trend.

    `slots` numbers each level's units for the bases: by their code above the split, and
    within their block from the split down, so that all blocks can share one basis.
    """

    split: int
    slots: tuple[Array, ...]

    @property
    def n_levels(self) -> int:
        return len(self.slots)

    @property
    def n_blocks(self) -> int:
        return len(self.slots[self.split])

    @cached_property
    def n_slots(self) -> tuple[int, ...]:
        return tuple(int(slots.max()) + 1 for slots in self.slots)

    def block_of(self, rows: Rows) -> Array:
        """Each row's block, and `n_blocks` for one never seen."""
        codes = level_codes(rows)[:, self.split]
        return np.where((codes < 0) | (codes > self.n_blocks), self.n_blocks, codes)

    def slots_of(self, rows: Rows) -> Array:
        """(N, levels) slots, with −1 for a unit never seen."""
        columns = [
            np.append(slots, -1)[np.minimum(codes, len(slots))]
            for slots, codes in zip(self.slots, level_codes(rows).T, strict=True)
        ]
        return np.column_stack(columns)


def make_layout(rows: Rows, split: int) -> Layout:
    codes = level_codes(rows)
    slots = []
    for level, column in enumerate(codes.T):
        units = np.zeros(column.max() + 1, dtype=np.intp)
        if level >= split:
            units[column] = codes[:, split]
        slots.append(rank_within(units))
    return Layout(split, tuple(slots))


@dataclass(frozen=True)
class Basis:
    """Inducing variables of the shared term, for the sum of some levels' kernels."""

    levels: tuple[int, ...]
    slots: Array  # (M, levels of the model) the unit of each inducing variable
    x: Array  # (distinct, inputs)
    x_index: Array  # (M,) its row of x
    learned: bool = False  # whether x only starts the parameter `inducing_inputs`

    def __len__(self) -> int:
        return len(self.x_index)


@dataclass(frozen=True)
class Model:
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
    scaling_error : ScalingError
        What training must allow for; see `training.limits`.
    """

    shared: tuple[Kernel, ...]
    own: tuple[Kernel, ...]
    latent: LatentKernel
    layout: Layout
    head: Basis
    block: Basis
    grid: Array
    noise: str
    inference: str
    scaling_error: ScalingError = ScalingError()

    @property
    def has_free_axes(self) -> bool:
        """Whether q(U) follows any linear map of the latent positions by itself."""
        return self.latent.kind == "linear" and self.inference == "collapsed"

    @property
    def n_weights(self) -> int:
        """The number of shared weights for each latent feature."""
        return len(self.head) + self.layout.n_blocks * len(self.block)

    @property
    def own_head_size(self) -> int:
        """The number of one output's own weights above the split."""
        return len(self.grid) * sum(self.layout.n_slots[: self.layout.split]) if self.own else 0

    @property
    def own_block_size(self) -> int:
        """The number of one cell's own weights."""
        return len(self.grid) * sum(self.layout.n_slots[self.layout.split :]) if self.own else 0
