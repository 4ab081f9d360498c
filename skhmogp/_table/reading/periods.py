"""Read the `period` parameter against a table's inputs."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..._numerics.types import Array
from ..codebook import Codebook
from ..notices import warn
from ..numeric import Numbers

# Inputs within this share of a cycle of each other are at one phase.
_ONE_PHASE = 0.02
_ROUNDING = 1e-6


def is_duration(value: Any) -> bool:
    return isinstance(value, dt.timedelta | np.timedelta64)


def length_of(period: Any) -> float:
    """A number as it is, a duration in days, and NaN for anything else."""
    if isinstance(period, np.timedelta64):
        unit = np.datetime_data(period.dtype)[0]
        if unit == "generic":
            return np.nan
        fixed = period.astype("m8[s]") if unit in ("Y", "M") else period
        return float(fixed / np.timedelta64(1, "D"))
    if isinstance(period, dt.timedelta):
        return period / dt.timedelta(days=1)
    return float(period) if isinstance(period, Real) and not isinstance(period, bool) else np.nan


def on_wall_clock(period: Any, codebook: Codebook, columns: list[Numbers]) -> Codebook:
    """Let zoned dates follow the clock where their period is whole days, or divides a day."""
    inputs = list(codebook.inputs)
    for index, value in _by_input(period, codebook).items():
        ratio = max(length_of(value), 1 / length_of(value))
        if abs(ratio - np.rint(ratio)) > _ROUNDING:
            continue
        if inputs[index].zone:
            inputs[index] = replace(inputs[index], wall_clock=True)
        elif columns[index].n_offsets > 1:
            raise ValueError(
                f"The dates of {inputs[index].name!r} change their offset from UTC but name no "
                f"time zone, so period={value!r} can't follow their clock. Convert them by "
                "pandas.to_datetime(column, utc=True), and then .dt.tz_convert('Europe/Berlin'), "
                "say, unless the cycle knows no summer time."
            )
    return replace(codebook, inputs=tuple(inputs))


def read_periods(period: Any, codebook: Codebook, x: Array) -> tuple[float | None, ...]:
    """For each input, its period in the units of the standardised inputs `x`, or None."""
    periods: list[float | None] = [None] * len(codebook.inputs)
    for index, value in _by_input(period, codebook).items():
        coding = codebook.inputs[index]
        if is_duration(value) and coding.kind == "number":
            raise ValueError(
                f"period is the duration {value!r}, but the input {coding.name!r} holds plain "
                "numbers, whose unit is unknown. Give the period as a number in that unit."
            )
        # Rounded like the inputs, so that a change of units gives the same fit.
        periods[index] = scaled = float(f"{length_of(value) / coding.user_scale:.11g}")
        _check_sampling(value, scaled, np.unique(x[:, index]), codebook, index)
    return tuple(periods)


def _by_input(period: Any, codebook: Codebook) -> dict[int, Any]:
    names, listed = codebook.input_names, codebook.describe_inputs()
    if period is None:
        return {}
    if not isinstance(period, Mapping):
        if len(names) == 1:
            return {0: period}
        remedy = f"Name one, as in period={{{names[0]!r}: {period!r}}}." if names else "Set None."
        raise ValueError(f"period={period!r} names no input. {listed} {remedy}")
    found: dict[int, Any] = {}
    for key, value in period.items():
        if (index := codebook.find_input(key)) is None:
            raise ValueError(
                f"period has the key {key!r}, which names no input. {listed} Use an input's "
                "name, or its position among the columns of X."
            )
        if index in found:
            raise ValueError(f"period names the input {names[index]!r} twice. Keep one entry.")
        found[index] = value
    return found


def _check_sampling(value: Any, period: float, x: Array, codebook: Codebook, index: int) -> None:
    """`x` holds the distinct inputs, in order."""
    coding = codebook.inputs[index]
    unit = "" if coding.kind == "number" else " days"
    gap = np.diff(x).min() if len(x) > 1 else 0.0
    is_one_phase = period > 0 and _arc(x, period) < _ONE_PHASE
    # Nyquist's limit, but for one sample in each cycle, which at least is not aliased.
    if gap > period * (1 + _ONE_PHASE if is_one_phase else 0.5 + _ROUNDING):
        step = gap * coding.user_scale
        raise ValueError(
            f"period={value!r} is shorter than the sampling can resolve: the closest values of "
            f"{coding.name!r} are {step:.6g}{unit} apart, so a period must be at least "
            f"{2 * step:.6g}{unit}. Give it in the units of that column, with days for dates."
        )
    if is_one_phase:
        warn(
            f"With period={value!r}, all values of {coding.name!r} lie at one phase of the cycle, "
            "so the fit can learn nothing of its shape. Check that the period is in the units of "
            "that column, with days for dates, or set period=None."
        )


def _arc(x: Array, period: float) -> float:
    """The share of the cycle that holds all inputs."""
    phases = np.sort((x - x[0]) % period) / period
    return 1 - float(np.diff(phases, append=phases[0] + 1).max())
