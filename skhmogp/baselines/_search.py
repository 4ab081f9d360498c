"""The baselines' starting values, and their search for the best evidence."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd import value_and_grad

from .._model import placement
from .._model.kernels.inputs import Kernel, named_kernel
from .._numerics.autodiff import cut
from .._numerics.search import minimiser
from .._numerics.types import Array, Parameters

# Fewer rows cannot tell signal from noise, so a model of them keeps its starting values.
MIN_ROWS_TO_LEARN = 3
_MAX_STEPS, _MIN_GAIN_PER_ROW = 500, 1e-6
# Without a prior, a few rows can drive a variance to zero and the intervals with it.
_PRIOR_SPREAD = 2.0


class Free(NamedTuple):
    """An array to learn: where it starts, and its bounds."""

    start: Array
    lower: Array | float = -np.inf
    upper: Array | float = np.inf


def free_kernel(kernel: Kernel) -> Free:
    return Free(kernel.start, kernel.lower, kernel.upper)


def free_log_variances(start: float, count: int) -> Free:
    return Free(np.full(count, np.log(start)), np.log(1e-5), np.log(1e3))


def starting_kernel(name: str, variance: float, x: Array) -> Kernel:
    """The lengthscale starts short: from a long one, a fit can take all signal for noise."""
    n_inputs = x.shape[1]
    n_points = len(placement.place(x, 20))
    length = np.sqrt(n_inputs) * min(10 / n_points ** (1 / max(n_inputs, 1)), 1.5)
    lengthscale = np.full(n_inputs, length)
    return named_kernel(name, variance, lengthscale, np.full(n_inputs, 1e-3), lengthscale)


def starting_values(free: dict[str, Free]) -> Parameters:
    return {name: each.start for name, each in free.items()}


def maximise(
    evidence: Callable[[Parameters], float], free: dict[str, Free], n_rows: int
) -> Parameters:
    """Climb the evidence with L-BFGS-B, under a wide normal prior around the starting values."""
    if n_rows < MIN_ROWS_TO_LEARN:
        return starting_values(free)
    edges = np.cumsum([0, *(each.start.size for each in free.values())])

    def unpack(vector: Array) -> Parameters:
        return {
            name: cut(vector, np.arange(first, last).reshape(each.start.shape))
            for (name, each), first, last in zip(free.items(), edges[:-1], edges[1:], strict=True)
        }

    start, lower, upper = np.hstack(
        [np.reshape(np.broadcast_arrays(*each), (3, -1)) for each in free.values()]
    )

    def loss(vector: Array) -> float:
        penalty = 0.5 * anp.sum((vector - start) ** 2) / _PRIOR_SPREAD**2
        return (penalty - evidence(unpack(vector))) / n_rows

    options = {"maxiter": _MAX_STEPS, "ftol": _MIN_GAIN_PER_ROW, "maxcor": 20}
    return unpack(minimiser(value_and_grad(loss), start, lower, upper, **options))
