"""The order that a categorical column declares, and a y of grades as positions in that order."""

from __future__ import annotations

import math
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._numerics.types import Array
from ..arrow import dictionary_order
from ..cells import is_missing, show
from ..columns import Column, column_from_array
from ..labels import label_key, plain_label, read_labels
from ..numeric import is_number, read_numbers

Categories = tuple[Any, ...]


def ordered_categories(data: Any, position: int = 0) -> Categories:
    """Those of a column, or of a table's column, from the lowest. Empty if it declares no order.

    An order is that of an ordered categorical of pandas, a polars Enum, or an Arrow dictionary.
    """
    if hasattr(data, "column_names"):  # an Arrow table or batch
        data = data.column(position)
    elif isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame):
        data = frame[:, position].to_native() if frame.columns else None
    dtype = getattr(data, "dtype", None)
    is_ordered = getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum"
    listed = getattr(dtype, "categories", ()) if is_ordered else dictionary_order(data)
    labels = (plain_label(each) for each in listed if not is_missing(each))
    return tuple(label for label in labels if label not in (math.inf, -math.inf))


def word_categories(y: Any) -> Categories:
    """`ordered_categories`, unless they are all numbers, which stand for themselves."""
    categories = ordered_categories(y)
    return () if all(map(is_number, categories)) else categories


def check_numbers_rise(categories: Categories) -> None:
    if categories and all(map(is_number, categories)):
        column = column_from_array(np.array(categories, dtype=object), "y")
        if (np.diff(read_numbers(column, "").coarse) <= 0).any():
            raise ValueError(
                f"y's categories are numbers, ordered as {_listed(categories)}, but numbers are "
                "graded by their size. Pass the codes, such as y.cat.codes, to keep this order."
            )


def positions_among(categories: Categories, column: Column) -> Array | None:
    """NaN where missing. None if the column holds no words, but their positions already."""
    labels = read_labels(column)
    position = {label_key(label): place for place, label in enumerate(categories)}
    found = np.array([*(position.get(label_key(each), -1) for each in labels.distinct), np.nan])
    if (found[:-1] < 0).all() and all(map(is_number, labels.distinct)):
        return None
    if (unknown := found[labels.places] < 0).any():
        raise ValueError(
            f"{column.describe_first(unknown, 'a grade never seen in fit')} The grades are "
            f"{_listed(categories)}. Recode it, or fit again on rows that include it."
        )
    return found[labels.places]


def _listed(categories: Categories) -> str:
    return " < ".join(map(show, categories))
