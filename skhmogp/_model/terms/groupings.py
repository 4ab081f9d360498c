"""Which rows share a draw of a term's curve, and what multiplies that curve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.types import Array
from ..._table.rows import Rows

_PHASES = 2.0**30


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

    @property
    def level(self) -> int:
        return self.column + 1

    def component(self, shared: bool) -> str:
        return "shared_replica" if shared else "own_replica"


@dataclass(frozen=True)
class Groups(Grouping):
    def units(self, rows: Rows) -> Array:
        return rows.group[:, self.column]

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


def effects_of(rows: Rows) -> list[Grouping]:
    """A grouping for each column of groups, and for each covariate."""
    groups = map(Groups, range(rows.group.shape[1]))
    return [*groups, *map(Covariate, range(rows.covariate.shape[1]))]
