"""The input kernels of a fit, at their starting values."""

from __future__ import annotations

import numpy as np
from scipy.signal import lombscargle

from ...._indexing import distinct_curves, n_distinct_inputs
from ...._kernels.inputs import Kernel, constant, named_kernel
from ...._rows import Array, Data, Rows
from ...placement import spacing
from ...settings import Settings

# The range of a standardised input that is spread evenly.
_RANGE = np.sqrt(12)
# The longest starting lengthscale, and the longest in typical gaps of the grid.
_LONGEST, _CLUSTERED = 1.5, 6


def starting_kernels(
    data: Data, settings: Settings, grid: Array
) -> tuple[tuple[Kernel, ...], tuple[Kernel, ...]]:
    """The shared and the own kernels, one for each level from the trend down.

    Lengthscales start at a few gaps of the grid. From a long one, a fit can take all signal
    for noise; from a short one it only has to smooth. A replica's must still span the gaps
    within a curve: below them it is white noise, and no gradient leads back.
    """
    n_inputs, n_replica_levels = grid.shape[1], data.rows.replica.shape[1]
    choices = [settings.kernel] + [settings.replica_kernel] * n_replica_levels
    lengthscale = np.full(n_inputs, min(4 * _RANGE / len(grid) ** (1 / max(n_inputs, 1)), _LONGEST))
    if n_inputs == 1 and len(grid) > 2:  # the inputs may lie in clusters, far apart
        lengthscale = np.minimum(lengthscale, _CLUSTERED * spacing(grid))
    # A grid cannot represent a kernel shorter than its gaps, unless it holds every input.
    shortest = spacing(grid) * (len(grid) < n_distinct_inputs(data.rows))
    period = (
        _dominant_periods(data)
        if "periodic" in [c for c in choices if isinstance(c, str)]
        else lengthscale
    )

    in_curves = np.maximum(lengthscale, min(_gap_in_curves(data.rows), _LONGEST))

    def make(level: int, variance: float) -> Kernel:
        if isinstance(choice := choices[level], Kernel):
            return choice
        return named_kernel(choice, variance, in_curves if level else lengthscale, shortest, period)

    levels = range(len(choices))
    shared = tuple(make(level, 0.3 / n_replica_levels if level else 0.6) for level in levels)
    if not settings.output_effects:
        return shared, ()
    trend, *replicas = (make(level, 1.0) for level in levels)
    if isinstance(choices[0], Kernel):
        trend = constant(1.0) * trend  # see `limits.OWN_LEVEL`
    # The constant carries the uncertainty of an output's centre.
    return shared, (trend + constant(0.3), *replicas)


def _gap_in_curves(rows: Rows) -> float:
    """The typical gap between a curve's inputs. With several input columns all starts are long."""
    if rows.x.shape[1] != 1:
        return 0.0
    curve = distinct_curves(rows)[1]
    order = np.lexsort([rows.x[:, 0], curve])
    gaps = np.diff(rows.x[order, 0])[np.diff(curve[order]) == 0]
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 0.0


def _dominant_periods(data: Data) -> Array:
    """The peak of the summed periodograms of some outputs, along each input."""
    periods = []
    for column in data.rows.x.T:
        span, n_distinct = np.ptp(column), len(np.unique(column))
        cycles = np.arange(0.5, min(max(n_distinct / 2 - 0.5, 1), 200), 0.1)
        power = np.zeros(len(cycles))
        for output in range(min(data.rows.output.max() + 1, 10) if span else 0):
            (mine,) = np.nonzero(data.rows.output == output)
            mine = mine[:: len(mine) // 1000 + 1]
            trust = 1 / (1 + data.known_variance[mine])
            centred = trust * (data.y[mine] - np.average(data.y[mine], weights=trust))
            if np.ptp(column[mine]):
                power += np.nan_to_num(
                    lombscargle(column[mine], centred, 2 * np.pi * cycles / span)
                )
        periods.append((span or 1.0) / cycles[np.argmax(power)])
    return np.array(periods)
