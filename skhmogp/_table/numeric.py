"""Read a column of numbers, numeric text, dates or durations without losing a digit."""

from __future__ import annotations

import datetime as dt
import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .._numerics.types import Array
from .cells import (
    DATE_TYPES,
    DURATION_TYPES,
    NANOSECONDS_PER_SECOND,
    chunks,
    factorize,
    is_missing,
    nanoseconds,
    split_seconds,
    zone_name,
)
from .columns import Column

KINDS = ("number", "date", "duration")
LARGEST_EXACT_INTEGER = 2**53

_GROUPED_DIGITS = re.compile(r"[+-]?\d[\d.,'’\s]*[,'’\s.]\d+([eE][+-]?\d+)?")
_DATE_TEXT = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(\D|$)|\d{4}-\d\d$"
    r"|(?=.*\d).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b",
    re.IGNORECASE,
)
_DURATION_TEXT = re.compile(r"(\d+ days?,? *)?\d+:\d\d|\d+ days?$")


@dataclass(frozen=True)
class Numbers:
    """Values as `coarse + fine`: one float can't hold 64-bit integers or nanosecond dates.

    Dates are seconds from 1970 in UTC, and durations seconds. `coarse` is NaN where missing.
    """

    kind: str
    coarse: Array
    fine: Array
    zoned: bool = False
    zone: str = ""  # the time zone's name, if it has one
    n_offsets: int = 1  # from UTC, among cells that each carry their own

    def take(self, index: Array) -> Numbers:
        return replace(self, coarse=self.coarse[index], fine=self.fine[index])


def read_numbers(column: Column, text_remedy: str) -> Numbers:
    """Missing cells become NaN. Infinite values and text that is no number are errors."""
    values, null = column.values, column.null
    if values.dtype.kind in "OU":
        values = _narrowed(values)
    if values.dtype.kind in "Mm":
        zone = column.zone or getattr(column.values[0], "tzinfo", None) if len(values) else None
        numbers = _from_times(values, zone)
    elif values.dtype.kind in "iu":
        numbers = _from_integers(values)
    elif values.dtype.kind in "bf":
        numbers = Numbers("number", values.astype(np.float64), np.zeros(len(values)))
    else:
        numbers = _from_cells(column, text_remedy)
    numbers.coarse[null] = np.nan
    if (infinite := np.isinf(numbers.coarse)).any():
        raise ValueError(
            column.describe_first(infinite, "an infinite value")
            + " Correct it or leave the row out; log(0) and division by 0 are common causes."
        )
    return numbers


def is_number(cell: Any) -> bool:
    """Whether the cell is a number, or text that can be read as one."""
    try:
        return _read_cell(cell)[0] == "number"
    except ValueError:
        return False


def is_word(cell: Any) -> bool:
    """Whether the cell is neither a number nor a date, nor text that spells one."""
    try:
        _read_cell(cell)
    except ValueError:
        return not isinstance(cell, (str, bytes)) or _parsing_remedy(cell) is None
    return False


def refuse_unhashable(column: Column) -> None:
    """Raise for the first cell that is a list, a dict or the like."""
    bad = np.array([type(cell).__hash__ is None for cell in column.values])
    if bad.any():
        raise TypeError(
            column.describe_first(bad, "a collection")
            + " Each cell of this argument must be a string, a number or a date."
        ) from None


def _narrowed(cells: Array) -> Array:
    """Objects or text as a typed array, where that loses nothing: the fast way for most."""
    types = set(map(type, cells)) if cells.dtype == object else {str}
    with suppress(OverflowError, ValueError):
        if types <= {int, np.int64, np.int32}:
            return cells.astype(np.int64)
        if types <= {float, np.float64, np.float32, type(None)}:
            return cells.astype(np.float64)
        if types <= {int, np.int64, float, np.float64, type(None)}:
            return _unless_rounded(cells.astype(np.float64), cells)
        if types == {str}:
            return _unless_rounded(np.concatenate(list(map(_floats, chunks(cells)))), cells)
        if len(types) == 1 and hasattr(cells[0], "asm8"):  # pandas dates or durations
            return np.array([cell.asm8 for cell in cells])
    return cells


def _unless_rounded(floats: Array, cells: Array) -> Array:
    return cells if (np.abs(floats) >= LARGEST_EXACT_INTEGER).any() else floats


def _floats(texts: list[str]) -> Array:
    if "_" in "".join(texts):
        raise ValueError("Python reads '1_2' as 12, but in a table it is a label")
    return np.array(list(map(float, texts)))


def _from_times(times: Array, zone: dt.tzinfo | None) -> Numbers:
    seconds, rest = split_seconds(times)
    missing = np.isnat(times)
    return Numbers(
        "date" if times.dtype.kind == "M" else "duration",
        np.where(missing, np.nan, seconds),
        np.where(missing, 0, rest) / NANOSECONDS_PER_SECOND,
        zone is not None,
        zone_name(zone),
    )


