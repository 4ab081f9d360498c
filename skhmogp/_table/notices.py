"""Warnings about tables that can be read, but may not say what their author meant."""

from __future__ import annotations

import inspect
import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._numerics.types import Array
from .cells import DATE_TYPES, show
from .labels import label_key
from .levels import Level
from .numeric import LARGEST_EXACT_INTEGER

_EXAMPLES = 3
_SUMMARY_LABELS = {"total", "totals", "grandtotal", "sum", "mean", "average"}
# Colour codes, spaces, control and zero-width characters, and punctuation at the end.
_UNNOTICED = re.compile(r"\x1b\[[\d;]*m|[\s\x00-\x1f\u200b-\u200d\u2060\ufeff]|[.,;:]\s*$")
# The zone, a time of midnight, zero decimals, and whatever stands between the date and the time.
_IDLE_DATE_PARTS = re.compile(r"([T ]00:00:00)?(\.0+)?([+-]\d\d:\d\d)?$|[T ]")
_RECORD: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextmanager
def recording() -> Iterator[list[str]]:
    """A list of this thread's warnings, whatever the user's filters do with them."""
    messages: list[str] = []
    token = _RECORD.set(messages)
    try:
        yield messages
    finally:
        _RECORD.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package."""
    if (messages := _RECORD.get()) is not None:
        messages.append(message)
    package = __name__.partition(".")[0]
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def warn_of_dropped_rows(missing: Array) -> None:
    warn(
        f"Left out {np.count_nonzero(missing)} of {len(missing)} rows, which are empty or have "
        f"no y. The first is row {np.argmax(missing)}, counting from 0."
    )


def warn_of_unseen_outputs(level: Level, n_known: int, codes: Array) -> None:
    if unseen := level.labels[n_known:]:
        warn(
            f"{len(unseen)} output(s) in {np.count_nonzero(codes >= n_known)} row(s) were never "
            f"seen in fit: {listed([show(label) for label in unseen[: _EXAMPLES + 1]])}. They "
            "are predicted from the prior. Use condition() to add measurements of them; in "
            "cross-validation, use a splitter from skhmogp.model_selection."
        )


def warn_of_unseen_groups(title: str, level: Level, n_known: int, codes: Array) -> None:
    if unseen := level.labels[n_known:]:
        warn(
            f"{title} has {len(unseen)} group(s) in {np.count_nonzero(codes >= n_known)} row(s) "
            f"that were never seen in fit: "
            f"{listed([show(label) for label in unseen[: _EXAMPLES + 1]])}. Their effect is "
            "predicted from the prior. Use condition() to add measurements of them."
        )


def warn_of_near_misses(title: str, level: Level, n_known: int, among_new: bool) -> None:
    """Warn where a new label resembles a known one, or with `among_new` another new one."""
    if len(level) == n_known:
        return
    known = {label_key(label) for label in level.labels[:n_known]}
    seen = {_likeness(label): label for label in level.labels[:n_known]}
    pairs: dict[Hashable, tuple[Any, Any]] = {}
    for label in level.labels[n_known:]:
        key, likeness = label_key(label), _likeness(label)
        other = seen.setdefault(likeness, label) if among_new else seen.get(likeness, label)
        if other is not label and key not in known and key != label_key(other):
            pairs[key] = other, label
    if pairs:
        shown = [f"{show(a)} and {show(b)}" for a, b in list(pairs.values())[: _EXAMPLES + 1]]
        where = ", in fit and here" if n_known and not among_new else ""
        warn(
            f"{title} has labels that differ only by case, spaces, punctuation, type or rounding"
            f"{where}: {listed(shown)}. They are kept apart. If they mean the same, write them "
            "alike."
        )


def warn_of_rounded_labels(title: str, level: Level, n_known: int) -> None:
    for label in level.labels[n_known:]:
        if isinstance(label, float) and abs(label) >= LARGEST_EXACT_INTEGER:
            warn(
                f"{title} has labels such as {label!r} that are too long for floats, so different "
                "IDs may have become one. Read them as text or integers, for example with "
                "dtype=str in pandas.read_csv, and pass the data frame itself."
            )
            return


def warn_of_summary_row(level: Level, codes: Array) -> None:
    for code in np.flatnonzero(np.bincount(codes) == 1):
        if _likeness(level.labels[code]) in _SUMMARY_LABELS:
            warn(
                f"The output {show(level.labels[code])} has a single row, and looks like a "
                "spreadsheet's summary line. It is fitted as a measurement: drop it if it is none."
            )


def _likeness(label: Any) -> Hashable:
    """The same for labels that a reader would take for one."""
    if isinstance(label, bool):
        return str(label).lower()
    if isinstance(label, int):
        return str(label)
    if isinstance(label, float):
        return str(int(label)) if label.is_integer() else _short(label)
    if isinstance(label, DATE_TYPES):
        return _IDLE_DATE_PARTS.sub("", str(label))
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = _UNNOTICED.sub("", unicodedata.normalize("NFKC", text).casefold())
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdigit() else text


def _short(number: float) -> str:
    """As many digits as survive float32, unless that leaves no decimals."""
    return f"{number:.7g}" if abs(number) < 1e4 else repr(number)


def listed(items: Sequence[str]) -> str:
    return "; ".join(items[:_EXAMPLES]) + ("; and more" if len(items) > _EXAMPLES else "")
