"""The prior that shrinks each output's log variances toward those of the others."""

from __future__ import annotations

import autograd.numpy as anp
import numpy as np

from ...._numerics.types import Array
from .. import tuning


def student(deviations: Array) -> float:
    """The log density of Student's t, up to a constant."""
    degrees = tuning.PRIOR_DEGREES
    return -0.5 * (degrees + 1) * anp.sum(anp.log1p(deviations**2 / degrees))


def log_mean(logarithms: Array) -> Array:
    """The logarithm of the outputs' mean variance."""
    return np.log(np.mean(np.exp(logarithms), axis=0))
