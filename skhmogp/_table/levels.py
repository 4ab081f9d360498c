"""The known labels of one column, and the codes that they give to rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._numerics.sorting import numbered
from .._numerics.types import Array
from .labels import Labels, label_key, sort_key


@dataclass(frozen=True)
class Level:
    """The outputs, one level of replicas, or the groups or batches of one column.

    A code stands for a label under a parent, which is a code of the level above. Outputs, groups,
    batches and outermost replicas have parent 0. `order` holds the categories of a group column
    that declares their order, from the lowest.
    """

    name: str
    labels: tuple[Any, ...] = ()
    parents: tuple[int, ...] = ()
    order: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return len(self.labels)

    def extended(self, column: Labels, parents: Array) -> tuple[Level, Array]:
        """Return this level with the column's new labels appended, and the rows' codes."""
        width = len(column.distinct)
        pairs, pair_of_row = numbered(parents * width + column.places)
        pair_parents, pair_places = np.divmod(pairs, width)
        known = self._codes()
        codes = np.array(
            [
                known.get((parent, label_key(column.distinct[place])), -1)
                for parent, place in zip(pair_parents.tolist(), pair_places.tolist(), strict=True)
            ],
            dtype=np.intp,
        )
        new = codes < 0
        codes[new] = len(self) + np.arange(np.count_nonzero(new))
        level = Level(
            self.name,
            self.labels + tuple(column.distinct[place] for place in pair_places[new].tolist()),
            self.parents + tuple(pair_parents[new].tolist()),
            self.order,
        )
        return level, codes[pair_of_row]

    def renumbered(self, new_codes: Array, new_parent_codes: Array) -> Level:
        order = np.argsort(new_codes)
        return replace(
            self,
            labels=tuple(self.labels[code] for code in order),
            parents=tuple(new_parent_codes[np.array(self.parents)[order]].tolist()),
        )

    def codes_in(self, other: Level) -> Array:
        """The other level's code for each of ours, or -1. For levels without parents."""
        theirs = other._codes()
        return np.array([theirs.get(key, -1) for key in self._codes()], dtype=np.intp)

    def label_ranks(self, parent_ranks: Array | None = None) -> Array:
        """Each code's place when sorted by its parent's rank, then by `order`, then by label."""
        above = [0] * len(self) if parent_ranks is None else parent_ranks[list(self.parents)]
        declared = {label_key(label): place for place, label in enumerate(self.order)}
        keys = [
            (parent, declared.get(label_key(label), len(declared)), sort_key(label))
            for parent, label in zip(above, self.labels, strict=True)
        ]
        return np.argsort(sorted(range(len(self)), key=keys.__getitem__))

    def has_duplicates(self) -> bool:
        return len(self._codes()) < len(self)

    def _codes(self) -> dict[tuple[int, Hashable], int]:
        keys = zip(self.parents, map(label_key, self.labels), strict=True)
        return {key: code for code, key in enumerate(keys)}


def extend_levels(
    levels: tuple[Level, ...], columns: list[Labels]
) -> tuple[tuple[Level, ...], Array]:
    """Code rows in all levels: the outputs first, then replicas from the outermost.

    Returns the extended levels and codes of shape (N, len(levels)).
    """
    codes = np.zeros((len(columns[0].places), len(levels)), dtype=np.intp)
    extended = []
    for depth, (level, column) in enumerate(zip(levels, columns, strict=True)):
        parents = codes[:, depth - 1] if depth > 1 else np.zeros(len(codes), dtype=np.intp)
        level, codes[:, depth] = level.extended(column, parents)
        extended.append(level)
    return tuple(extended), codes


def extend_groups(
    groups: tuple[Level, ...], columns: list[Labels], n_rows: int
) -> tuple[tuple[Level, ...], Array]:
    """As `extend_levels`, for columns that are not nested."""
    codes = np.zeros((n_rows, len(groups)), dtype=np.intp)
    extended = []
    for index, (level, column) in enumerate(zip(groups, columns, strict=True)):
        level, codes[:, index] = level.extended(column, np.zeros(n_rows, dtype=np.intp))
        extended.append(level)
    return tuple(extended), codes


def renumber_levels(
    levels: tuple[Level, ...], codes: Array, new_codes: list[Array], n_groups: int = 0
) -> tuple[tuple[Level, ...], Array]:
    """Give code c of each level the code `new_codes[depth][c]`.

    The last `n_groups` levels are groups or batches.
    """
    nested = range(2, len(levels) - n_groups)
    no_parent = np.zeros(1, dtype=np.intp)
    levels = tuple(
        level.renumbered(new_codes[depth], new_codes[depth - 1] if depth in nested else no_parent)
        for depth, level in enumerate(levels)
    )
    return levels, np.column_stack([new[old] for new, old in zip(new_codes, codes.T, strict=True)])


def ranks_by_label(levels: tuple[Level, ...]) -> list[Array]:
    """For each level, each code's place in the sorted order of labels, or of their paths."""
    ranks: list[Array] = []
    for depth, level in enumerate(levels):
        ranks.append(level.label_ranks(ranks[-1] if depth > 1 else None))
    return ranks
