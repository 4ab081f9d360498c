"""The derivative of a curve along one input, by a central difference of the posterior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._model.kernels.inputs import Kernel
from .._numerics.resources import one_blas_thread
from .._numerics.types import Array
from .._solvers import population
from .._table.rows import Rows
from .fitted import Fitted
from .predictive import finite

# A step is this share of the gap between training inputs nearby, where they are thinned to so
# many. A longer one would flatten the curve, and a shorter one drown its variance in rounding.
_OF_GAP, _MOST_GAPS, _OF_PERIOD = 0.02, 100, 0.002
# Far from the data it must still change the input's digits.
_OF_DISTANCE = 1e-10


def link_slope(fitted: Fitted, rows: Rows, along: int, with_std: bool) -> tuple[Array, Array]:
    """The mean and deviation for each of the user's units. Replicas of code −1 are left out."""
    if with_std:
        _check_differentiable(fitted, rows)
    step = _steps(fitted, rows.x[:, along], along)
    pairs = rows.take(np.arange(len(rows)).repeat(2))
    x, contrast = pairs.x.copy(), np.array([-1.0, 1.0])
    x[:, along] += np.outer(step, contrast).ravel()
    pairs, variance = replace(pairs, x=x), np.zeros(len(rows))
    with one_blas_thread():
        if with_std:
            mean, covariance = fitted.posterior.trend_blocks(pairs, 2)
            variance = (covariance @ contrast @ contrast).clip(0)
        else:
            mean = fitted.posterior.moments(pairs, False, True)[0].reshape(-1, 2)
    unit = fitted.scaling.of(rows.output)[1] / (2 * step * fitted.codebook.x_scale[along])
    return finite(unit * (mean @ contrast)), finite(unit * np.sqrt(variance))


def _steps(fitted: Fitted, x: Array, along: int) -> Array:
    posterior = fitted.posterior
    if isinstance(posterior, population.Population):
        # An input that no term reads has its anchors at zero, and any step suits it.
        known = np.union1d(posterior.cohort.curves.anchors.x[:, along], [-1, 1])
    else:
        known = np.unique(posterior.data.rows.x[:, along])
    if len(known) == 1:
        raise ValueError(
            f"The input {fitted.codebook.input_names[along]!r} had a single value in fit, so the "
            "model knows no slope along it. Fit on rows with several."
        )
    known = np.quantile(known, np.linspace(0, 1, min(len(known), _MOST_GAPS + 1)))
    # Twins, such as 0.3 and 0.30001, do not make the curve any finer.
    step = _OF_GAP * np.interp(x, known, np.gradient(known))
    if period := fitted.periods[along]:
        step = step.clip(max=_OF_PERIOD * period)
    return np.maximum(step, _OF_DISTANCE * np.abs(x - x.clip(known[0], known[-1])))


def _check_differentiable(fitted: Fitted, rows: Rows) -> None:
    kernels = fitted.posterior.kernels()[: None if (rows.replica >= 0).any() else 1]
    for level, (kernel, _) in enumerate(kernels):
        if _is_rough(kernel):
            name = "replica_kernel" if level else "kernel"
            raise ValueError(
                f"{name} is a Matérn 1/2, whose curves are so rough that their slope has no "
                f"finite spread. Fit with {name}='matern32', or leave return_std=False."
            )


def _is_rough(kernel: Kernel) -> bool:
    return kernel.kind == "matern12" or any(map(_is_rough, kernel.parts))
