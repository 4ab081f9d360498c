"""Which rows share a draw of a term's curve, and what multiplies that curve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._numerics.types import Array
from ..._table.rows import Rows


@dataclass(frozen=True)
class Grouping:
    """All rows share one curve: the trend. Subclasses split the rows, or weigh them."""

    column: int = 0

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
