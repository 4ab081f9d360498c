"""A short search for a minimum, by SciPy's L-BFGS-B."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from .types import Array


def minimiser(
    loss: Callable[[Array], tuple[float, Array]],
    start: Array,
    lower: Array | float = -np.inf,
    upper: Array | float = np.inf,
    **options: float,
) -> Array:
    """`loss` gives its value and its gradient. The options are SciPy's."""
    limits = Bounds(lower + 0 * start, upper + 0 * start)
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
