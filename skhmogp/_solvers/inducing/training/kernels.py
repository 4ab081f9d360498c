"""The input kernels of a fit, at their starting values."""

from __future__ import annotations

import numpy as np

from ...._model.kernels.inputs import Kernel, constant, named_kernel
from ...._model.kernels.reach import JUDGED_INPUTS, mean_variance, within_reach
from ...._model.placement import place, spacing
from ...._model.terms.periods import dominant_periods
from ...._numerics.types import Array
from ...._table.rows import Data, Rows, distinct_curves, n_distinct_inputs
from ...settings import Settings
from .. import tuning

# The range of a standardised input that is spread evenly.
_RANGE = np.sqrt(12)


def starting_kernels(
    data: Data, settings: Settings, grid: Array, n_shared: int
) -> tuple[tuple[Kernel, ...], tuple[Kernel, ...]]:
    """The shared and the own kernels, one for each level from the trend down.

    With own terms, only the first `n_shared` levels have a shared kernel. A replica's lengthscale
    must span the gaps within a curve: below them it is white noise, and no gradient leads back.
    """
    n_inputs, n_replica_levels = grid.shape[1], data.rows.replica.shape[1]
    choices = [settings.kernel] + [settings.replica_kernel] * n_replica_levels
    lengthscale = np.full(
        n_inputs,
        min(
            tuning.LENGTHSCALE_GAPS * _RANGE / len(grid) ** (1 / max(n_inputs, 1)),
            tuning.LONGEST_LENGTHSCALE,
        ),
    )
    if n_inputs == 1 and len(grid) > 2:  # the inputs may lie in clusters, far apart
        lengthscale = np.minimum(lengthscale, tuning.CLUSTERED_GAPS * spacing(grid))
    # A grid cannot represent a kernel shorter than its gaps, unless it holds every input.
    shortest = spacing(grid) * (len(grid) < n_distinct_inputs(data.rows))
    period = (
        dominant_periods(data)
        if "periodic" in [c for c in choices if isinstance(c, str)]
        else lengthscale
    )

    in_curves = np.maximum(lengthscale, min(_gap_in_curves(data.rows), tuning.LONGEST_LENGTHSCALE))

    has_object = any(isinstance(choice, Kernel) for choice in choices)
    judged = place(data.rows.x, JUDGED_INPUTS) if has_object else grid

    def make(level: int, variance: float) -> Kernel:
        length = in_curves if level else lengthscale
        if not isinstance(choice := choices[level], Kernel):
            return named_kernel(choice, variance, length, shortest, period)
        return within_reach(choice, judged, variance, length) if settings.optimizer else choice

    def make_own(level: int) -> Kernel:
        kernel = make(level, 1.0)
        if isinstance(choices[level], str) or level >= n_shared:
            return kernel
        # An object's variance is the shared term's. The own terms learn theirs, from a unit one.
        factor = 1 / mean_variance(kernel, judged)
        return constant(1.0) * (constant(factor, factor, factor) * kernel)

    variances = [tuning.TREND_VARIANCE]
    variances += [tuning.REPLICA_VARIANCE / n_replica_levels for _ in choices[1:]]
    shared = tuple(make(level, variance) for level, variance in enumerate(variances))
    if not settings.output_effects:
        return shared, ()
    trend, *replicas = map(make_own, range(len(choices)))
    return shared[:n_shared], (trend + constant(tuning.OWN_CONSTANT), *replicas)


def _gap_in_curves(rows: Rows) -> float:
    """The typical gap between a curve's inputs. With several input columns all starts are long."""
    if rows.x.shape[1] != 1:
        return 0.0
    curve = distinct_curves(rows)[1]
    order = np.lexsort([rows.x[:, 0], curve])
    gaps = np.diff(rows.x[order, 0])[np.diff(curve[order]) == 0]
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 0.0
