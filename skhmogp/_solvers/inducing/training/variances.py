"""Replace the most probable noise and own variances by their posterior means.

A few rows leave an output's log variances uncertain. Predictions need the mean of each
variance, which lies above its mode: for ν degrees of freedom by ν / (ν − 2), as Student's t
is wider than the normal. Without this step, intervals run narrow on short curves.
"""

from __future__ import annotations

import numpy as np

from ...._numerics.linalg import transposed
from ...._numerics.types import Array, Parameters
from .. import tuning
from ..inference.objective import Objective
from .natural import natural_step

_STEP = 0.05  # of the finite differences


def mean_variances(objective: Objective, params: Parameters, outputs: Array | slice) -> Parameters:
    """`params` with these outputs' log variances moved from the mode to the log of the mean.

    Laplace's approximation gives each log variance the posterior variance s², and so a mean
    higher by s² / 2. The likelihood's skew adds as much again, in its share of the curvature.
    """
    names = [name for name in ("log_noise", "log_own") if name in params]
    closed = [name for name, each in objective.declared.items() if each.local and each.best]
    objective = objective.varying([*names, *closed])

    def stack(source: Parameters) -> Array:
        return np.column_stack([source[name][outputs] for name in names])

    def shifted(shift: Array) -> Parameters:
        result = params | {name: np.array(params[name]) for name in names}
        result["log_own"][outputs] += shift[:, -params["log_own"].shape[1] :]
        if "log_noise" in params:
            result["log_noise"][outputs] += shift[:, 0]
        return result

    gradient = stack(objective(params)[1])
    size = gradient.shape[1]
    # Outputs are nearly independent given q(U), so one step for all gives each one's curvature.
    columns = [gradient - stack(objective(shifted(_STEP * unit[None]))[1]) for unit in np.eye(size)]
    curvature = np.stack(columns, axis=2) / _STEP
    prior_root = tuning.OWN_SPREAD * np.eye(size)
    if "log_noise" in params:
        prior_root[:, 0] = tuning.NOISE_SPREAD * np.r_[1, [tuning.OWN_SLOPE] * (size - 1)]
    whitened = prior_root.T @ (curvature + transposed(curvature)) @ prior_root / 2
    values, vectors = np.linalg.eigh(whitened)
    variance = np.sum((prior_root @ vectors) ** 2 / values.clip(1)[:, None, :], axis=2)
    likelihood_share = 1 - variance / np.sum(prior_root**2, axis=1)
    result = shifted(0.5 * variance * (1 + likelihood_share))
    if not closed:
        return result
    return natural_step(
        objective.declared, result, objective(result)[1], dict.fromkeys(closed, outputs)
    )
