"""How high each output's trend stands at a row, as an earlier run found it.

The noise and the replicas' deviations may follow it. It is held fixed, so that they follow no
row's own value, and so that a run has one objective.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...._model.terms.axis import Axis
from ...._model.terms.groupings import Replicas
from ...._numerics.indexing import distinct_rows
from ...._numerics.types import Array
from ...._table.rows import Rows
from .basis import Layer

N_QUANTILES = 7


@dataclass(frozen=True)
class Heights:
    """Attributes
    ----------
    layer, axis, weights : (outputs, size)
        The trends, as their values at the head's inducing inputs.
    quantiles : (outputs, N_QUANTILES)
        Those of each trend over its rows, at even steps from the least to the greatest.
    clarity : (outputs,)
        From zero for a trend that is flat beside its noise, to one.
    """

    layer: Layer
    axis: Axis
    weights: Array
    quantiles: Array
    clarity: Array

    def trends(self, rows: Rows) -> Array:
        """For rows of known outputs."""
        outer = [grid.grouping.column for grid in self.layer.grids if grid.grouping.level]
        keys = np.column_stack(
            [rows.x, rows.group, rows.covariate, rows.batch, rows.replica[:, outer]]
        )
        first, point = distinct_rows(keys)
        grids = tuple(replace(grid, exact=False) for grid in self.layer.grids)
        layer, unit = replace(self.layer, grids=grids), np.zeros(1, dtype=np.intp)
        rows, result = replace(rows, spread=np.ones(len(rows))), np.zeros(len(rows))
        # In parts, so that no array grows with the rows times the inducing inputs.
        for part in np.array_split(np.argsort(point), len(rows) // 4096 + 1):
            points, at = np.unique(point[part], return_inverse=True)
            features = layer.features(rows, first[points][None], unit, self.axis)[0]
            result[part] = np.einsum("nm,nm->n", features[at], self.weights[rows.output[part]])
        return result

    def of(self, rows: Rows) -> Array:
        """(N, 2): the first two Legendre polynomials in the trend's rank, at unit variance.

        They are zero for an output never seen.
        """
        result, (known,) = np.zeros((len(rows), 2)), np.nonzero(rows.output < len(self.weights))
        if len(known):
            output, trends = rows.output[known], self.trends(rows.take(known))
            low, high = self.quantiles[output, :-1], self.quantiles[output, 1:]
            passed = (trends[:, None] - low + 1e-9) / (high - low + 2e-9)
            rank = 2 * passed.clip(0, 1).mean(axis=1) - 1
            shapes = np.column_stack([np.sqrt(3) * rank, np.sqrt(5) * (1.5 * rank**2 - 0.5)])
            result[known] = shapes * self.clarity[output, None]
        return result


@dataclass(frozen=True)
class Responses(Replicas):
    """A replica responds more or less than others: its level multiplies the trend's change.

    That is the change of its output and group since the first of the two `ends`. Past either it
    stays as it is. An output never seen has none.
    """

    heights: Heights = field(kw_only=True, compare=False)
    ends: Array = field(kw_only=True, compare=False)

    def folded(self, x: Array) -> Array:
        return np.zeros(x.shape)

    def multiplier(self, rows: Rows) -> Array:
        result = np.zeros(len(rows))
        is_known = (rows.output < len(self.heights.weights)) & (self.units(rows) >= 0)
        if is_known.any():
            rows = rows.take(is_known)
            places = rows.x.clip(*self.ends), 0 * rows.x + self.ends[0]
            now, first = (self.heights.trends(replace(rows, x=x)) for x in places)
            result[is_known] = now - first
        return result
