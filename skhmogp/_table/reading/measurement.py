"""Read the columns that say how a value was measured: its exposure and its censoring."""

from __future__ import annotations

import numpy as np

from ..._numerics.types import Array
from ..columns import Column
from ..numeric import read_numbers

_EXPOSURE_REMEDY = (
    "exposure_col needs a positive number in each row, such as a size factor or a population, "
    "and not its logarithm. Give 1 where none applies, or leave the row out."
)
_CENSORING_REMEDY = (
    "censored_col needs -1 where the true value is at most y, 1 where it is at least y, and 0 "
    "where y is exact."
)


def read_exposure(column: Column) -> Array:
    exposure = _numbers(column, _EXPOSURE_REMEDY)
    _refuse(column, np.isnan(exposure), "a missing exposure", _EXPOSURE_REMEDY)
    _refuse(column, exposure <= 0, "an exposure that is not positive", _EXPOSURE_REMEDY)
    return exposure


def read_censoring(column: Column) -> Array:
    codes = _numbers(column, _CENSORING_REMEDY)
    unknown = ~np.isin(codes, (-1, 0, 1))
    _refuse(column, unknown, "an unknown censoring code", _CENSORING_REMEDY)
    # A flag for "below the limit" would silently be read as "above it".
    flags = codes == 1
    flags[flags] = [isinstance(cell, (bool, np.bool_)) for cell in column.values[flags].tolist()]
    _refuse(column, flags, "a flag that names no side", _CENSORING_REMEDY)
    return codes.astype(np.intp)


def _numbers(column: Column, remedy: str) -> Array:
    numbers = read_numbers(column, remedy)
    if numbers.kind != "number":
        raise ValueError(f"{column.title} holds {numbers.kind}s. {remedy}")
    return numbers.coarse


def _refuse(column: Column, bad: Array, problem: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(f"{column.describe_first(bad, problem)} {remedy}")
