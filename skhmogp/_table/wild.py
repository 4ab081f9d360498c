"""Notice values far outside the rest of their output, such as a code for "missing"."""

from __future__ import annotations

import numpy as np

from .._numerics.sorting import order_within, run_starts
from .._numerics.types import Array
from .notices import warn
from .table import Table

# A wild value lies beyond an empty stretch this many times as long as the rest's spread.
_FAR = 6.0
# How seldom a table of few values for each output may show such a stretch by chance.
_FALSE_ALARMS = 1e-3
# More values than this share, unless they are all one code, are a peak or a second mode.
_FEW = 0.05


def warn_of_wild_values(table: Table, gaussian: Array) -> None:
    """Warn once, of the wildest value among the outputs that the mask `gaussian` chooses."""
    index = np.flatnonzero(gaussian[table.rows.output])
    if len(index) == 0:
        return
    index = index[order_within(table.rows.output[index], table.y[index])]
    output, y = table.rows.output[index], table.y[index] / 2  # so that no difference overflows
    wildness = np.maximum(_wildness(output, y), _wildness(output[::-1], -y[::-1])[::-1])
    if table.known_variance is not None:
        # A value that is declared to be vague may lie anywhere within its own error.
        middle = (np.searchsorted(output, output) + np.searchsorted(output, output, "right")) // 2
        wildness *= np.abs(y - y[middle]) > _FAR / 2 * np.sqrt(table.known_variance[index])
    if not wildness.any():
        return
    wildest = np.zeros(len(table.y), dtype=bool)
    wildest[index] = wildness == wildness.max()
    others = np.count_nonzero(wildness) - 1
    more = f" So are {others} more." if others > 1 else " So is 1 more." if others else ""
    warn(
        f"y is far outside the rest of its values: {table.describe(table.first(wildest))}.{more} "
        'Set missing values to NaN, or use likelihood="student_t" if such values are real.'
    )


def _wildness(output: Array, y: Array) -> Array:
    """How many spreads each wildly high value lies above the rest; 0 for the others.

    Rows are sorted by y within each output. The spread runs from the lower quartile up to the
    empty stretch, so a long tail widens it and wildly low values do not.
    """
    starts = np.flatnonzero(run_starts(output))
    counts = np.diff(starts, append=len(y))
    quartiles = starts + (counts - 1) // 4
    gap = np.diff(y, append=y[-1])
    spread = y - np.repeat(y[quartiles], counts)
    edges = np.flatnonzero((gap / _FAR > spread) & (spread > 0))
    owner = np.searchsorted(starts, edges, side="right") - 1
    last = (starts + counts - 1)[owner]
    beyond = last - edges
    rank = np.cumsum(run_starts(y))
    # The chance of a stretch of k spreads falls as k to the power of minus the gaps in a spread.
    needed = (len(starts) / _FALSE_ALARMS) ** (1 / (rank[edges] - rank[quartiles[owner]]))
    one_code = (y[np.minimum(edges + 1, last)] == y[last]) & (2 * beyond <= counts[owner])
    few = beyond <= np.maximum(_FEW * counts[owner], np.minimum(2, counts[owner] // 4))
    wild = (beyond > 0) & (one_code | few) & (gap[edges] / needed > spread[edges])
    wildness = np.zeros(len(y))
    with np.errstate(over="ignore"):
        for edge, end in zip(edges[wild][::-1], last[wild][::-1], strict=True):
            wildness[edge + 1 : end + 1] = (y[edge + 1 : end + 1] - y[edge]) / spread[edge]
    return wildness
