"""Tell the outputs without an effect from the others, by a spike and a slab."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from .._numerics.types import Array

# The variance that an effect adds to the leading score, where the noise has 1. None is so small
# that it could pass for noise.
_SLABS = np.array([0.0, 8.0, 32.0, 128.0, 1024.0, 16384.0])


class SpikeAndSlab:
    """A mixture for scores of shape (outputs, columns), refined one step of EM at a time.

    `noise` is the variance of each column where there is no effect.
    """

    def __init__(self, expected: Array) -> None:
        self._added = np.outer(_SLABS, expected / expected.max())
        self._shares = np.r_[0.8, np.full(len(_SLABS) - 1, 0.2 / (len(_SLABS) - 1))]
        self.noise = np.ones(len(expected))

    def step(self, scores: Array, lowest: Array | float, highest: Array | float) -> Array:
        """Update the mixture, and return each score's expected precision."""
        variance = self.noise * (1 + self._added)
        fit = -0.5 * (scores**2 @ (1 / variance).T + np.log(variance).sum(axis=1))
        chances = softmax(fit + np.log(self._shares), axis=1)
        self._shares = (chances.sum(axis=0) + 0.1) / (len(scores) + 0.1 * len(_SLABS))
        precision = chances @ (1 / variance)
        self.noise = np.clip(self.noise * (precision * scores**2).mean(axis=0), lowest, highest)
        return precision
