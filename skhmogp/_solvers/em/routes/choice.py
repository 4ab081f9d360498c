"""The choice between the two routes."""

from __future__ import annotations

import numpy as np

from ...._numerics.indexing import n_distinct
from ...._table.rows import Data, Rows, sample_keys
from ...workers import Workers
from ..model.basis import BLOCK, SAMPLE
from ..model.heights import Responses
from ..model.model import Model
from ..posterior.chunks import make_chunks
from .full_rank.route import FullRank
from .full_rank.space import Batches, Space
from .low_rank import LowRank

# Beyond these the dense matrices cost more than the general route's, in time or in dimensions.
_WIDEST, _LONGEST = 384, 256
# The outputs for each sample from which C is known well enough.
_FEWEST_OUTPUTS = 1.0
# The full-rank route takes it that noise looks like white sample effects. Repeats in a sample
# tell the two apart. The limit on their mean number, and about how many outputs are counted.
_MOST_REPEATS, _INSPECTED = 1.5, 100


def suits_full_rank(model: Model, data: Data, any_count: bool = False) -> bool:
    """Whether there are many outputs on few samples, and the model lets them share it all."""
    layers, lengths = model.basis.layers, np.bincount(data.rows.output)
    if SAMPLE in layers or np.ptp(data.likelihood) or lengths.max() > _LONGEST:
        return False
    if any(
        not t.shared or t.shape.is_given or isinstance(t.grouping, Responses) for t in model.terms
    ):
        return False
    # C can hold sample effects wherever the inducing inputs are the samples.
    has_white = any(term.shape.is_white for term in model.terms)
    grids = layers[BLOCK].grids or [grid for layer in layers.values() for grid in layer.grids]
    if not any(term.own for term in model.terms) or (not has_white and grids[-1].exact):
        return False
    width, rows = Space(model.basis).width, data.rows
    if width > _WIDEST or (not any_count and _repeats(rows) >= _MOST_REPEATS):
        return False
    if any_count or len(lengths) >= _FEWEST_OUTPUTS * width:
        return True
    return len(lengths) >= _FEWEST_OUTPUTS * n_distinct(sample_keys(rows))


def _repeats(rows: Rows) -> float:
    """The mean number of rows that an output has in one of its samples."""
    some = rows.take(np.flatnonzero(rows.output % (rows.output.max() // _INSPECTED + 1) == 0))
    return len(some) / n_distinct(np.column_stack([some.output, sample_keys(some)]))


def full_rank(model: Model, data: Data, pool: Workers) -> FullRank:
    space = Space(model.basis)
    return FullRank(space, Batches(data.rows, space), pool)


def low_rank(
    model: Model, data: Data, pool: Workers, tol: float, most_outputs: int | None = None
) -> LowRank:
    is_own = BLOCK not in model.shared
    chunks = make_chunks(data.rows, model.basis, model.n_dimensions, most_outputs, is_own)
    return LowRank(list(chunks), pool, tol * len(data.y) / 2)
