"""What a test asks of the rows: its unit of evidence, and the columns of its regression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, helmert

from .._numerics.types import Array
from .._table.rows import Rows
from ._basis import Basis
from ._blocks import Layout, distinct

# How many smooth functions describe a difference, a trend under test, and a trend in the way.
_DIFFERENCE_FUNCTIONS, _TREND_FUNCTIONS, _NUISANCE_FUNCTIONS = 6, 12, 30
# Up to this many outer replicas get a curve each where the groups lie within them.
_MOST_BLOCKS = 12
_MOST_RESPONSES = 2
# The variance of a replica's own response to a group, over that of its curve as a whole.
_RESPONSE_SHARES = (1.0, 0.0, 0.1)
# Directions in which an effect shows at least this well, beside the best, count about alike.
SATURATION = 0.3


@dataclass(frozen=True)
class Columns:
    """The regression's columns at some rows.

    `nuisance` is there with or without an effect, and `tested` only with one. `spare` holds an
    effect's finer detail, which counts neither as evidence nor as noise. Each unit has its own
    random coefficients for `random`.
    """

    nuisance: Array
    tested: Array
    spare: Array
    random: Array


class Design:
    """The test of one group column, or with `column=None` that of the trend.

    Attributes
    ----------
    unit : (N,) int
        The replica that each row is evidence from.
    crossed : bool
        Whether some unit is in several of the tested groups.
    repeated : bool
        Whether there are several units, and some with several rows of an output.
    variances : (functions,) float
        How much of an effect is expected along each tested function. Each function has
        `n_contrasts` neighbouring columns.
    echo : slice
        The random columns that are a unit's own version of the tested ones.
    """

    def __init__(self, rows: Rows, column: int | None) -> None:
        self.rows, self.column = rows, column
        self.basis = Basis(rows.x)
        labels = [np.unique(codes, return_inverse=True)[1] for codes in rows.group.T]
        self._tested = None if column is None else labels.pop(column)
        self.unit, outer = _units(rows.replica, self._tested)
        self.n_units = len(np.unique(self.unit))
        self._others = [codes for codes in (*labels, *outer) if codes.max() > 0]
        self.layout = Layout(rows.output, self.unit, int(rows.output.max()) + 1)
        self.repeated = self.n_units > 1 and self.layout.longest > 1
        self.n_contrasts = 1 if self._tested is None else int(self._tested.max())
        self.crossed = self._tested is not None and not lies_above(self._tested, self.unit)
        self._above = np.array(
            [lies_above(codes, self.unit) for codes in self._others for _ in range(codes.max())]
            + [lies_above(values, self.unit) for values in rows.covariate.T],
            dtype=bool,
        )

        others = len(self._above)
        # Where curves of the other columns would use up the replicas, those stand in as replicas.
        self._others_bend = column is not None or self.n_units > others + 1
        curves = 1 + others * self._others_bend + (0 if column is None else self.n_contrasts)
        typical = int(np.median(self.layout.counts[self.layout.counts > 0]))
        wanted = _TREND_FUNCTIONS if column is None else _DIFFERENCE_FUNCTIONS
        wanted += 3 * max(self.basis.n_inputs - 1, 0)
        least = 2 if column is None else 1
        self._width = min(len(self.basis), wanted, max(least, typical // (2 * curves)))
        self._detail = min(len(self.basis), _NUISANCE_FUNCTIONS, max(self._width, typical // 3))
        self.variances = self.basis.variances[int(column is None) : self._width]
        # Groups that cross the units give each unit a response of its own, tested or not.
        crossing = [self._tested] if self._tested is not None and self.crossed else []
        for codes in labels:
            few = sum(int(c.max()) for c in (*crossing, codes)) <= _MOST_RESPONSES
            if few and not lies_above(codes, self.unit):
                crossing.append(codes)
        self._crossing = crossing
        self.echo = slice(int(column is None), self._width)
        if self.crossed:
            self.echo = slice(self._width, self._width * (1 + self.n_contrasts))

    def columns(self, index: Array, weight: Array | None = None) -> Columns:
        """With the rows' `weight`, a tested trend is each output's average over the groups."""
        functions = self.basis(self.rows.x[index], self._detail)
        smooth = functions[:, : self._width]
        others = self._other_columns(index, weight)
        others = _products(smooth, others) if self._others_bend else others
        responses = [_products(smooth, _contrasts(codes, index)) for codes in self._crossing]
        random = np.column_stack([smooth, *responses])
        if self._tested is None:
            nuisance = np.column_stack([smooth[:, :1], others])
            return Columns(nuisance, smooth[:, 1:], functions[:, self._width :], random)
        tested = _products(smooth, _contrasts(self._tested, index))
        return Columns(np.column_stack([functions, others]), tested, smooth[:, :0], random)

    def difference(self, x: Array, first: int, second: int) -> Array:
        """The tested columns of one group minus another's. Past the data they stay as they end."""
        x = x.clip(self.rows.x.min(axis=0), self.rows.x.max(axis=0))
        contrasts = _contrasts(np.arange(self.n_contrasts + 1), np.array([first, second]))
        return _products(self.basis(x, self._width), contrasts[:1] - contrasts[1:])

    def replicated(self, informative: Array) -> Array:
        """Which outputs have more units with informative rows than the effect itself needs."""
        output, count = self.rows.output[informative], len(self.layout.counts)

        def kinds(codes: Array) -> Array:
            width = int(codes.max()) + 1
            return np.bincount(np.unique(output * width + codes[informative]) // width, None, count)

        needed = 1 if self._tested is None or self.crossed else kinds(self._tested)
        return (kinds(self.unit) > needed) | (self.n_units == 1)

    def unit_columns(self, index: Array, weight: Array | None = None) -> tuple[Array, Array]:
        """The nuisance and the tested columns of a regression of the units' `echo` scores."""
        ones = np.ones((len(index), 1))
        above = self._other_columns(index, weight)[:, self._above]
        if self.crossed or not self._others_bend:
            return ones[:, :0], ones
        if self._tested is None:
            return above, ones
        return np.column_stack([ones, above]), _contrasts(self._tested, index)

    def spare_units(self) -> int:
        """How many units are left to measure chance by, or 1 if none is."""
        above = 0 if self._tested is None or self.crossed else self.n_contrasts
        return max(self.n_units - 1 - above - int(self._above.sum()), 1)

    def baseline(self, index: Array) -> Array:
        """The columns of a fit that leaves the whole effect in its residuals."""
        if self._tested is not None:
            return self.columns(index).nuisance
        return np.column_stack([np.ones(len(index)), self._other_columns(index, None)])

    def _other_columns(self, index: Array, weight: Array | None) -> Array:
        groups = [_contrasts(codes, index) for codes in self._others]
        columns = np.column_stack([*groups, self.rows.covariate[index]])
        if weight is not None and self._tested is None:
            output = np.unique(self.rows.output[index], return_inverse=True)[1]
            for column in columns.T:
                column -= (np.bincount(output, weight * column) / np.bincount(output, weight))[
                    output
                ]
        return columns

    def shapes(self) -> Array:
        """Candidates for the covariance of a unit's random coefficients, the broadest first."""
        shapes = self.basis.replica_shapes(self._width)
        if not self._crossing:
            return shapes
        counts = [int(codes.max()) for codes in self._crossing]
        return np.array(
            [
                block_diag(shape, *(share * np.kron(shape, np.eye(count)) for count in counts))
                for share in _RESPONSE_SHARES
                for shape in shapes
            ]
        )


def lies_above(labels: Array, unit: Array) -> bool:
    """Whether each unit has one label."""
    some = np.zeros(unit.max() + 1, dtype=labels.dtype)
    some[unit] = labels
    return bool(np.all(some[unit] == labels))


def _units(replica: Array, tested: Array | None) -> tuple[Array, list[Array]]:
    """The level of replicas that counts as evidence, and any level above it to allow for."""
    levels = [distinct(codes)[1] for codes in replica.T if np.ptp(codes) > 0]
    if not levels:
        return np.zeros(len(replica), dtype=np.intp), []
    if tested is None:
        return levels[0], []
    depth = next((at for at, codes in enumerate(levels) if lies_above(tested, codes)), None)
    depth = len(levels) - 1 if depth is None else depth
    while depth and levels[depth - 1].max() >= _MOST_BLOCKS:
        depth -= 1
    return levels[depth], levels[max(depth - 1, 0) : depth]


def _contrasts(codes: Array, index: Array) -> Array:
    count = int(codes.max()) + 1
    return (helmert(count).T * np.sqrt(count))[codes[index]]


def _products(functions: Array, factors: Array) -> Array:
    return (functions[:, :, None] * factors[:, None, :]).reshape(len(functions), -1)
