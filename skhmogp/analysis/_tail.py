"""The tail of a weighted sum of squared normals, over an estimate of their variance."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from .._numerics.types import Array

_NEWTON_STEPS = 60


def ratio_tail(weights: Array, ratio: Array, df: Array) -> Array:
    """P(Σ weights_j χ²_1 > ratio χ²_df / df), for (n, k) weights whose largest is positive.

    By the saddlepoint of the difference of the two sides (Kuonen, Biometrika 86, 1999). Its
    relative error stays at a few per cent however far out the tail is.
    """
    top = weights.max(axis=1)
    weights = weights / top[:, None]
    against = np.clip(ratio / top / df, 1e-12, 1e12)
    point = _saddlepoint(weights, against, df)
    left, right = -2 * point[:, None] * weights, 2 * point * against
    twice_cumulant = np.log1p(left).sum(axis=1) + df * np.log1p(right)
    curvature = 2 * ((weights / (1 + left)) ** 2).sum(1) + 2 * df * (against / (1 + right)) ** 2
    root = np.sign(point) * np.sqrt(twice_cumulant.clip(0))
    central = np.abs(root) < 1e-4
    # At the mean the correction is 0/0, and its limit is a sixth of the skewness.
    skewness = 8 * ((weights**3).sum(axis=1) - df * against**3) / curvature**1.5
    safe = np.where(central, 1.0, root)
    correction = np.log(np.where(central, 1.0, point * np.sqrt(curvature)) / safe) / safe
    return ndtr(-root - np.where(central, skewness / 6, correction))


def _saddlepoint(weights: Array, against: Array, df: Array) -> Array:
    """Solve Σ w / (1 − 2 s w) = df a / (1 + 2 s a).

    The reciprocals of both sides are nearly linear in s, and their difference is concave, so
    Newton's steps from the pole at s = ½ fall straight to the root.
    """
    point = 0.5 - 0.25 * (1 + against) / (against * (df + weights.shape[1]))
    for _ in range(_NEWTON_STEPS):
        terms = weights / (1 - 2 * point[:, None] * weights)
        total = terms.sum(axis=1)
        gap = 1 / total - (1 + 2 * point * against) / (df * against)
        step = gap / (2 * (terms**2).sum(axis=1) / total**2 + 2 / df)
        point = point + step
        if np.all(np.abs(step) <= 1e-12 * (1 + np.abs(point))):
            break
    return point
