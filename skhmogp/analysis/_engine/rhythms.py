"""Look for rhythms that are too quick for the regression's smooth functions."""

from __future__ import annotations

import numpy as np

from ..._numerics.indexing import distinct_rows
from ..._numerics.types import Array
from .._design.layout import spread_over
from .._design.samples import Design

_MOST_RHYTHMS, _MOST_OUTPUTS, _MOST_INPUTS, _MOST_CYCLES = 3, 100, 5000, 700
_SLOW_FUNCTIONS, _STEPS_IN_A_CYCLE = 6, 4
_FALSE_ALARM = 0.05


def find_rhythms(design: Design, values: Array) -> Array:
    """(rhythms, inputs) frequencies at which Schuster's periodogram of some output stands out.

    Only along a single input, and not beside a known period. Each cell has its own phase.
    """
    none, span = np.zeros((0, design.inputs.shape[1])), np.ptp(design.inputs, axis=0)
    if len(span) != 1 or not np.isnan(design.period).all():
        return none
    outputs = np.arange(design.n_outputs)
    few = _MOST_INPUTS // len(design.typical) if len(design.inputs) > _MOST_INPUTS else len(outputs)
    chosen = spread_over(outputs, int(np.clip(few, 1, _MOST_OUTPUTS)))
    (rows,) = np.nonzero(np.isin(design.output, chosen))
    samples = design.samples.take(design.sample[rows])
    first, curve = distinct_rows(np.column_stack([design.output[rows], samples.group]))
    x, place = np.unique(samples.x[:, 0], return_inverse=True)
    slow = design.basis.orthonormal(x[:, None], min(_SLOW_FUNCTIONS, len(design.basis)))
    table = np.zeros((len(first), len(x)))
    for number in range(len(first)):
        own, y = place[curve == number], values[rows[curve == number]]
        residual = y - slow[own] @ np.linalg.lstsq(slow[own], y)[0]
        table[number] = np.bincount(own, residual, len(x)) / np.sqrt(len(y))
    most = min(min(len(x), len(design.typical)) / 2, _MOST_CYCLES)
    cycles = np.arange(_SLOW_FUNCTIONS / 2, most, 1 / _STEPS_IN_A_CYCLE)
    if len(cycles) < 4 * _STEPS_IN_A_CYCLE:
        return none
    parts = np.array_split(cycles / span, len(cycles) // 200 + 1)
    angles = (2 * np.pi * np.outer(x, part) for part in parts)
    power = np.hstack([(table @ np.cos(a)) ** 2 + (table @ np.sin(a)) ** 2 for a in angles])
    power = (design.output[rows[first]] == chosen[:, None]) @ power
    height = (power / np.median(power, axis=1, keepdims=True).clip(1e-200)).max(axis=0)
    found: list[float] = []
    # Noise passes h times the median with a chance of 2⁻ʰ.
    while len(found) < _MOST_RHYTHMS and height.max() > np.log2(most * len(chosen) / _FALSE_ALARM):
        found.append(cycles[height.argmax()])
        height[np.abs(cycles - found[-1]) < 3] = 0
    return np.reshape(found, (-1, 1)) / span
