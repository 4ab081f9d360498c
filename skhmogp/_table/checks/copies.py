"""Tell copies of a row from repeated measurements that happen to agree.

A site is all that a row says but y. In a sorted table, each row after the first of its site
either ties with the row before or differs from it. Ties are copies where there are more of them
than the rounding of the values explains.
"""

from __future__ import annotations

import numpy as np
from scipy.special import betainc

from ..._numerics.indexing import rank_within
from ..._numerics.sorting import order_within, ranks_by, run_starts
from ..._numerics.types import Array
from ..notices import warn
from ..rows import Data, Rows, design_keys, stack_data
from ..table import Table

# Ties that chance would give less often than this are copies.
_UNLIKELY = 0.01
# So many changes of y cannot all come in equal batches of rows by chance.
_ENOUGH_CHANGES = 10
_MOST_DIGITS = 6


def without_copies(table: Table, continuous: Array) -> Table:
    """Drop the exact copies of rows from a sorted table, and warn.

    `continuous` is a mask over output codes. The other outputs tie often, so they lose rows only
    where the whole table is given several times over.
    """
    rows = table.rows
    repeat = ~run_starts(*_site(rows))
    if not repeat.any():
        return table
    known = [] if table.known_variance is None else [table.known_variance]
    tie = repeat & ~run_starts(table.y, rows.censored, *known)
    if not tie.any():
        return table
    copy = _whole_table_copies(table, tie)
    left = ~copy
    copy[left] = _unlikely_ties(table.take(left), repeat[left], tie[left], continuous)
    if not copy.any():
        return table
    first = table.first(copy)
    original = table.position[np.flatnonzero(~tie[:first])[-1]]
    warn(
        f"Left out {np.count_nonzero(copy)} of {len(copy)} rows as exact copies, which would "
        f"make the noise look too small. The first is {table.describe(first)}, a copy of row "
        f"{original}. Look for a join that repeats rows, or use drop_duplicates()."
    )
    return table.take(~copy)


def held_already(held: Data, new: Data, continuous: Array) -> Array:
    """Mark the new rows that are held rows, given again.

    They are, if they bring back most of what is held at their sites. Whole numbers often agree by
    chance, so nearly all of those must come back, and their zeros prove nothing.
    """
    both, is_new = stack_data([held, new]), np.arange(len(held.y) + len(new.y)) >= len(held.y)
    site = ranks_by(_site(both.rows))
    value = ranks_by([site, both.y, both.rows.censored, both.known_variance])
    # The k-th of several equal rows is matched only by a k-th.
    key = ranks_by([value, rank_within(2 * value + is_new)])
    is_matched = np.bincount(key)[key] == 2
    is_continuous = continuous[both.rows.output]
    telling = ~is_new & np.isin(site, site[is_new]) & (is_continuous | (both.y != 0))
    needed = np.where(is_continuous, 0.5, 0.9)
    return is_matched[is_new] & (is_matched[telling].sum() > needed[telling].sum())


def _site(rows: Rows) -> list[Array]:
    return [rows.output, *design_keys(rows).T, rows.exposure]


def _whole_table_copies(table: Table, tie: Array) -> Array:
    """Undo a table that is given k times over, and so keep the chance ties of its true repeats."""
    if np.count_nonzero(run_starts(table.y) & ~run_starts(table.rows.output)) < _ENOUGH_CHANGES:
        return np.zeros(len(tie), dtype=bool)
    times = np.gcd.reduce(np.diff(np.flatnonzero(~tie), append=len(tie)))
    return np.arange(len(tie)) % times > 0


