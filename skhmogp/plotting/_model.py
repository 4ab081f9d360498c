"""Find the labels that the user chose among those of a model."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._numerics.types import Array
from .._table.labels import label_key
from ._canvas import label_text


def positions_of(parameter: str, chosen: Any, known: Array) -> Array:
    """The places in `known` of one label or of several, in the order given."""
    places = {_key(label): place for place, label in enumerate(known)}
    is_one = isinstance(chosen, str | bytes) or not isinstance(chosen, Iterable)
    if is_one or (isinstance(chosen, tuple) and _key(chosen) in places):
        chosen = [chosen]
    labels = list(chosen)
    if not labels:
        raise ValueError(f"{parameter} is empty. Give at least one label, or None.")
    for label in labels:
        if _key(label) not in places:
            raise ValueError(
                f"{parameter} holds {_plain(label)!r}, which is not among the model's "
                f"{parameter}. {_suggestion(label, known)}See its attribute {parameter}_."
            )
    return np.array(list(dict.fromkeys(places[_key(label)] for label in labels)))


def _key(label: Any) -> Any:
    return label_key(_plain(label))


def _plain(label: Any) -> Any:
    if isinstance(label, tuple | list):
        return tuple(map(_plain, label))
    is_time = isinstance(label, np.datetime64 | np.timedelta64)
    return label.item() if isinstance(label, np.generic) and not is_time else label


def _suggestion(label: Any, known: Array) -> str:
    by_text = {label_text(other).casefold(): other for other in known}
    close = difflib.get_close_matches(label_text(label).casefold(), by_text, n=1)
    return f"Did you mean {_plain(by_text[close[0]])!r}? " if close else ""
