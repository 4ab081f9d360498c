"""Notice inputs far from all others. They stretch the range, and leave the rest no resolution."""

from __future__ import annotations

import numpy as np

from .._numerics.types import Array
from .notices import listed, warn
from .table import Table

# Remote inputs make the range this many times as long as that of the rest. Many rows on one side
# are a planned follow-up, which a warp can take in unless it is further still.
_FAR, _FAR_IF_PLANNED, _MANY_ROWS = 15.0, 200.0, 0.05
_FEWEST_INPUTS = 4


def warn_of_remote_inputs(table: Table, known_x: Array | None = None) -> None:
    """`known_x` holds the inputs of a model that the table is added to."""
    for index, coding in enumerate(table.codebook.inputs):
        x = table.rows.x[:, index]
        low, high = _bulk(x if known_x is None else np.r_[known_x[:, index], x])
        remote = (x < low) | (x > high)
        if remote.any():
            values = np.unique(x[remote])
            values = values[np.argsort(-np.abs(values - (low + high) / 2), kind="stable")][:4]
            first, last, *shown = map(coding.show, np.r_[low, high, values])
            warn(
                f"The input {coding.name!r} lies between {first} and {last}, but for "
                f"{np.count_nonzero(remote)} row(s) far outside: {listed(shown)}. The first is row "
                f"{table.position[table.first(remote)]}, counting from 0. They stretch the range, "
                "so the curves may lose their detail. Correct them or leave them out; if they are "
                "real, fit on a logarithm or on the ranks of that input."
            )


def _bulk(x: Array) -> tuple[float, float]:
    """The range without the remote values. It is grown from the middle, a value at a time."""
    distinct = np.unique(x)
    outward = distinct[np.argsort(np.abs(distinct - np.median(distinct)), kind="stable")]
    lows, highs = np.minimum.accumulate(outward), np.maximum.accumulate(outward)
    spans, first = highs - lows, max(len(distinct) // 2, _FEWEST_INPUTS - 1)
    for last in first + np.flatnonzero(spans[first + 1 :] > _FAR * spans[first:-1]):
        low, high, growth = lows[last], highs[last], spans[last + 1] / spans[last]
        sides = np.array([np.mean(x < low), np.mean(x > high)])
        is_planned = sides.min() == 0 and sides.max() > _MANY_ROWS and growth < _FAR_IF_PLANNED
        origin = low if outward[last + 1] > high else high
        if not is_planned and growth > _largest_ratio(np.abs(outward[: last + 1] - origin)) ** 2:
            return low, high
    return distinct[0], distinct[-1]


def _largest_ratio(distances: Array) -> float:
    """Between neighbours, in the further half. Doses in powers of 100 have a large one too."""
    further = np.sort(distances)[len(distances) // 2 - 1 :]
    return float(np.max(further[1:] / further[:-1]))
