"""A long tail for the replicas' deviations: a curve far from all others gets a wider prior.

Under one normal prior, it is cheaper to call such a replica noisy. Its curve would then be drawn to
the trend, past all its rows. But noise is rough, and a deviation lasts from one row to the next.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._numerics.indexing import distinct_rows, positions_in
from ...._numerics.types import Array
from ...._table.rows import Rows

# The tail begins at so many usual deviations.
_TAIL = 2.5


@dataclass(frozen=True)
class Far:
    """The (k, 2) outputs and replicas of such curves, and the log factors on their variance."""

    keys: Array
    offsets: Array

    def of(self, rows: Rows) -> Array:
        return np.r_[self.offsets, 0.0][positions_in(self.keys, _keys(rows))]


def far_curves(rows: Rows, deviates: Array) -> Far | None:
    """From each row's distance from its trend, in deviations of a replica never seen."""
    first, sizes = lasting_squares(rows, deviates)
    # From one where the tail begins, to the curve's own size.
    factors = np.minimum(sizes, (sizes.clip(0) / _TAIL**2) ** 2)
    is_far = factors > 1
    return Far(_keys(rows)[first[is_far]], np.log(factors[is_far])) if is_far.any() else None


def joined(old: Far | None, new: Far | None) -> Far | None:
    """A curve that is in both has its new factor."""
    if not (old and new):
        return old or new
    kept = positions_in(new.keys, old.keys) < 0
    return Far(np.r_[old.keys[kept], new.keys], np.r_[old.offsets[kept], new.offsets])


def lasting_squares(rows: Rows, values: Array) -> tuple[Array, Array]:
    """A row of each curve, and the mean square of its values without their noise.

    That is the mean product of neighbours, less the standard error that the noise gives it.
    """
    first, curve = distinct_rows(_keys(rows))
    part = distinct_rows(np.column_stack([curve, rows.group]))[1]
    order = np.lexsort([*rows.x.T[::-1], part])
    follows = np.diff(part[order]) == 0
    later, earlier, owner = values[order[1:]], values[order[:-1]], curve[order[1:]]
    count, products, noise = (
        np.bincount(owner, follows * each, len(first))
        for each in (1.0, later * earlier, (later - earlier) ** 2 / 2)
    )
    return first, (products - noise / np.sqrt(count.clip(1))) / count.clip(1)


def _keys(rows: Rows) -> Array:
    return np.column_stack([rows.output, rows.replica[:, -1]]).astype(float)
