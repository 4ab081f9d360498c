"""Say which of a sheet's entries are the names of a matrix's samples."""

from __future__ import annotations

import datetime as dt
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

from .._numerics.types import Array
from .._table.cells import DATE_TYPES, DURATION_TYPES, is_missing, nanoseconds
from .._table.notices import warn
from ._entries import listed

Names = Sequence[Any] | Array

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def is_text(names: Iterable[Any]) -> bool:
    return any(isinstance(name, str) for name in names)


def is_dated(names: Iterable[Any]) -> bool:
    return any(isinstance(name, DATE_TYPES + DURATION_TYPES) for name in names)


def is_unnamed(names: Names) -> bool:
    """Whether these are the labels that pandas gives when there are none."""
    return list(map(str, names)) == list(map(str, range(len(names)))) and not is_text(names)


def shared_names(sample_names: Names, entries: Names) -> tuple[int, bool]:
    """Return how many names both have, and whether one side has no others."""
    ours, theirs = (set(keys) - {None} for keys in _keys(sample_names, entries))
    return len(ours & theirs), ours <= theirs or theirs <= ours


def match_names(sample_names: Names, sheet_names: Array) -> tuple[list[int], list[int]]:
    """Return the positions, in the matrix and in the sheet, of the samples that both name."""
    ours, theirs = _keys(sample_names, sheet_names)
    _refuse_repeats("samples has several rows", sheet_names, theirs)
    _refuse_repeats("values has several samples", sample_names, ours)
    row_of = {key: row for row, key in enumerate(theirs) if key is not None}
    positions = [position for position, key in enumerate(ours) if key in row_of]
    rows = [row_of[ours[position]] for position in positions]
    only_in = {"values": _others(sample_names, positions), "samples": _others(sheet_names, rows)}
    report = " ".join(f"Only in {side}: {listed(rest)}." for side, rest in only_in.items() if rest)
    if not positions:
        raise ValueError(
            f"No sample name is in both values and samples. {report} Make the names agree, set "
            "sample_col, or pass samples without names to pair them by position."
        )
    if report:
        warn(f"Samples whose names don't match were left out. {report}")
    return positions, rows


def _others(names: Names, matched: list[int]) -> list[Any]:
    return [names[place] for place in sorted(set(range(len(names))) - set(matched))]


def _refuse_repeats(problem: str, names: Names, keys: list[Hashable]) -> None:
    counts = Counter(key for key in keys if key is not None)
    repeats = {key: name for key, name in zip(keys, names, strict=True) if counts[key] > 1}
    if repeats:
        raise ValueError(f"{problem} for {listed(repeats.values())}. Keep one for each.")


def _keys(first: Names, second: Names) -> tuple[list[Hashable], list[Hashable]]:
    """Keys that are equal where names are the same, and None where a name is missing."""
    # A file's header is text even where the sheet's column is read as numbers or dates.
    parse = not (is_text(first) and is_text(second))
    return [_key(name, parse) for name in first], [_key(name, parse) for name in second]


def _key(name: Any, parse: bool) -> Hashable:
    if is_missing(name):
        return None
    if not parse:
        return str(name)
    if isinstance(name, str) and _DATE.match(name):
        with suppress(ValueError):
            name = dt.datetime.fromisoformat(name)
    if isinstance(name, DATE_TYPES):
        # A time without a zone is not known to be any one instant.
        return "date", getattr(name, "tzinfo", None) is None, nanoseconds(name)
    if isinstance(name, DURATION_TYPES):
        return "duration", nanoseconds(name)
    text = str(name).strip()
    return Decimal(text) if _NUMBER.fullmatch(text) else text
