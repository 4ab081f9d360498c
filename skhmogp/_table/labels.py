"""Read a column of labels, and say when two labels are the same."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from .._numerics.types import Array
from .cells import DATE_TYPES, DURATION_TYPES, factorize, is_missing, nanoseconds
from .columns import Column
from .numeric import refuse_unhashable
from .stored.recipes import recipe_of

NUMBER_TYPES = (int, float, Decimal)

_OWN_KEYS = {str, int, float, bool, bytes, Decimal}


@dataclass(frozen=True)
class Labels:
    """A column as its distinct labels, and each row's place among them; -1 where missing."""

    places: Array
    distinct: list[Any]


@dataclass(frozen=True)
class ForeignLabel:
    """Stands in a stored model for a label of a type that can't be stored, and matches it."""

    type_name: str
    text: str
    recipe: tuple[Any, ...] = ()

    def __str__(self) -> str:
        return self.text


def read_labels(column: Column) -> Labels:
    places, cells = _distinct_cells(column)
    if not column.null.any() and all(type(cell) is str and cell.strip() for cell in cells):
        return Labels(places, cells)
    absent = np.array([is_missing(cell) for cell in cells], dtype=bool)
    places[column.null | absent[places]] = -1
    infinite = np.array([isinstance(c, (float, np.floating)) and math.isinf(c) for c in cells])
    if infinite.any() and (bad := infinite[places] & (places >= 0)).any():
        raise ValueError(
            f"{column.describe_first(bad, 'an infinite label')} Correct it or leave the row out."
        )
    # Cells that Python tells apart can be one label: a date and its midnight, for one.
    merged = np.full(len(cells) + 1, -1)
    place_of_key: dict[Hashable, int] = {}
    distinct: list[Any] = []
    for place in np.flatnonzero(np.bincount(places + 1)[1:]).tolist():
        label = plain_label(cells[place])
        merged[place] = place_of_key.setdefault(label_key(label), len(distinct))
        if len(place_of_key) > len(distinct):
            distinct.append(label)
    return Labels(merged[places], distinct)


def label_key(label: Any) -> Hashable:
    """Equal for labels that are the same: 1 and 1.0, or one instant in two time zones."""
    if type(label) in _OWN_KEYS:
        return label
    if isinstance(label, DATE_TYPES):
        return "date", nanoseconds(label)
    if isinstance(label, DURATION_TYPES):
        return "duration", nanoseconds(label)
    if isinstance(label, tuple):
        return "tuple", tuple(map(label_key, label))
    if isinstance(label, ForeignLabel):
        return "other", label.type_name, label.text
    return "other", type(label).__name__, str(label)


def sort_key(label: Any) -> tuple[str, Any]:
    """Orders labels of any mix of types."""
    if isinstance(label, tuple):
        return "tuple", tuple(map(sort_key, label))
    key = label_key(label)
    if isinstance(key, tuple) and key[0] == "other":
        return "other", (key[1], sort_key(plain_recipe(label)), key[2])
    if isinstance(key, tuple):
        return key[0], key[1:]
    return ("a number" if isinstance(key, NUMBER_TYPES) else type(key).__name__), key


def plain_recipe(label: Any) -> tuple[Any, ...]:
    return label.recipe if isinstance(label, ForeignLabel) else plain_label(recipe_of(label))


def label_array(labels: Sequence[Any]) -> Array:
    """Labels with a NumPy dtype where one holds them all exactly, and as objects otherwise."""
    types = set(map(type, labels))
    if types == {int} and min(labels) >= -(2**63) and max(labels) < 2**63:
        return np.array(labels, dtype=np.int64)
    times = types in ({np.datetime64}, {np.timedelta64})
    if types in ({bool}, {float}) or (times and len({label.dtype for label in labels}) == 1):
        return np.array(labels)
    return np.fromiter(labels, dtype=object, count=len(labels))


def _distinct_cells(column: Column) -> tuple[Array, list[Any]]:
    if column.values.dtype.kind not in "biufMm":
        try:
            return factorize(column.values)
        except TypeError:
            refuse_unhashable(column)
            raise
    cells, places = np.unique(column.values, return_inverse=True)
    if cells.dtype.kind not in "Mm":
        return places, cells.tolist()
    return places, [_in_zone(cell, column.zone) for cell in cells]


def _in_zone(time: Any, zone: dt.tzinfo | None) -> Any:
    # A datetime has no nanoseconds, so a label with some stays a datetime64, in UTC.
    if zone is None or np.isnat(time) or nanoseconds(time) % 1000:
        return time
    return time.astype("M8[us]").item().replace(tzinfo=dt.UTC).astimezone(zone)


def plain_label(cell: Any) -> Any:
    """The label as a type of Python's own, or as a NumPy date or duration."""
    if type(cell) in _OWN_KEYS or isinstance(cell, (np.datetime64, np.timedelta64)):
        return cell
    if isinstance(cell, np.generic):
        return float(cell) if isinstance(cell, np.floating) else cell.item()
    if hasattr(cell, "asm8"):  # a pandas date or duration
        return _in_zone(cell.asm8, getattr(cell, "tzinfo", None))
    if isinstance(cell, tuple):
        return tuple(map(plain_label, cell))
    if isinstance(cell, str):
        return str.__str__(cell)
    if isinstance(cell, (int, float)):
        return int(cell) if isinstance(cell, int) else float(cell)
    return cell
