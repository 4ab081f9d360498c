"""What a densely sampled curve does between the inducing inputs.

The fit takes this short-range term for noise. But it is smooth, so a row's nearest training
rows in the same curve predict it: the fit's errors there are kriged under a short Matérn 3/2
kernel. This is nearest-neighbour conditioning (Vecchia, 1988) on top of a low-rank model.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...._model.kernels.inputs import matern32
from ...._numerics.types import Array
from .. import tuning
from ..inference.noise import output_noise
from ..inference.solution import Solution


def white_noise(posterior: Solution) -> Array:
    """(D,) each output's noise variance, without its short-range term."""
    return posterior.short_range.noise if posterior.short_range else output_noise(posterior.params)


def correlation(left: Array, right: Array, lengthscale: float) -> Array:
    """Between (..., n, inputs) and (..., m, inputs)."""
    squared = np.sum((left[..., :, None, :] - right[..., None, :, :]) ** 2, axis=-1)
    return matern32(squared / lengthscale**2)[0]


def nearest(x: Array, seen: Array, count: int) -> Array:
    """(N, count) the rows of `seen` nearest to each row of x."""
    return KDTree(seen).query(x, k=np.arange(1, min(count, len(seen)) + 1))[1]


def kriging(
    x: Array, seen: Array, nugget: Array, lengthscale: float
) -> tuple[sparse.csr_array, Array]:
    """Weights on the seen rows, and the share of the term's deviation that remains.

    `nugget` is the white variance of each seen row over the term's variance.
    """
    near = nearest(x, seen, tuning.NEIGHBOURS)
    count = near.shape[1]
    among = correlation(seen[near], seen[near], lengthscale)
    among += nugget[near][:, :, None] * np.eye(count)
    towards = correlation(seen[near], x[:, None], lengthscale)
    weights = np.linalg.solve(among, towards)
    remaining = np.sqrt((1 - np.sum(weights * towards, axis=(1, 2))).clip(0))
    layout = (weights.ravel(), near.ravel(), count * np.arange(len(x) + 1))
    return sparse.csr_array(layout, shape=(len(x), len(seen))), remaining
