"""A label as plain JSON data. Stored models hold this, so it must stay readable for good.

Text is a JSON string and a boolean a JSON boolean. Any other label is a list:

    ["int", "12"]    ["float", "0.5"]    ["decimal", "1.50"]    ["bytes", hexadecimal]
    ["date", ISO]    ["datetime", ISO with any offset, name of the time zone or null]
    ["timedelta", "microseconds"]    ["datetime64" or "timedelta64", "count", unit]
    ["tuple", [label, ...]]          ["other", name of the type, text]
    ["other", name of the type, text, [label, ...]], with the parts of a recipe: see `recipes`

Numbers are written as text because many JSON readers round long integers.
"""

from __future__ import annotations

import datetime as dt
import math
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ..cells import zone_name
from ..labels import ForeignLabel, plain_recipe
from .recipes import from_recipe

_MICROSECOND = dt.timedelta(microseconds=1)


def label_to_state(label: Any) -> Any:
    match label:
        case str() | bool():
            return label
        case np.datetime64() | np.timedelta64():
            unit, step = np.datetime_data(label.dtype)
            return [type(label).__name__, str(int(label.astype(np.int64)) * step), unit]
        case int() | float() | Decimal():
            return [type(label).__name__.lower(), str(label)]
        case bytes():
            return ["bytes", label.hex()]
        case dt.datetime():
            return ["datetime", label.isoformat(), zone_name(label.tzinfo) or None]
        case dt.date():
            return ["date", label.isoformat()]
        case dt.timedelta():
            return ["timedelta", str(label // _MICROSECOND)]
        case tuple():
            return ["tuple", list(map(label_to_state, label))]
    name = label.type_name if isinstance(label, ForeignLabel) else type(label).__name__
    recipe = list(map(label_to_state, plain_recipe(label)))
    return ["other", name, str(label), *([recipe] if recipe else [])]


def label_from_state(state: Any) -> Any:
    match state:
        case str() | bool():
            return state
        case ["int", str(text)]:
            return int(text)
        case ["float", str(text)] if math.isfinite(float(text)):
            return float(text)
        case ["decimal", str(text)] if not Decimal(text).is_nan():
            return Decimal(text)
        case ["bytes", str(text)]:
            return bytes.fromhex(text)
        case ["date", str(text)]:
            return dt.date.fromisoformat(text)
        case ["datetime", str(text), str() | None as zone]:
            return _in_named_zone(dt.datetime.fromisoformat(text), zone)
        case ["timedelta", str(text)]:
            return int(text) * _MICROSECOND
        case ["datetime64" | "timedelta64" as kind, str(count), str(unit)] if unit.isalpha():
            return np.int64(int(count)).astype(f"{kind}[{unit}]")
        case ["tuple", list(parts)]:
            return tuple(map(label_from_state, parts))
        case ["other", str(type_name), str(text)]:
            return ForeignLabel(type_name, text)
        case ["other", str(type_name), str(text), list(parts)]:
            recipe = tuple(map(label_from_state, parts))
            label = from_recipe(recipe)
            same = label is not None and (type(label).__name__, str(label)) == (type_name, text)
            return label if same else ForeignLabel(type_name, text, recipe)
    raise ValueError(f"{state!r:.60} is not a label")


def _in_named_zone(time: dt.datetime, zone: str | None) -> dt.datetime:
    if zone is None or time.tzinfo is None:
        return time
    try:
        return time.astimezone(ZoneInfo(zone))
    except (KeyError, OSError):  # a zone unknown here: the offset still fixes the instant
        return time
