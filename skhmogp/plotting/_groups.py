"""Tell the groups apart by colour. Each combination of the group columns counts as one group."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._numerics.sorting import numbered
from .._numerics.types import Array
from .._table import Codebook
from ._canvas import PALETTE, label_text


def combine_groups(codebook: Codebook, group: Array) -> Array:
    """Number the rows' combinations in the order of their labels; all 0 without groups."""
    combined = np.zeros(len(group), dtype=np.intp)
    for level, codes in zip(codebook.groups, group.T, strict=True):
        combined = numbered(combined * len(level) + level.label_ranks()[codes])[1]
    return combined


def group_name(codebook: Codebook, codes: Array, column: int | None = None) -> str:
    pairs = list(zip(codebook.groups, codes, strict=True))
    pairs = pairs if column is None else [pairs[column]]
    return ", ".join(
        f"{label_text(one.name)} {label_text(one.labels[code])}" for one, code in pairs
    )


def group_styles(n_groups: int) -> list[dict[str, Any]]:
    """For each group, a line's colour; once the colours run out, with other dashes."""
    dashes = "-", "--", ":", "-."
    return [
        {"color": PALETTE[group % len(PALETTE)], "linestyle": dashes[group // len(PALETTE) % 4]}
        for group in range(n_groups)
    ]


def group_colours(shown: Array, n_groups: int) -> dict[int, str]:
    """While the colours last, a group has the same one whichever others are shown."""
    shown = np.unique(shown)
    places = shown if n_groups <= len(PALETTE) else np.arange(len(shown)) % len(PALETTE)
    return {int(group): PALETTE[place] for group, place in zip(shown, places, strict=True)}
