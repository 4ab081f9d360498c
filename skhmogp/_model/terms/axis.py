"""The inputs as the terms see them: from 0 to 1 over the training rows, and perhaps warped."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._numerics.indexing import distinct_rows, rank_within
from ..._numerics.types import Array

# Inputs count as even if the warp would leave more than this share of their unevenness,
# or if random draws from an even density would be as uneven.
_WORTH_WARPING, _CHANCE = 0.25, 0.02
_BENDS = np.geomspace(1.0, 1e4, 33)
_FAR = 1e100


@dataclass(frozen=True)
class Axis:
    """Each column's range, and its `bend` c in the warp log(1 + c t) / log(1 + c).

    A bend of zero is no warp. A negative one mirrors it, for sampling that is dense late.
    A warp starts where the dense sampling does, so remote early rows have a negative t.
    """

    low: Array
    span: Array
    bend: Array

    def __call__(self, x: Array) -> Array:
        t = ((x - self.low) / self.span).clip(-_FAR, _FAR)
        for column in np.flatnonzero(self.bend):
            t[..., column] = _warp(t[..., column], self.bend[column])
        return t


def make_axis(x: Array, warp: bool, output: Array | None = None) -> Axis:
    """With the rows' `output`, a warp must also suit most outputs by themselves."""
    low, high = x.min(axis=0), x.max(axis=0)
    bends = np.zeros(len(low))
    for column, values in enumerate(x.T if warp else ()):
        for origin in dict.fromkeys([_onset(values), low[column]]):
            t = (values - origin) / (high[column] - origin or 1.0)
            bend = _evening_bend(t[t >= 0])
            bend = bend if origin == low[column] else max(bend, 0.0)
            if bend and (output is None or _suits_most(t[t >= 0], bend, output[t >= 0])):
                low[column], bends[column] = origin, bend
                break
    return Axis(low, np.where(high > low, high - low, 1.0), bends)


def _onset(x: Array) -> float:
    """The first input after any that lie far before the rest, as a screening visit does.

    Those are at most a quarter of the rows, and the gap is clearly wider than the next quarter.
    """
    x, quarter = np.sort(x), len(x) // 4
    after = np.arange(1, quarter + 1)
    is_far = x[after] - x[after - 1] > 1.5 * (x[after + quarter] - x[after])
    return float(x[after[is_far].max(initial=0)])


def _suits_most(t: Array, bend: float, output: Array) -> bool:
    """One output that is sampled densely in a stretch says nothing about the others' pace."""
    first = distinct_rows(np.column_stack([output, t]))[0]
    t, output = t[first], output[first]
    even = (rank_within(output) + 0.5) / np.bincount(output)[output]
    gains = np.bincount(output, (t - even) ** 2 - (_warp(t, bend) - even) ** 2)
    return bool(np.mean(gains > 0) > 0.5)


def _warp(t: Array, bend: float) -> Array:
    if bend < 0:
        return 1 - _warp(1 - t, -bend)
    # The logarithm ends just below zero, so its mirror image goes on from there.
    return np.sign(t) * np.log1p(bend * np.abs(t)) / np.log1p(bend)


def _evening_bend(t: Array) -> float:
    """The bend under which the distinct inputs lie most evenly.

    It is not learned from the likelihood, which favours bends that spoil forecasts.
    """
    distinct = np.unique(t)
    if len(distinct) < 4:
        return 0.0
    even = np.linspace(0, 1, min(len(distinct), 200))
    spread = np.quantile(distinct, even)
    bends = np.r_[_BENDS, -_BENDS]
    unevenness = np.array([np.mean((_warp(spread, bend) - even) ** 2) for bend in bends])
    plain = np.mean((spread - even) ** 2)
    if plain < _CHANCE / 2 or unevenness.min() > _WORTH_WARPING * plain:
        return 0.0
    return float(bends[np.argmin(unevenness)])
