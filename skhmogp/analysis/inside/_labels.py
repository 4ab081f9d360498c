"""Between the labels that the user knows and a model's codes."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._numerics.indexing import distinct_rows
from ..._numerics.types import Array
from ..._table import Codebook
from ..._table.labels import label_array, label_key
from ..._table.rows import Rows


def positions_of(parameter: str, chosen: Any, known: Array) -> Array:
    """The places in `known` of one label or of several, in the order given."""
    places = {_key(label): place for place, label in enumerate(known)}
    is_one = isinstance(chosen, str | bytes) or not isinstance(chosen, Iterable)
    if is_one or (isinstance(chosen, tuple) and _key(chosen) in places):
        chosen = [chosen]
    labels = list(chosen)
    if not labels:
        raise ValueError(f"{parameter} is empty. Give at least one label, or None.")
    if isinstance(labels[0], bool | np.bool_) and not isinstance(known[0], bool | np.bool_):
        raise ValueError(
            f"{parameter} holds True or False, and needs labels. For a mask, pass "
            f"model.{parameter}_[mask]."
        )
    for label in labels:
        if _key(label) not in places:
            raise ValueError(
                f"{parameter} holds {_plain(label)!r}, which is not among the model's "
                f"{parameter}. {_suggestion(label, known)}See its attribute {parameter}_."
            )
    return np.array(list(dict.fromkeys(places[_key(label)] for label in labels)))


def chosen_outputs(codebook: Codebook, outputs: Any) -> Array:
    """The codes of the outputs that are asked for; of all, in the order of their labels."""
    if outputs is None:
        return codebook.output_order
    return positions_of("outputs", outputs, codebook.output_labels)


def require_replicas(codebook: Codebook, instead: str) -> None:
    if not codebook.n_replicas:
        raise ValueError(
            f"by='replica', but the model has no replicas. Fit it with replica_col, or use "
            f"by={instead!r}."
        )


def group_labels(codebook: Codebook, group: Array) -> Array:
    """Each row's group: a tuple for several group columns, and None without any."""
    first, which = distinct_rows(group)
    paths = [
        tuple(level.labels[code] for level, code in zip(codebook.groups, codes, strict=True))
        for codes in group[first]
    ]
    if not codebook.groups:
        return np.full(len(group), None)
    return label_array([path if len(path) > 1 else path[0] for path in paths])[which]


def replica_labels(codebook: Codebook, rows: Rows) -> Array:
    """Each row's replica: a tuple for nested levels, and None without any."""
    if not codebook.n_replicas:
        return np.full(len(rows), None)
    return codebook.replica_labels[rows.replica[:, -1]]


def label_order(codebook: Codebook, rows: Rows) -> Array:
    """The order of some rows by their replicas' labels, then their inputs and their groups'."""
    keys = [
        level.label_ranks()[codes]
        for level, codes in zip(codebook.groups, rows.group.T, strict=True)
    ]
    keys = [*rows.x.T, *keys]
    if codebook.n_replicas:
        # Rows of no replica have the code -1, and so all get one rank.
        keys.insert(0, np.argsort(codebook.replica_order)[rows.replica[:, -1]])
    return np.lexsort(keys[::-1]) if keys else np.arange(len(rows))


def _key(label: Any) -> Any:
    return label_key(_plain(label))


def _plain(label: Any) -> Any:
    if isinstance(label, tuple | list):
        return tuple(map(_plain, label))
    is_time = isinstance(label, np.datetime64 | np.timedelta64)
    return label.item() if isinstance(label, np.generic) and not is_time else label


def _suggestion(label: Any, known: Array) -> str:
    by_text = {str(other).casefold(): other for other in known}
    close = difflib.get_close_matches(str(label).casefold(), by_text, n=1)
    return f"Did you mean {_plain(by_text[close[0]])!r}? " if close else ""
