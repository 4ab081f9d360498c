"""Periods, intervals, UUIDs, times of day and members of an Enum, as tuples of plain values.

A recipe rebuilds its label from a stored model, and recipes sort as their labels do:

    ("uuid", integer)    ("time", ISO)    ("period", frequency, ordinal)
    ("interval", left, right, closed)     ("enum", module, class, position, name)
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from importlib import import_module
from typing import Any
from uuid import UUID

from ..cells import DATE_TYPES, DURATION_TYPES


def recipe_of(label: Any) -> tuple[Any, ...]:
    """Empty for a label of any other type."""
    kind = type(label)
    if isinstance(label, UUID):
        return "uuid", label.int
    if isinstance(label, dt.time):
        return "time", label.isoformat()
    if isinstance(label, Enum) and label.name in kind.__members__:
        position = list(kind.__members__).index(label.name)
        return "enum", kind.__module__, kind.__qualname__, position, label.name
    if kind.__module__.partition(".")[0] == "pandas":
        if kind.__name__ == "Period":
            return "period", label.freqstr, label.ordinal
        if kind.__name__ == "Interval":
            return "interval", label.left, label.right, label.closed
    return ()


def from_recipe(recipe: tuple[Any, ...]) -> Any:
    """The label, or None where this program lacks its type. No module of the user's is imported."""
    with suppress(ImportError, ValueError, TypeError, OverflowError):
        match recipe:
            case "uuid", int(number):
                return UUID(int=number)
            case "time", str(text):
                return dt.time.fromisoformat(text)
            case "period", str(frequency), int(ordinal):
                return import_module("pandas").Period(ordinal=ordinal, freq=frequency)
            case "interval", left, right, str(closed):
                return import_module("pandas").Interval(_end(left), _end(right), closed)
            case "enum", str(module), str(qualified), int(), str(name):
                # A notebook's cell that ran twice leaves two such classes; the later one counts.
                for kind in reversed(list(_subclasses(Enum))):
                    if (kind.__module__, kind.__qualname__) == (module, qualified):
                        return kind.__members__.get(name)
    return None


def _end(value: Any) -> Any:
    if isinstance(value, DATE_TYPES):
        return import_module("pandas").Timestamp(value)
    return import_module("pandas").Timedelta(value) if isinstance(value, DURATION_TYPES) else value


def _subclasses(kind: type[Enum]) -> Iterator[Any]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)
