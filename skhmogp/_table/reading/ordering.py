"""Number outputs and replicas by what they hold, so that names and row order change nothing."""

from __future__ import annotations

import numpy as np

from ..._numerics.indexing import varies
from ..._numerics.sorting import order_within, ranks_by
from ..._numerics.types import Array
from ..levels import Level

# How many steps a difference may travel between outputs and replicas to break a tie.
_REFINEMENTS = 3


def codes_by_content(
    levels: tuple[Level, ...], n_fixed: list[int], codes: Array, content: list[Array], n_groups: int
) -> list[Array]:
    """Return each level's new code for each old one. Its first `n_fixed` codes stay.

    `codes` is (N, levels), and `content` lists columns of N values, y first. Only comparisons
    of values are used, never sums, so their units don't matter either. The last `n_groups`
    levels are groups.
    """
    classes = [
        _by_order_statistics(column, len(level), fixed, content)
        for level, fixed, column in zip(levels, n_fixed, codes.T, strict=True)
    ]
    # Outputs that never vary come last, so that a solver can fit the others first.
    fixed = np.minimum(np.arange(len(levels[0])), n_fixed[0])
    classes[0] = ranks_by([fixed, ~varies(codes[:, 0], content[0], len(fixed)), classes[0]])
    for depth, level in enumerate(levels):
        if _has_ties(classes[depth]):
            classes = _refined(classes, codes, content)
        if _has_ties(classes[depth]):
            parent_codes = classes[depth - 1] if 1 < depth < len(levels) - n_groups else None
            classes[depth] = ranks_by([classes[depth], level.label_ranks(parent_codes)])
    return classes


def _by_order_statistics(groups: Array, size: int, n_fixed: int, content: list[Array]) -> Array:
    counts = np.bincount(groups, minlength=size)
    starts = np.cumsum(counts) - counts
    classes = ranks_by([np.minimum(np.arange(size), n_fixed), -counts])
    for values in content:
        if not _has_ties(classes):
            break
        ordered = values[order_within(groups, values)]
        # Only fixed codes can be without rows, and the first key has placed those.
        offsets = (counts - 1) // 2, 0, counts - 1
        classes = ranks_by([classes, *(ordered.take(starts + k, mode="clip") for k in offsets)])
    return classes


def _has_ties(classes: Array) -> bool:
    return bool(classes.max() + 1 < len(classes))


def _refined(classes: list[Array], codes: Array, content: list[Array]) -> list[Array]:
    """Split tied groups by a digest of all their rows, and of the groups that share them."""
    content_ranks = ranks_by(content).astype(np.uint64)
    for _ in range(_REFINEMENTS):
        rows = _scrambled(content_ranks)
        for ranks, column in zip(classes, codes.T, strict=True):
            rows = _scrambled(rows + ranks[column].astype(np.uint64))
        digests = [np.zeros(len(ranks), dtype=np.uint64) for ranks in classes]
        for digest, column in zip(digests, codes.T, strict=True):
            np.add.at(digest, column, rows)
        classes = [ranks_by(list(pair)) for pair in zip(classes, digests, strict=True)]
    return classes


def _scrambled(words: Array) -> Array:
    """Mix the bits, so that different sets of words hardly ever have the same sum."""
    for _ in range(3):
        words = (words + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        words ^= words >> np.uint64(29)
    return words
