"""Estimate the detail of dense curves from their residuals; see `_inference.detail`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._inference import detail
from .._inference.features import distinct_rows
from .._inference.model import level_codes
from .._inference.posterior import Detail, Posterior
from .._inference.prediction import Predictor
from .._inference.statistics import output_noise
from .._rows import Array, Data

# An output's detail is judged on this many rows, spread over at most this many curves.
_ROWS, _CURVES = 150, 6
_WHITE_SHARES = np.array([1, 0.8, 0.6, 0.4, 0.25, 0.15, 0.08, 0.04, 0.015, 5e-3, 1e-3, 1e-4])
# Lengthscales, in distances from a row to its farthest neighbour.
_LENGTHSCALES = 0.25 * 1.6 ** np.arange(8)
# In nats, over white residuals. A smaller gain could be chance.
_EVIDENCE = 5.0


def with_detail(posterior: Posterior) -> tuple[Posterior, float]:
    """The posterior with its `Detail`, and the mean variance too fine for the inducing inputs."""
    data, predictor = posterior.data, Predictor(posterior)
    spread = np.linspace(0, len(data.y) - 1, min(len(data.y), 2000)).astype(int)
    missed = float(predictor.cells.design(data.rows.take(spread)).missed.mean())
    dense = _dense_curves(posterior)
    if not dense:
        return posterior, missed
    noise = np.array(output_noise(posterior.params))
    variance, lengthscale, white = np.zeros(len(noise)), np.ones(len(noise)), noise.copy()
    for output, curves in dense.items():
        seen = data.take(np.concatenate(curves))
        residuals = seen.y - predictor.moments(seen.rows, with_variance=False)[0]
        total = noise[output] + predictor.cells.design(seen.rows).missed.mean()
        share, lengthscale[output] = _best_kernel(seen, residuals, total)
        if share < 1:
            variance[output], white[output] = (1 - share) * total, share * total
    if not variance.any():
        return posterior, missed
    result = replace(posterior, detail=Detail(variance, lengthscale, white))
    return result, max(missed, float(variance.mean()))


def _dense_curves(posterior: Posterior) -> dict[int, list[Array]]:
    """The rows of each output's longest curves, among those with more inputs than the grid."""
    rows = posterior.data.rows
    shortest = max(len(posterior.model.grid), detail.NEIGHBOURS)
    if len(distinct_rows(rows.x)[0]) <= shortest:
        return {}
    first, curve = distinct_rows(np.column_stack([rows.output, level_codes(rows)[:, -1]]))
    lengths = np.bincount(curve)
    members = np.split(np.argsort(curve, kind="stable"), np.cumsum(lengths)[:-1])
    dense: dict[int, list[Array]] = {}
    for index in np.argsort(-lengths, kind="stable")[: np.sum(lengths > shortest)]:
        curves = dense.setdefault(int(rows.output[first[index]]), [])
        if len(curves) < _CURVES:
            curves.append(members[index])
    return dense


def _best_kernel(seen: Data, residuals: Array, total: float) -> tuple[float, float]:
    """The white share of `total` and the lengthscale that best predict rows left out in turn."""
    x, curve = seen.rows.x, level_codes(seen.rows)[:, -1]
    known = seen.known_variance / total
    groups = []
    for code in np.unique(curve):
        (members,) = np.nonzero(curve == code)
        count = min(len(members), _ROWS // len(np.unique(curve)))
        targets = members[np.linspace(0, len(members) - 1, count).astype(int)]
        groups.append(members[detail.nearest(x[targets], x[members], detail.NEIGHBOURS + 1)])
    near = np.concatenate(groups)  # the row itself comes first
    reach = np.median(np.linalg.norm(x[near[:, -1]] - x[near[:, 0]], axis=1))
    if not reach:
        return 1.0, 1.0
    values = residuals[near][:, :, None] / np.sqrt(total)
    identity = np.eye(near.shape[1])

    def log_density(share: float, correlation: Array) -> float:
        covariance = (1 - share) * correlation + (share + known[near][:, :, None]) * identity
        column = np.linalg.solve(covariance, identity[None, :, :1])  # of the precision
        precision, error = column[:, 0, 0], np.sum(column * values, axis=(1, 2))
        return 0.5 * np.sum(np.log(precision) - error**2 / precision)

    scores = {}
    for lengthscale in reach * _LENGTHSCALES:
        correlation = detail.correlation(x[near], x[near], lengthscale)
        for share in _WHITE_SHARES:
            scores[share, lengthscale] = log_density(share, correlation) + _EVIDENCE * (share == 1)
    return max(scores, key=scores.__getitem__)
