"""Read y and the known variance of each measurement."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._numerics.types import Array
from ..arrow import without_arrow_encodings
from ..columns import Column, as_array, as_frame, column_from_array, column_from_series
from ..numeric import read_numbers
from .categories import Categories, positions_among, word_categories

_WIDE_TABLE_REMEDY = (
    "The table must be long, with a row for each measurement and a column of X that names its "
    "output. Convert a wide table with skhmogp.datasets.wide_to_long."
)
_TEXT_REMEDY = (
    "Replace it with a number, or with NaN to leave the row out. Grades in words need "
    "likelihood='ordinal', and y as pandas.Categorical(y, categories, ordered=True)."
)


def read_target(y: Any, categories: Categories = ()) -> Array:
    """Return y as (N,) float64, with NaN where it is missing.

    Words become positions among a model's `categories`, or else among y's own ordered ones.
    """
    return target_values(target_column(y)[0], categories or word_categories(y))


def target_column(y: Any) -> tuple[Column, bool]:
    """Return y's one column, and whether it came as a 2D column vector."""
    return single_column(y, "y", _WIDE_TABLE_REMEDY)


def target_values(column: Column, categories: Categories) -> Array:
    if categories and (positions := positions_among(categories, column)) is not None:
        return positions
    return _plain_numbers(column, _TEXT_REMEDY)


def read_known_variance(
    noise_variance: Any, n_rows: int, kept: Array | None = None
) -> Array | None:
    """Return a variance for each kept row, from one number or one for each row of X."""
    if noise_variance is None:
        return None
    if np.isscalar(noise_variance) or getattr(noise_variance, "shape", None) == ():
        noise_variance = np.full(n_rows, noise_variance)
    remedy = "Pass one number, or one for each row of X."
    column, _ = single_column(noise_variance, "noise_variance", remedy)
    if len(column) != n_rows:
        raise ValueError(f"noise_variance has {len(column)} values, but X {n_rows} rows. {remedy}")
    column = column.take(kept)
    remedy = "Give the square of the standard error, or 0 where none is known."
    variance = _plain_numbers(column, remedy)
    for bad, problem in (np.isnan(variance), "a missing value"), (variance < 0, "a negative value"):
        if bad.any():
            raise ValueError(f"{column.describe_first(bad, problem)} {remedy}")
    return variance


def _plain_numbers(column: Column, text_remedy: str) -> Array:
    numbers = read_numbers(column, text_remedy)
    if numbers.kind != "number":
        raise ValueError(
            f"{column.title} holds {numbers.kind}s. Convert them to numbers, in days for example."
        )
    return numbers.coarse + 0.0  # makes -0.0 and 0.0 the same bits


def single_column(data: Any, name: str, remedy: str) -> tuple[Column, bool]:
    data = without_arrow_encodings(data)
    frame = as_frame(data)
    if frame is None:
        series = nw.from_native(data, series_only=True, pass_through=True)
        if isinstance(series, nw.Series):
            return column_from_series(series, name), False
    values = as_array(data, name) if frame is None else frame
    shape = tuple(values.shape)
    if not shape:
        raise ValueError(f"{name} should be a 1d array, with a value for each row, not {data!r}.")
    if shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} should be a 1d array, but has shape {shape}. {remedy}")
    if frame is not None:
        return column_from_series(frame[:, 0], name), True
    return column_from_array(np.ravel(values), name), len(shape) == 2
