"""What intervals gain from the doubt about the fitted variances."""

from __future__ import annotations

from ..._rows import Array
from .variances import Pooled


def widening(pools: list[tuple[Pooled, Array]], freedom: Array) -> float:
    """Akaike's final prediction error, (n + k) / (n − k) to first order, for k fitted variances."""
    fitted = sum(pool.known(each).sum() for pool, each in pools)
    return 1 + 2 * float(fitted) / len(freedom)