def _unlikely_ties(table: Table, repeat: Array, tie: Array, continuous: Array) -> Array:
    output, n_outputs = table.rows.output, table.codebook.n_outputs
    distinct = np.flatnonzero(~tie)
    y = table.y[distinct] / 2  # so that no difference overflows
    step, piled = _rounding(output[distinct], y, n_outputs, repeat[distinct].any())
    chance = _chance_of_a_tie(output[distinct], y, step, repeat[distinct], n_outputs)
    # Values pile up at a limit or at zero, however finely the others are measured.
    piled = piled[np.cumsum(~tie) - 1] | (table.y == 0) | (table.rows.censored != 0)
    telling = continuous[output] & ~piled
    repeats = np.bincount(output[repeat & telling], minlength=n_outputs)
    # A repeat may tie with any of its site's values.
    site = np.cumsum(~repeat)
    chance = 1 - (1 - chance[output]) ** np.bincount(site, ~tie)[site]
    chance = _mean_by(output[repeat & telling], chance[repeat & telling], n_outputs)
    ties = np.bincount(output[tie & telling], minlength=n_outputs)
    copied = _tail(ties, repeats, chance) < _UNLIKELY / (np.count_nonzero(repeats) or 1)
    expected, pooled = repeats * chance, repeats.sum()
    if pooled and _tail(ties.sum(), pooled, expected.sum() / pooled) < _UNLIKELY:
        copied |= (ties > expected) | (continuous & tie[repeat].all())
    return tie & copied[output]


def _rounding(
    output: Array, y: Array, n_outputs: int, has_repeats: np.bool_
) -> tuple[Array, Array]:
    """The step to which each value seems rounded, and whether it is an extreme that others share.

    Steps are read from the gaps between an output's values, so a change of units or a logarithm
    does not hide them.
    """
    order = order_within(output, y)
    new = run_starts(output[order], y[order])
    value_of_row = np.empty(len(y), dtype=np.intp)
    value_of_row[order] = np.cumsum(new) - 1
    owner, values = output[order][new], y[order][new]
    below = np.where(run_starts(owner), np.inf, np.diff(values, prepend=values[0]))
    above = np.r_[below[1:], np.inf]
    nearest = np.minimum(below, above)
    finest = np.full(n_outputs, np.inf)
    np.minimum.at(finest, owner, nearest)
    shared = _mean_by(output[order], ~new, n_outputs)
    if not has_repeats:  # a few values are far apart in any case, so their digits must tell
        finest = np.where(shared > 0, finest, _last_digit(owner, 2 * values, n_outputs) / 2)
    # On a sparsely filled grid, about 4 * shared of the way to the nearest value is one step.
    nearest[np.isinf(nearest)] = 0
    step = np.maximum(finest[owner], nearest * np.minimum(4 * shared, 1)[owner])
    piled = (np.isinf(below) | np.isinf(above)) & (np.bincount(value_of_row) > 1)
    return step[value_of_row], piled[value_of_row]


def _last_digit(output: Array, y: Array, n_outputs: int) -> Array:
    """The coarsest power of ten of which each output's values are multiples, or else 0."""
    largest = np.full(n_outputs, 1e-300)
    np.maximum.at(largest, output, np.abs(y))
    leading, step = 10 ** np.floor(np.log10(largest)), np.zeros(n_outputs)
    for digits in reversed(range(_MOST_DIGITS)):
        unit = leading / 10**digits
        count = y / unit[output]
        off_grid = np.abs(count - np.rint(count)) > 1e-6
        step = np.where(np.bincount(output[off_grid], minlength=n_outputs), step, unit)
    return step


def _chance_of_a_tie(output: Array, y: Array, step: Array, repeat: Array, n_outputs: int) -> Array:
    """For each output, from rows without ties. It errs on the high side.

    Two values that lie k steps apart might have tied about once in k times. Differing repeats
    show that directly. Neighbouring sites stand in for one more repeat.
    """
    gap = np.abs(np.diff(y, prepend=y[0]))
    nearness = np.divide(step, gap, out=np.ones(len(y)), where=gap > step)
    neighbour = ~repeat & ~run_starts(output)
    guess = _mean_by(output[neighbour], nearness[neighbour], n_outputs)
    if (guessed := guess[output[repeat]].sum()) > 0:
        guess = np.minimum(guess * max(nearness[repeat].sum() / guessed, 1), 1)
    seen = np.bincount(output[repeat], nearness[repeat], n_outputs)
    return (seen + guess) / (np.bincount(output[repeat], minlength=n_outputs) + 1)


def _mean_by(output: Array, values: Array, n_outputs: int) -> Array:
    counts = np.bincount(output, minlength=n_outputs)
    return np.bincount(output, values, n_outputs) / np.maximum(counts, 1)


def _tail(successes: Array, trials: Array, chance: Array) -> Array:
    """The binomial probability of so many successes or more."""
    tail = betainc(np.maximum(successes, 1), trials - successes + 1, np.minimum(chance, 1))
    return np.where(successes > 0, tail, 1.0)
