"""How much noisier than the rest a sample is, in all outputs alike.

These are the array weights of Ritchie and others (BMC Bioinformatics 7, 2006).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._numerics.types import Array
from .fit import LeastSquares

# With so many independent outputs, half of what they show of a sample is believed. One output
# alone would only give less weight to its own large residuals.
_SEVERAL_OUTPUTS = 10


def next_quality(quality: Array, solved: LeastSquares, sample: Array) -> Array:
    """One step for the log of each sample's factor on the noise. `sample` is each observation's."""
    seen, expected = map(
        solved.block.unpad, solved.covariance.noise_shares(solved.axes, solved.residual)
    )
    count = np.bincount(sample, expected > 1e-6, len(quality))
    effective = count / (1 + (count - 1).clip(0) * _dependence(solved, sample, len(quality)))
    if effective.max() <= 1:
        return quality
    total, usual = (np.bincount(sample, each, len(quality)) + 1e-9 for each in (seen, expected))
    factor = np.exp(quality) * total / usual
    factor /= np.average(factor, weights=count)
    # A normal value's square has a relative variance of 2, and a rare event's has far more.
    scatter = max(np.sum((seen - expected) ** 2) / np.sum(expected**2), 2)
    error = scatter / effective.clip(1e-9)
    # The variance that chance doesn't explain says how far to shrink.
    variance = max(np.average(factor**2 / (1 + error), weights=count) - 1, 0)
    factor = 1 + (factor - 1) * variance / (variance + (1 + variance) * error)
    logs = np.log(factor) * (effective - 1).clip(0) / (effective + _SEVERAL_OUTPUTS)
    return logs - np.average(logs, weights=count)


def _dependence(solved: LeastSquares, sample: Array, n_samples: int) -> float:
    """The mean squared correlation of two outputs' residuals, beyond that of chance."""
    block, count = solved.block, len(solved.squares)
    scaled = block.unpad(solved.residual) / np.sqrt(solved.squares + 1e-300)[block.owner]
    table = sparse.csr_array((scaled, (block.owner, sample)), (count, n_samples))
    products = table @ table.T if count < n_samples else table.T @ table
    mean = ((products.data**2).sum() - count) / max(count * (count - 1), 1)
    return max(mean - 1 / solved.df.mean().clip(1), 0)
