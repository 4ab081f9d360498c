"""Natural-gradient steps for the Gaussian covariances of q, which have closed forms.

The optimisers move everything else, and take one of these steps after each of theirs.
"""

from __future__ import annotations

import numpy as np

from ...._numerics.types import Array, Parameters
from ..declaration import Declared

Free = dict[str, Array | slice]  # the rows of each parameter that may move


def natural_step(
    declared: Declared, params: Parameters, gradient: Parameters, free: Free
) -> Parameters:
    """`params` with the free ones that have a closed form at their best for this gradient."""
    result = params
    # Parameters that share a function move together, so it is called for one of them.
    for best, member in {declared[name].best: name for name in free}.items():
        if best is None:
            continue
        rows = free[member]
        values = best(declared.select(params, rows), declared.select(gradient, rows))
        result = result | {name: np.array(params[name]) for name in values}
        for name, value in values.items():
            result[name][rows] = value
    return result
