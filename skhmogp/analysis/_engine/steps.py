"""Steps of an iteration for each output, shortened where they are long or overshoot."""

from __future__ import annotations

import numpy as np

from ..._numerics.types import Array

# In a logarithm, or on the link's scale.
_LONGEST = 2.0


class Steps:
    """`values` is (outputs, entries). A step keeps its direction, so no solution is moved."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self._last, self._share = np.zeros(values.shape), np.ones(len(values))

    def take(self, outputs: Array, step: Array, precision: Array, longest: Array) -> Array:
        """Returns the squared length of the whole step, in standard errors.

        `longest` is the most that it changes anything by. The share of it that is taken is the
        secant's, from how much of the last step is left.
        """
        last = self._last[outputs]
        weighted = np.matvec(precision, last)
        left = np.vecdot(weighted, step) / np.vecdot(weighted, last).clip(1e-300)
        share = np.minimum(self._share[outputs] / (1 - left).clip(0.5), 1)
        self._last[outputs], self._share[outputs] = step, share.clip(0.05)
        share = np.minimum(self._share[outputs], _LONGEST / longest.clip(1e-300))
        self.values[outputs] += share[:, None] * step
        return np.vecdot(step, np.matvec(precision, step))
