"""Estimate dense curves' short-range term from the fit's errors; see `prediction.short_range`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._numerics.types import Array
from ...._table.rows import Data, Rows, distinct_curves, level_codes, n_distinct_inputs
from .. import tuning
from ..inference.noise import output_noise
from ..inference.solution import ShortRange, Solution
from ..prediction import short_range
from ..prediction.moments import CellPredictor


def with_short_range(posterior: Solution) -> tuple[Solution, float]:
    """The posterior with its `ShortRange`, and the mean variance too fine for the grid."""
    data, predictor = posterior.data, CellPredictor(posterior)
    spread = np.linspace(0, len(data.y) - 1, min(len(data.y), 2000)).astype(int)
    residual = float(predictor.cells.design(data.rows.take(spread)).residual.mean())
    dense = _dense_curves(posterior)
    if not dense:
        return posterior, residual
    noise = np.array(output_noise(posterior.params))
    variance, lengthscale, white = np.zeros(len(noise)), np.ones(len(noise)), noise.copy()
    for output, curves in dense.items():
        seen = data.take(np.concatenate(curves))
        residuals = seen.y - predictor.moments(seen.rows, with_variance=False)[0]
        total = noise[output] + predictor.cells.design(seen.rows).residual.mean()
        share, lengthscale[output] = _best_kernel(seen, residuals, total)
        if share < 1:
            variance[output], white[output] = (1 - share) * total, share * total
    if not variance.any():
        return posterior, residual
    result = replace(posterior, short_range=ShortRange(variance, lengthscale, white))
    return result, max(residual, float(variance.mean()))


def _dense_curves(posterior: Solution) -> dict[int, list[Array]]:
    """The rows of each output's longest curves, among those sampled more finely than the grid."""
    rows, grid = posterior.data.rows, posterior.model.grid
    if n_distinct_inputs(rows) <= len(grid):
        return {}
    keys, curve = distinct_curves(rows)
    lengths, order = np.bincount(curve), np.argsort(curve, kind="stable")
    starts = np.cumsum(lengths) - lengths
    low, high = (extreme.reduceat(rows.x[order], starts) for extreme in (np.minimum, np.maximum))
    covered = sum(((low <= point) & (point <= high)).all(axis=1) for point in grid)
    (candidates,) = np.nonzero((lengths > covered + 2) & (lengths >= tuning.MIN_CURVE_LENGTH))
    dense: dict[int, list[Array]] = {}
    for index in candidates[np.argsort(-lengths[candidates], kind="stable")]:
        curves = dense.setdefault(int(keys[index, 0]), [])
        if len(curves) < tuning.JUDGED_CURVES or sum(map(len, curves)) < tuning.JUDGED_ROWS:
            curves.append(order[starts[index] : starts[index] + lengths[index]])
    return dense


def _neighbourhoods(rows: Rows) -> Array:
    """(rows, neighbours + 1) some rows of each curve, each followed by its nearest there."""
    curve = level_codes(rows)[:, -1]
    codes, lengths = np.unique(curve, return_counts=True)
    groups, size = [], min(tuning.NEIGHBOURS + 1, lengths.min())
    for code in codes:
        (members,) = np.nonzero(curve == code)
        count = min(len(members), -(-tuning.JUDGED_ROWS // len(codes)))
        targets = members[np.linspace(0, len(members) - 1, count).astype(int)]
        groups.append(members[short_range.nearest(rows.x[targets], rows.x[members], size)])
    return np.concatenate(groups)


def _best_kernel(seen: Data, residuals: Array, total: float) -> tuple[float, float]:
    """The white share of `total` and the lengthscale that best predict rows left out in turn.

    With P the precision of a neighbourhood r, its first row has the error (P r)₀ / P₀₀ and
    the variance 1 / P₀₀. One eigendecomposition gives P for every share.
    """
    near = _neighbourhoods(seen.rows)
    x, values = seen.rows.x[near], residuals[near] / np.sqrt(total)
    reach = np.median(np.linalg.norm(x[:, -1] - x[:, 0], axis=1))
    if not reach:
        return 1.0, 1.0
    shares = tuning.WHITE_SHARES[:, None, None]
    white = shares + seen.known_variance[near].mean(axis=1, keepdims=True) / total
    scores = []
    for lengthscale in reach * tuning.SHORT_LENGTHSCALES:
        eigenvalues, vectors = np.linalg.eigh(short_range.correlation(x, x, lengthscale))
        weights = vectors[:, 0] / ((1 - shares) * eigenvalues.clip(0) + white)
        precision = np.sum(weights * vectors[:, 0], axis=2)  # (shares, rows)
        error = np.sum(weights * np.einsum("nij,ni->nj", vectors, values), axis=2)
        scores.append(0.5 * np.sum(np.log(precision) - error**2 / precision, axis=1))
    table = np.array(scores) + tuning.SHORT_RANGE_EVIDENCE * (tuning.WHITE_SHARES == 1)
    row, column = np.unravel_index(np.argmax(table), table.shape)
    return tuning.WHITE_SHARES[column], reach * tuning.SHORT_LENGTHSCALES[row]
