"""Read a y that is an ordered categorical of words, as the positions of its categories."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._numerics.types import Array
from .cells import show
from .columns import Column, as_frame, column_from_array
from .labels import label_key, plain_label, read_labels
from .numeric import is_word, read_numbers

Categories = tuple[Any, ...]


def ordered_categories(y: Any) -> Categories:
    """Those of pandas, or of a polars Enum, from the lowest. Empty for any other y."""
    if (frame := as_frame(y)) is not None and frame.shape[1] == 1:
        y = frame[:, 0].to_native()
    if getattr(getattr(y, "dtype", None), "ordered", False):
        return tuple(map(plain_label, y.dtype.categories))
    series = nw.from_native(y, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and series.dtype == nw.Enum:
        return tuple(series.to_native().dtype.categories)
    return ()


def word_categories(y: Any) -> Categories:
    """`ordered_categories`, unless they are numbers, which stand for themselves."""
    categories = ordered_categories(y)
    return categories if any(map(is_word, categories)) else ()


def check_numbers_rise(categories: Categories) -> None:
    if categories and not any(map(is_word, categories)):
        column = column_from_array(np.array(categories, dtype=object), "y")
        if (np.diff(read_numbers(column, "").coarse) <= 0).any():
            raise ValueError(
                f"y's categories are numbers, ordered as {_listed(categories)}, but numbers are "
                "graded by their size. Pass y.cat.codes to keep this order."
            )


def positions_among(categories: Categories, column: Column) -> Array | None:
    """NaN where missing. None if the column holds no words, but their positions already."""
    labels = read_labels(column)
    position = {label_key(label): place for place, label in enumerate(categories)}
    found = np.array([*(position.get(label_key(each), -1) for each in labels.distinct), np.nan])
    if (found[:-1] < 0).all() and not any(map(is_word, labels.distinct)):
        return None
    if (unknown := found[labels.places] < 0).any():
        raise ValueError(
            f"{column.describe_first(unknown, 'a grade never seen in fit')} The grades are "
            f"{_listed(categories)}. Recode it, or fit again on rows that include it."
        )
    return found[labels.places]


def _listed(categories: Categories) -> str:
    return " < ".join(map(show, categories))
