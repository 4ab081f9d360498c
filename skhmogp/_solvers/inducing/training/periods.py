"""Where the gradient search for a period starts."""

from __future__ import annotations

import numpy as np
from scipy.signal import lombscargle

from ...._numerics.indexing import n_distinct
from ...._numerics.types import Array
from ...._table.rows import Data


def starting_periods(data: Data) -> Array:
    """The peak of the summed periodograms of some outputs, along each input."""
    periods = []
    for column in data.rows.x.T:
        span, count = np.ptp(column), n_distinct(column[:, None])
        cycles = np.arange(0.5, min(max(count / 2 - 0.5, 1), 200), 0.1)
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
