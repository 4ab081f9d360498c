"""How many inducing inputs and latent dimensions a table can afford."""

from __future__ import annotations

import numpy as np

from ..._model.terms.groupings import Grouping
from ..._numerics.indexing import distinct_rows
from ..._numerics.types import Array
from ..._table.rows import Rows, level_codes
from ..settings import Settings
from .basis import Sizes

# A sweep costs some tens of m³ operations for each curve. This bounds their sum.
_CURVE_BUDGET = 3e6
_FEWEST, _USUAL, _ALWAYS_EXACT = 12, 24, 32
_MOST_DIMENSIONS = 32
# Where only long holes are to be filled: the fewest inducing inputs, the fewest outputs in a
# sample, and the share of a curve's steps that may skip a sample.
_COARSEST, _WELL_SHARED, _MOST_SKIPS = 8, 8, 0.05


def curves_of(rows: Rows) -> Array:
    return distinct_rows(np.column_stack([rows.output, rows.replica[:, -1:]]))[1]


def inputs_in_replicas(rows: Rows) -> Array:
    """The number of distinct inputs in each innermost replica."""
    return _inputs_in(level_codes(rows)[:, -1], rows.x)


def _inputs_in(units: Array, x: Array) -> Array:
    return np.bincount(units[distinct_rows(np.column_stack([units, x]))[0]])


def choose_sizes(rows: Rows, settings: Settings) -> Sizes:
    inputs = inputs_in_replicas(rows)
    if settings.n_inducing is not None:
        head = block = settings.n_inducing
    elif settings.sample_effects and inputs.max() > _ALWAYS_EXACT and _has_only_long_holes(rows):
        # Other outputs fill such holes, sample by sample. Fine curves would only compete with
        # them, and few replicas say too little about how fine curves go together.
        head = block = int(np.clip(len(inputs), _COARSEST, _FEWEST))
    else:
        lengths = np.bincount(curves_of(rows))
        least = np.clip(np.median(lengths) + 2, _FEWEST, _USUAL)
        head = block = int(max((_CURVE_BUDGET / len(lengths)) ** (1 / 3), least))
        if inputs.max() <= _ALWAYS_EXACT:
            head, block = max(head, _USUAL), max(block, inputs.max())
    return Sizes(head, int(block), _cheapest_split(rows, head, min(block, inputs.max())))


def _has_only_long_holes(rows: Rows) -> bool:
    """Whether many outputs share each sample, and what is missing are long stretches."""
    first, sample = distinct_rows(np.column_stack([rows.replica[:, -1:], rows.x]))
    n_outputs, curve = rows.output.max() + 1, curves_of(rows)
    if not _WELL_SHARED <= len(rows) / len(first) < 0.98 * n_outputs or rows.x.shape[1] != 1:
        return False
    order = np.lexsort([sample, curve])
    return np.mean(np.diff(sample[order])[np.diff(curve[order]) == 0] > 1) < _MOST_SKIPS


def _cheapest_split(rows: Rows, head: int, block: int) -> int:
    """Outer levels join the head if their units would make the blocks too large."""
    counts = rows.replica.max(axis=0, initial=0) + 1
    costs = []
    for split in range(len(counts)):
        outer, inner = head + block * counts[:split].sum(), block * counts[split:].sum()
        inner /= counts[split]
        costs.append(outer**3 + counts[split] * inner * (inner + outer) ** 2)
    return int(np.argmin(costs)) if costs else 0


def choose_dimensions(n_outputs: int, width: int, settings: Settings) -> int:
    """More dimensions than outputs, or than inducing variables, would stay idle."""
    return min(settings.latent_dim or _MOST_DIMENSIONS, n_outputs, width)


def resolution(rows: Rows, sizes: Sizes, grouping: Grouping) -> tuple[int, bool]:
    """How many inducing inputs span a grouping's typical curve, and whether they are exact."""
    inputs = _inputs_in(grouping.units(rows), rows.x)
    most = sizes.block if grouping.level > sizes.split else sizes.head
    exact = bool(inputs.max() <= most)
    return int(inputs.max() if exact else min(np.quantile(inputs, 0.9), most)), exact


def shares_samples(rows: Rows) -> bool:
    """Whether most rows have a sample in common with another output."""
    sample = distinct_rows(np.column_stack([rows.replica[:, -1:], rows.x]))[1]
    return _shared_share(sample, rows.output) > 0.1


def shares_replicas(rows: Rows) -> list[bool]:
    """For each level, whether some of its replicas have several outputs."""
    return [_shared_share(codes, rows.output) > 0 for codes in rows.replica.T]


def _shared_share(codes: Array, output: Array) -> float:
    """The share of rows whose code is also that of another output's row."""
    one = np.zeros(codes.max() + 1, dtype=np.intp)
    one[codes] = output
    return float(np.mean(np.bincount(codes, one[codes] != output)[codes] > 0))
