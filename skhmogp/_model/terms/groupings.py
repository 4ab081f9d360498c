"""Which rows share a draw of a term's curve, and what multiplies that curve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..._numerics.indexing import distinct_rows, n_distinct
from ..._numerics.types import Array
from ..._table.rows import Rows

# Phases are rounded to so many steps. A column of groups has fewer labels than the radix.
_PHASES, _RADIX = 2.0**30, 2**16
# Each cell has inducing inputs of its own, at a cubic cost.
_MOST_CELLS = 48


@dataclass(frozen=True)
class Grouping:
    """All rows share one curve: the trend. Subclasses split the rows, or weigh them.

    With `periods`, one for each input or zero, rows at the same phase share a value.
    """

    column: int = 0
    periods: tuple[float, ...] = ()

    @property
    def plain(self) -> Grouping:
        return replace(self, periods=())

    def folded(self, x: Array) -> Array:
        """The inputs within their first cycle, rounded so that equal phases are equal."""
        if not self.periods:
            return x
        periods = np.array(self.periods)
        phases = np.rint(x / np.where(periods > 0, periods, 1) % 1 * _PHASES) % _PHASES / _PHASES
        return np.where(periods > 0, phases * periods, x)

    def units(self, rows: Rows) -> Array:
        """Rows with the same code share a curve."""
        return np.zeros(len(rows), dtype=np.intp)

    def numbered(self, rows: Rows) -> Array:
        """The `units`, numbered from zero without gaps."""
        return distinct_rows(self.units(rows)[:, None])[1]

    def correlation(self, left: Array, right: Array) -> Array:
        """That of the curves with these codes."""
        return left == right

    def multiplier(self, rows: Rows) -> Array:
        """Zero for rows with a negative code, which asks to leave the curve out."""
        return (self.units(rows) >= 0).astype(float)

    @property
    def level(self) -> int:
        """0 for what all replicas have in common, then 1 for the outermost replicas."""
        return 0

    def component(self, shared: bool) -> str:
        """The key in `variance_components`."""
        return "shared_trend" if shared else "own_trend"


@dataclass(frozen=True)
class Replicas(Grouping):
    def units(self, rows: Rows) -> Array:
        return rows.replica[:, self.column]

    def multiplier(self, rows: Rows) -> Array:
        return super().multiplier(rows) * rows.spread

    @property
    def level(self) -> int:
        return self.column + 1

    def component(self, shared: bool) -> str:
        return "shared_replica" if shared else "own_replica"


@dataclass(frozen=True)
class ReplicasInGroups(Replicas):
    """A replica's deviation of its own in each label of the column `group`, as in a crossover."""

    group: int = 0

    def units(self, rows: Rows) -> Array:
        return _joined([rows.replica[:, self.column], rows.group[:, self.group]])


@dataclass(frozen=True)
class Groups(Grouping):
    def units(self, rows: Rows) -> Array:
        return rows.group[:, self.column]

    def component(self, shared: bool) -> str:
        return "group"


@dataclass(frozen=True)
class Cells(Grouping):
    """The interaction of these `columns` of groups, which have so many labels (`counts`).

    Its curves sum to zero over each column's labels. So the groups' own curves remain their mean
    effects, and a row that leaves a column out gets the mean over it.
    """

    columns: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()

    def units(self, rows: Rows) -> Array:
        return _joined([rows.group[:, column] for column in self.columns])

    def correlation(self, left: Array, right: Array) -> Array:
        result = np.ones(np.broadcast_shapes(left.shape, right.shape))
        for count in self.counts[::-1]:
            (left, first), (right, second) = np.divmod(left, _RADIX), np.divmod(right, _RADIX)
            are_known = (first < count) & (second < count)
            result *= np.where(first == second, 1.0, are_known / (1 - count))
        return result

    def component(self, shared: bool) -> str:
        return "group"


@dataclass(frozen=True)
class Covariate(Grouping):
    def multiplier(self, rows: Rows) -> Array:
        return rows.covariate[:, self.column]

    def component(self, shared: bool) -> str:
        return "covariate"


@dataclass(frozen=True)
class Batches(Grouping):
    """A batch has one value at all inputs, so it needs one inducing input."""

    def folded(self, x: Array) -> Array:
        return np.zeros(x.shape)

    def units(self, rows: Rows) -> Array:
        return rows.batch[:, self.column] if rows.batch.shape[1] else np.full(len(rows), -1)

    def component(self, shared: bool) -> str:
        return "batch"


def _joined(columns: list[Array]) -> Array:
    """One code for each combination of codes, or −1 where any is."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes = codes * _RADIX + column
    return np.where(np.min(columns, axis=0) < 0, -1, codes)


def effects_of(rows: Rows) -> list[Grouping]:
    """A grouping for each column of groups, for their interactions, and for each covariate."""
    groups = map(Groups, range(rows.group.shape[1]))
    return [*groups, *_interactions(rows), *map(Covariate, range(rows.covariate.shape[1]))]


def _interactions(rows: Rows) -> list[Cells]:
    """Those of two or three columns, where the cells outnumber the effects of fewer columns.

    Those of one size are left out together if the cells would be too many.
    """
    cells = rows.group[distinct_rows(rows.group)[0]]
    counts, n_cells = (cells.max(axis=0, initial=0) + 1).tolist(), 0
    found: list[Cells] = []
    for size in (2, 3):
        before = list(found)
        for columns in combinations(range(len(counts)), size):
            seen = cells[distinct_rows(cells[:, columns])[0]]
            codes = (distinct_rows(seen[:, part])[1] for part in combinations(columns, size - 1))
            simpler = np.hstack([each[:, None] == np.arange(each.max() + 1) for each in codes])
            if len(seen) > np.linalg.matrix_rank(simpler.astype(float)):
                found.append(Cells(columns=columns, counts=tuple(counts[c] for c in columns)))
                if (n_cells := n_cells + len(seen)) > _MOST_CELLS:
                    return before
    return found


def crossings_of(rows: Rows) -> list[ReplicasInGroups]:
    """A grouping for each column of groups that changes within the innermost replicas.

    An output needs several rows in such a curve, or the noise would be all that it could take.
    """
    found, level = [], rows.replica.shape[1] - 1
    for column in range(rows.group.shape[1] * (level >= 0)):
        crossed = ReplicasInGroups(level, group=column)
        keys = np.column_stack([crossed.units(rows), rows.output])
        changes = n_distinct(keys[:, :1]) > rows.replica[:, level].max() + 1
        found += [crossed] * bool(changes and len(rows) >= 2 * n_distinct(keys))
    return found
