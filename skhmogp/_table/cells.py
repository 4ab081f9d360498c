"""What a single cell of a table means."""

from __future__ import annotations

import datetime as dt
import itertools
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np

from .._numerics.types import Array

DATE_TYPES = (dt.date, np.datetime64)
DURATION_TYPES = (dt.timedelta, np.timedelta64)
NANOSECONDS_PER_SECOND = 10**9

_EPOCH = dt.datetime(1970, 1, 1)
_CHUNK = 1 << 16


def is_missing(cell: Any) -> bool:
    if isinstance(cell, (str, bytes)):
        return not cell.strip()
    if isinstance(cell, Decimal):
        return cell.is_nan()
    if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
        return True
    return bool(cell != cell)  # NaN and NaT


def show(cell: Any) -> str:
    """A cell as a message quotes it."""
    if isinstance(cell, DATE_TYPES + DURATION_TYPES):
        return str(cell)
    cell = cell.item() if isinstance(cell, np.generic) else cell
    text = "NaN" if isinstance(cell, float) and cell != cell else repr(cell)
    return text if len(text) <= 60 else text[:57] + "..."


def factorize(values: Array) -> tuple[Array, list[Any]]:
    """Return each cell's place among the distinct cells, and those."""
    places: defaultdict[Any, int] = defaultdict(itertools.count().__next__)
    cells = itertools.chain.from_iterable(chunks(values))
    codes = np.fromiter(map(places.__getitem__, cells), dtype=np.intp, count=len(values))
    return codes, list(places)


def chunks(values: Array) -> Iterator[list[Any]]:
    """Cells a few at a time, so that a string array never exists as Python strings all at once."""
    for start in range(0, len(values), _CHUNK):
        yield values[start : start + _CHUNK].tolist()


def split_seconds(times: Any) -> tuple[Any, Any]:
    """Whole seconds and further nanoseconds of datetime64 or timedelta64 values."""
    kind = times.dtype.kind
    seconds = times.astype(f"{kind}8[s]")
    if np.datetime_data(times.dtype)[0] in ("Y", "M"):
        times = seconds
    return seconds.astype(np.int64), (times - seconds).astype("m8[ns]").astype(np.int64)


def zone_name(zone: dt.tzinfo | None) -> str:
    """Empty for a fixed offset. zoneinfo calls the name its key, and pytz its zone."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or ""


def nanoseconds(cell: Any) -> int:
    """The length of a duration, or a date's distance from 1970. No time zone means UTC."""
    if hasattr(cell, "asm8"):  # pandas keeps nanoseconds that the standard library can't see
        cell = cell.asm8
    if isinstance(cell, np.generic):
        seconds, rest = split_seconds(cell)
        return int(seconds) * NANOSECONDS_PER_SECOND + int(rest)
    if isinstance(cell, dt.datetime):
        cell = cell.replace(tzinfo=None) - _EPOCH - (cell.utcoffset() or dt.timedelta())
    elif isinstance(cell, dt.date):
        cell = cell - _EPOCH.date()
    return (cell.days * 86_400 + cell.seconds) * NANOSECONDS_PER_SECOND + cell.microseconds * 1000
