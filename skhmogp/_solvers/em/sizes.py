"""How many inducing inputs and latent dimensions a table can afford."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._model.terms.groupings import Cells, Grouping, crossings_of, effects_of
from ..._model.terms.standard import Resolution
from ..._numerics.indexing import distinct_rows
from ..._numerics.types import Array
from ..._table.rows import Rows, level_codes
from ..settings import Settings
from .model.basis import Sizes, Spacing

# A sweep costs some tens of m³ operations for each curve. This bounds their sum.
_CURVE_BUDGET = 3e6
_FEWEST, _USUAL, _ALWAYS_EXACT = 12, 24, 32
# A fit sheds the latent dimensions that it has no use for. Without an optimiser it can't.
_MOST_DIMENSIONS, _UNTRAINED_DIMENSIONS = 32, 4
# The inducing inputs that all groups and covariates start with, and the fewest for each.
_FOR_EFFECTS, _FEWEST_FOR_EFFECT = 120, 5
# Refining ends at about a second for a sweep: at these sums of m³ over the curves or the outputs,
# and of m² over the rows.
_MOST_FOR_CURVES, _MOST_FOR_OUTPUTS, _MOST_FOR_ROWS = 2e7, 5e8, 1e9


def curves_of(rows: Rows) -> Array:
    return distinct_rows(np.column_stack([rows.output, rows.replica[:, -1:]]))[1]


def inputs_in_replicas(rows: Rows) -> Array:
    """The number of distinct inputs in each innermost replica."""
    return _inputs_in(level_codes(rows)[:, -1], rows.x)


def _inputs_in(units: Array, x: Array) -> Array:
    return np.bincount(units[distinct_rows(np.column_stack([units, x]))[0]])


def choose_sizes(rows: Rows, settings: Settings) -> Sizes:
    """Where the user has not chosen, this is only the start: see `resolution.py`."""
    inputs = inputs_in_replicas(rows)
    if count := settings.n_inducing:
        return Sizes(count, count, _cheapest_split(rows, count, min(count, inputs.max())))
    lengths = np.bincount(curves_of(rows))
    least = np.clip(np.median(lengths) + 2, _FEWEST, _USUAL)
    head = block = int(max((_CURVE_BUDGET / len(lengths)) ** (1 / 3), least))
    if inputs.max() <= _ALWAYS_EXACT:
        head, block = max(head, _USUAL), max(block, int(inputs.max()))
    effects = effects_of(rows)
    n_curves = sum(int(each.numbered(rows).max()) + 1 for each in effects)
    count = int(np.clip(_FOR_EFFECTS // max(n_curves, 1), _FEWEST_FOR_EFFECT, head))
    split = _cheapest_split(rows, head, min(block, inputs.max()))
    count = count if settings.optimizer else _FEWEST_FOR_EFFECT
    # Interactions are seldom large, and are refined where they are.
    spacings = [Spacing(e, _FEWEST_FOR_EFFECT if isinstance(e, Cells) else count) for e in effects]
    spacings += [Spacing(each, min(_FEWEST_FOR_EFFECT, block)) for each in crossings_of(rows)]
    return Sizes(head, block, split, tuple(spacings), False)


def widest(rows: Rows, in_head: bool) -> int:
    """The most inducing inputs that the head, or a block, may be refined to."""
    if not in_head:
        return int((_MOST_FOR_CURVES / (curves_of(rows).max() + 1)) ** (1 / 3))
    by_outputs = (_MOST_FOR_OUTPUTS / (rows.output.max() + 1)) ** (1 / 3)
    return int(min(by_outputs, (_MOST_FOR_ROWS / len(rows)) ** (1 / 2)))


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
    most = _MOST_DIMENSIONS if settings.optimizer else _UNTRAINED_DIMENSIONS
    return min(settings.latent_dim or most, n_outputs, width)


def resolution(rows: Rows, sizes: Sizes, grouping: Grouping) -> Resolution:
    inputs, spacing = (
        _inputs_in(grouping.numbered(rows), grouping.folded(rows.x)),
        sizes.of(grouping),
    )
    exact = bool(inputs.max() <= spacing.count)
    count = int(inputs.max() if exact else min(np.quantile(inputs, 0.9), spacing.count))
    low, high = spacing.stretches.T
    middles = spacing.stretches.mean(axis=1, keepdims=True)
    doublings = int(((low < middles) & (middles < high)).sum(axis=1).max(initial=0))
    usual = replace(sizes, spacings=()).of(grouping).count
    return Resolution(count * 2**doublings, exact, doublings > 0 or spacing.count > usual)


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
