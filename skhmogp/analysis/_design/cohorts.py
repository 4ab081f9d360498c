"""Sort outputs into cohorts: those that were measured at much the same inputs.

A cohort shares its regression. So an output at other times has no say in it, and is itself read
where it was measured.
"""

from __future__ import annotations

import numpy as np

from ..._numerics.indexing import distinct_rows, members
from ..._numerics.types import Array

# Ranges of the inputs count as the same if their ends differ by less than this share.
NEARLY = 0.11


def cohorts(output: Array, x: Array) -> list[Array]:
    """The outputs of each cohort, for rows whose output codes run from 0 without gaps.

    The output with the most inputs leads, and takes those that have half as many or more. They
    must keep to its visits and span them all, unless both are scattered over the same range.
    """
    first, place = distinct_rows(x)
    inputs, pairs = x[first], np.unique(output * len(first) + place)
    owner, place = np.divmod(pairs, len(first))
    count = np.bincount(owner)
    starts = np.cumsum(count) - count
    low, high = (side.reduceat(inputs[place], starts) for side in (np.minimum, np.maximum))
    scattered = np.bincount(output) < 2 * count
    cohort = np.full(len(count), -1)
    for leader in np.argsort(-count, kind="stable"):
        if cohort[leader] >= 0:
            continue
        visited = np.zeros(len(inputs), dtype=bool)
        visited[place[owner == leader]] = True
        gap = np.maximum(np.abs(low - low[leader]), np.abs(high - high[leader]))
        on_visits = np.logical_and.reduceat(visited[place], starts) & ~gap.any(axis=1)
        near = np.all(gap <= NEARLY * (high - low)[leader], axis=1) & scattered & scattered[leader]
        cohort[(cohort < 0) & (2 * count >= count[leader]) & (on_visits | near)] = leader
    return members(cohort)
