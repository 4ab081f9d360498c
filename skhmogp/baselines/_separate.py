"""A model for each output, none of which learns from another."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.types import Array
from .._table.rows import Data, Rows
from ._base import Predictor


@dataclass(frozen=True)
class SeparateModels:
    """An output never seen has no model, and gets a scaled output's prior, N(0, 1)."""

    models: tuple[Predictor, ...]

    def moments(self, rows: Rows) -> tuple[Array, Array]:
        mean, std = np.zeros(len(rows)), np.ones(len(rows))
        for output in np.unique(rows.output[rows.output < len(self.models)]):
            mine = rows.output == output
            mean[mine], std[mine] = self.models[output].moments(_alone(rows.take(mine)))
        return mean, std


def split_by_output(data: Data) -> list[Data]:
    """Each output's rows, as data of one output. `data` is sorted by output."""
    counts = np.bincount(data.rows.output)
    ends = np.cumsum(counts)
    parts = (data.take(slice(*edges)) for edges in zip(ends - counts, ends, strict=True))
    return [replace(part, rows=_alone(part.rows)) for part in parts]


def _alone(rows: Rows) -> Rows:
    return replace(rows, output=np.zeros_like(rows.output))