def _from_integers(integers: Array) -> Numbers:
    integers = integers if integers.dtype.itemsize == 8 else integers.astype(np.int64)
    low = (integers & 0xFFFFFFFF).astype(np.float64)
    high = (integers >> 32).astype(np.float64) * 2.0**32
    coarse = high + low
    return Numbers("number", coarse, low - (coarse - high))


def _from_cells(column: Column, text_remedy: str) -> Numbers:
    try:
        codes, cells = factorize(column.values)
    except TypeError:
        refuse_unhashable(column)
        raise
    if any(type(cell) is dt.datetime and cell.tzinfo is not None for cell in cells):
        # Python takes the two 02:30s of the night when clocks go back for equal.
        codes, cells = np.arange(len(column)), column.values.tolist()
    cells = list(map(_date_if_iso, cells))
    coarse, fine = np.full(len(cells), np.nan), np.zeros(len(cells))
    kinds = np.full(len(cells), -1, dtype=np.int8)
    unreadable = np.zeros(len(cells), dtype=bool)
    for place, cell in enumerate(cells):
        try:
            if not is_missing(cell):
                kind, coarse[place], fine[place] = _read_cell(cell)
                kinds[place] = KINDS.index(kind)
        except ValueError:
            unreadable[place] = True
    if (bad := unreadable[codes] & ~column.null).any():
        remedy = _parsing_remedy(column.values[np.argmax(bad)]) or text_remedy
        raise ValueError(f"{column.describe_first(bad, 'a value that is not a number')} {remedy}")
    kinds[np.isnan(coarse)] = -1
    kind = _common_kind(column, np.where(column.null, -1, kinds[codes]))
    zoned = [cell for cell in cells if kind == "date" and getattr(cell, "tzinfo", None) is not None]
    zone, offsets = zone_name(zoned[0].tzinfo if zoned else None), {c.utcoffset() for c in zoned}
    return Numbers(kind, coarse[codes], fine[codes], bool(zoned), zone, len(offsets))


def _date_if_iso(cell: Any) -> Any:
    """Text such as 2024-03-31 or 2024-03-31 14:00+02:00 has only one reading."""
    with suppress(ValueError):
        if isinstance(cell, str) and not is_number(cell):
            return dt.datetime.fromisoformat(cell.strip())
    return cell


def _common_kind(column: Column, kinds: Array) -> str:
    commonest = int(np.argmax(np.bincount(kinds[kinds >= 0], minlength=1)))
    if (odd := (kinds >= 0) & (kinds != commonest)).any():
        problem = f"a {KINDS[kinds[np.argmax(odd)]]} among its {KINDS[commonest]}s"
        raise ValueError(f"{column.describe_first(odd, problem)} Convert all of it to one type.")
    return KINDS[commonest]


def _read_cell(cell: Any) -> tuple[str, float, float]:
    if isinstance(cell, (str, bytes)):
        return "number", *_read_text(cell if isinstance(cell, str) else cell.decode())
    if hasattr(cell, "to_timestamp"):  # a pandas period stands for its start
        cell = cell.to_timestamp()
    elif isinstance(cell, dt.time):  # how spreadsheets hand over durations under a day
        cell = dt.datetime.combine(dt.date.min, cell, tzinfo=None) - dt.datetime.min
    if isinstance(cell, DATE_TYPES + DURATION_TYPES):
        seconds, rest = divmod(nanoseconds(cell), NANOSECONDS_PER_SECOND)
        kind = "date" if isinstance(cell, DATE_TYPES) else "duration"
        return kind, float(seconds), rest / NANOSECONDS_PER_SECOND
    if isinstance(cell, (int, np.integer)):
        return "number", *_split_integer(int(cell))
    if isinstance(cell, Decimal):
        return "number", *_read_text(str(cell))
    if isinstance(cell, (Real, np.bool_)):
        return "number", float(cell), 0.0
    raise ValueError(cell)


def _read_text(text: str) -> tuple[float, float]:
    if "_" in text:
        raise ValueError(text)
    text = text.replace("\N{MINUS SIGN}", "-").strip()
    value = float(text)
    if abs(value) >= LARGEST_EXACT_INTEGER and math.isfinite(value):
        return _split_integer(int(text)) if text.lstrip("+-").isdigit() else (value, 0.0)
    return value, 0.0


def _split_integer(integer: int) -> tuple[float, float]:
    try:
        coarse = float(integer)
    except OverflowError:
        return math.inf, 0.0
    return coarse, float(integer - int(coarse))


def _parsing_remedy(cell: Any) -> str | None:
    """Advice for text that is a number or a date in a spelling that we won't guess at."""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    text = text.replace("\N{MINUS SIGN}", "-").strip()
    if _DATE_TEXT.match(text):
        return (
            "Date text has to be parsed first, since day and month can be confused: for "
            "example pandas.to_datetime(column, format='%d/%m/%Y'), with your own format."
        )
    if _DURATION_TEXT.match(text):
        return "Times as text have to be parsed first: for example pandas.to_timedelta(column)."
    if _GROUPED_DIGITS.fullmatch(text):
        return (
            "Decimal commas and thousands separators have to be parsed first: for example "
            "pandas.read_csv(path, decimal=',') or pandas.read_csv(path, thousands=',')."
        )
    return None
