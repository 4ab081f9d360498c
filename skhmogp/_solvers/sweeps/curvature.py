"""Signs that the latent positions lie on a curved surface, which an RBF kernel can unfold."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from ..._rows import Array
from ..._tuning import MAX_UNFOLDED, MIN_RBF_OUTPUTS

# The share of a coordinate's variance that the others must predict. By chance it is below zero.
_PREDICTED = 0.1


def look_curved(positions: Array) -> bool:
    """Whether a quadratic in the other coordinates predicts one of them, for outputs left out."""
    count, used = positions.shape
    if count < MIN_RBF_OUTPUTS or not 2 <= used <= MAX_UNFOLDED:
        return False
    positions = (positions - positions.mean(axis=0)) / positions.std(axis=0).clip(1e-12)
    for column, target in enumerate(positions.T):
        others = [np.ones(count), *np.delete(positions, column, axis=1).T]
        design = np.column_stack([a * b for a, b in combinations_with_replacement(others, 2)])
        ridge = np.eye(design.shape[1])
        weights = np.linalg.solve(design.T @ design + ridge, design.T).T
        leverage = np.sum(weights * design, axis=1)
        left_out = (target - design @ (target @ weights)) / (1 - leverage)
        if np.mean(left_out**2) < 1 - _PREDICTED:
            return True
    return False
