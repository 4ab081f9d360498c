"""Notice cells far outside the rest of their output or column, such as a code for "missing"."""

from __future__ import annotations

import numpy as np

from ..._numerics.sorting import order_within, run_starts
from ..._numerics.types import Array
from ..notices import listed, warn
from ..table import Table

# A wild value lies beyond an empty stretch this many times as long as the rest's spread.
_FAR = 6.0
# How seldom a table of few values for each output may show such a stretch by chance.
_FALSE_ALARMS = 1e-3
# More values than this share, unless they are all one code, are a peak or a second mode.
_FEW = 0.05
# Remote inputs make the range this many times as long as that of the rest. Many rows on one side
# are a planned follow-up, which a warp can take in unless it is further still.
_REMOTE, _REMOTE_IF_PLANNED = 15.0, 200.0
_FEWEST_INPUTS = 4


def warn_of_wild_values(table: Table, gaussian: Array) -> None:
    """Warn once for each column. Rows at a position of −1 are only there to compare with.

    Any y may be a code, but only that of the outputs in the mask `gaussian` can be too far out:
    the other likelihoods expect long tails.
    """
    output, is_new = table.rows.output, table.position >= 0
    wildness = _are_codes(output, table.y).astype(float)
    if (chosen := gaussian[output]).any():
        wildness[chosen] += _either_side(output[chosen], table.y[chosen])
    if table.known_variance is not None:
        # A value that is declared to be vague may lie anywhere within its own error.
        counts = np.bincount(output)
        middle = order_within(output, table.y)[(np.cumsum(counts) - (counts + 1) // 2)[output]]
        distance = np.abs(table.y / 2 - table.y[middle] / 2)
        wildness *= distance > _FAR / 2 * np.sqrt(table.known_variance)
    wildness *= is_new
    if wildness.any():
        others = np.count_nonzero(wildness) - 1
        more = f" So are {others} more." if others > 1 else " So is 1 more." if others else ""
        row = table.first(wildness == wildness.max())
        if_real = ', or use likelihood="student_t" if such values are real' * bool(chosen[row])
        warn(
            f"y is far outside the rest of its values: {table.describe(row)}.{more} "
            f"Set missing values to NaN{if_real}."
        )
    columns = (
        ("input", table.codebook.inputs, table.rows.x),
        ("covariate", table.codebook.covariates, table.rows.covariate),
    )
    for role, codings, values in columns:
        for coding, x in zip(codings, values.T, strict=True):
            far = _are_remote(x) if role == "input" else _either_side(0 * output, x) > 0
            if coding.kind == "number":
                far |= _are_codes(0 * output, coding.decode(x))
            if (named := far & is_new).any() and not far.all():
                shown = np.unique(x[named])
                shown = shown[np.argsort(-np.abs(shown - np.median(x[~far])), kind="stable")][:4]
                low, high, *texts = map(coding.show, np.r_[x[~far].min(), x[~far].max(), shown])
                warn(
                    f"The {role} {coding.name!r} lies between {low} and {high}, but for "
                    f"{np.count_nonzero(named)} row(s) far outside: {listed(texts)}. The first is "
                    f"row {table.position[table.first(named)]}, counting from 0. A code for "
                    '"missing" or a typing error would distort the fit, so correct them or leave '
                    f"them out. If they are real, consider a logarithm of that {role}."
                )


def _are_codes(group: Array, values: Array) -> Array:
    """Values of all nines, such as 99, −999 or 999.9, that stand apart from their group's rest."""
    size = np.abs(values).clip(1, 1e10).round(2)
    shortfall = (10 ** np.ceil(np.log10(size)) - size).round(2)
    nines = (size >= 99) & np.isin(shortfall, (1, 0.1, 0.01))
    if not nines.any():
        return nines
    values = values.clip(-1e300, 1e300)  # so that no difference overflows
    low, high = -_largest(group, -values, ~nines), _largest(group, values, ~nines)
    # With nothing to compare it to, as in a new subject's first row, a value is held against zero.
    is_alone = np.isinf(low)
    low, high = np.where(is_alone, 0, [low, high])
    is_above, is_below = values - high > high - low, low - values > high - low
    apart = ~is_alone & (is_above | is_below) | (values < 0) & (low >= 0)
    # Of the whole numbers that stand apart by nature, about one in 99 is 99.
    second = _largest(group, values, ~nines & (values < high))
    natural = (values == high) & (values % 1 == 0) & (high - second > second - low)
    n_natural = len(np.unique(group[natural & np.isfinite(second)]))
    return nines & apart & ((values < 0) | (100 * n_natural < size))


def _largest(group: Array, values: Array, chosen: Array) -> Array:
    """For each row, the largest chosen value of its group."""
    result = np.full(group.max() + 1, -np.inf)
    np.maximum.at(result, group[chosen], values[chosen])
    return result[group]


def _either_side(group: Array, values: Array) -> Array:
    """`_wildness` in both directions, for rows in any order."""
    order, result = order_within(group, values), np.zeros(len(values))
    group, y = group[order], values[order] / 2  # so that no difference overflows
    result[order] = np.maximum(_wildness(group, y), _wildness(group[::-1], -y[::-1])[::-1])
    return result


def _wildness(output: Array, y: Array) -> Array:
    """How many spreads each wildly high value lies above the rest; 0 for the others.

    Rows are sorted by y within each output. The spread runs from the lower quartile up to the
    empty stretch, so a long tail widens it and wildly low values do not.
    """
    starts = np.flatnonzero(run_starts(output))
    counts = np.diff(starts, append=len(y))
    quartiles = starts + (counts - 1) // 4
    gap = np.diff(y, append=y[-1])
    spread = y - np.repeat(y[quartiles], counts)
    edges = np.flatnonzero((gap / _FAR > spread) & (spread > 0))
    owner = np.searchsorted(starts, edges, side="right") - 1
    last = (starts + counts - 1)[owner]
    beyond = last - edges
    rank = np.cumsum(run_starts(y))
    # The chance of a stretch of k spreads falls as k to the power of minus the gaps in a spread.
    needed = (len(starts) / _FALSE_ALARMS) ** (1 / (rank[edges] - rank[quartiles[owner]]))
    one_code = (y[np.minimum(edges + 1, last)] == y[last]) & (2 * beyond <= counts[owner])
    few = beyond <= np.maximum(_FEW * counts[owner], np.minimum(2, counts[owner] // 4))
    wild = (beyond > 0) & (one_code | few) & (gap[edges] / needed > spread[edges])
    wildness = np.zeros(len(y))
    with np.errstate(over="ignore"):
        for edge, end in zip(edges[wild][::-1], last[wild][::-1], strict=True):
            wildness[edge + 1 : end + 1] = (y[edge + 1 : end + 1] - y[edge]) / spread[edge]
    return wildness


def _are_remote(x: Array) -> Array:
    """Inputs that would stretch the range of the others, which is grown from the middle."""
    distinct = np.unique(x)
    outward = distinct[np.argsort(np.abs(distinct - np.median(distinct)), kind="stable")]
    lows, highs = np.minimum.accumulate(outward), np.maximum.accumulate(outward)
    spans, first = highs - lows, max(len(distinct) // 2, _FEWEST_INPUTS - 1)
    for last in first + np.flatnonzero(spans[first + 1 :] > _REMOTE * spans[first:-1]):
        low, high, growth = lows[last], highs[last], spans[last + 1] / spans[last]
        sides = np.array([np.mean(x < low), np.mean(x > high)])
        is_planned = sides.min() == 0 and sides.max() > _FEW and growth < _REMOTE_IF_PLANNED
        origin = low if outward[last + 1] > high else high
        if not is_planned and growth > _largest_ratio(np.abs(outward[: last + 1] - origin)) ** 2:
            return (x < low) | (x > high)
    return np.zeros(len(x), dtype=bool)


def _largest_ratio(distances: Array) -> float:
    """Between neighbours, in the further half. Doses in powers of 100 have a large one too."""
    further = np.sort(distances)[len(distances) // 2 - 1 :]
    return float(np.max(further[1:] / further[:-1]))
