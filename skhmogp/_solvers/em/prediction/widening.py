"""What intervals gain from the uncertainty about the fitted variances."""

from __future__ import annotations

import numpy as np

from ...._model.likelihoods import LIKELIHOODS
from ...._numerics.types import Array
from ...._table.rows import Data
from ..model.variances import Pooled

# What any table has to learn: y's scale, the noise, and a variance and a lengthscale for both
# the trends and the replicas.
_COMMON = 6
_FEWEST_LEFT = 2


def widening(data: Data, pools: list[tuple[Pooled, Array]]) -> float:
    """Akaike's final prediction error, (n + k) / (n − k) for k fitted values.

    It is taken to first order for the outputs' own variances, and in full for the common ones.
    Counts and yes/no values know their scale.
    """
    count, own = len(data.y), sum(pool.known(each).sum() for pool, each in pools)
    common = _COMMON * any(not LIKELIHOODS[code].is_discrete for code in np.unique(data.likelihood))
    return (1 + 2 * float(own) / count) * (1 + 2 * common / max(count - common, _FEWEST_LEFT))
