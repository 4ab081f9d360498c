"""Let the noise follow the trend's height, and the replicas' deviations its height and group."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, stdtrit

from ...._model.likelihoods import have
from ...._numerics.indexing import distinct_rows
from ...._numerics.types import Array
from ...._table.rows import Data, Rows
from ..model.basis import HEAD
from ..model.factors import Factor
from ..model.heights import N_QUANTILES, Heights
from ..model.model import Deviations, Model
from ..posterior.sites import with_noise
from ..prediction.means import fitted_means
from ..start import leaves_detail
from ..training import Trained
from .fit import Fit

# A run is worth making if a logarithm of a variance changes by so many standard errors, and by so
# much over a deviation of its feature.
_CLEAR, _NOTABLE = 3.0, 0.2
# Any steeper, and the lowest rows would have no deviations at all: a factor of 10 over the range.
_STEEPEST = 1.3


def with_spread(fit: Fit) -> Fit | None:
    run, model, data = fit.run, fit.trained.model, fit.run.data
    if run.settings.noise != "auto" or not fit.trained.converged:
        return None
    if not (is_continuous := ~have("is_discrete", data.likelihood)).any():
        return None
    if leaves_detail(model.basis, data):
        return None
    may_scale = bool(is_continuous.all()) and not model.wishart
    noise, heights = model.noise, model.noise.heights
    if may_scale or not heights:
        means = fitted_means(fit.trained, data.rows, np.arange(len(data.y)))
        heights = heights or _heights(model, data, means.weights)
    features = heights.of(data.rows)
    precision = model.sites.precision
    left = (1 - precision * fit.trained.variances).clip(0.01)
    squares = precision * fit.trained.residuals**2 / left
    may_follow = not (noise.follows_height or _has_set_baseline(data))
    if may_follow and _noise_follows(features, squares, is_continuous, data.rows):
        kinds = ("height", 0), ("height", 1), ("output's height", 0)
        added = (Factor.start(*kind, data.rows).for_table(data, features) for kind in kinds)
        noise = replace(noise, factors=(*noise.factors, *added))
    found = None
    if may_scale:
        far = np.exp(model.far.of(data.rows) / 2) if model.far else 1
        found = _deviations(model, data.rows, features, (means.smooth - means.trend) / far)
    if noise is model.noise and not found:
        return None
    noise = replace(noise, heights=heights)
    model = replace(model, noise=noise, deviations=found or model.deviations)
    run = replace(run, data=replace(data, rows=model.with_spread(data.rows)))
    model = replace(model, sites=with_noise(model.sites, data, noise, model.basis.axis))
    if found:  # q(U) has to fit the new features first
        model = run.low_rank(model).seed(model, fit.trained.latent_mean)
    trained = run.again(model)
    # The deviations' slopes were fitted, and have no prior in the objective.
    return Fit(run, trained, _CLEAR**2 if found else 0.0, fit.even or fit)


def fitted_heights(trained: Trained, data: Data) -> Heights:
    means = fitted_means(trained, data.rows, np.arange(len(data.y)))
    return _heights(trained.model, data, means.weights)


def _heights(model: Model, data: Data, weights: Array) -> Heights:
    heights = Heights(model.basis.layers[HEAD], model.basis.axis, weights, weights, weights)
    trends, output = heights.trends(data.rows), data.rows.output
    counts, order = np.bincount(output), np.lexsort([trends, output])
    places = (counts.cumsum() - counts)[:, None] + np.outer(
        counts - 1, np.linspace(0, 1, N_QUANTILES)
    )
    quantiles = np.interp(places, np.arange(len(order)), trends[order])
    variance = quantiles.var(axis=1)
    noise = counts / np.bincount(output, model.sites.precision).clip(1e-100)
    return replace(heights, quantiles=quantiles, clarity=np.sqrt(variance / (variance + noise)))


def _has_set_baseline(data: Data) -> bool:
    """Whether most outputs have one value at their first input, as if divided by a baseline.

    Those rows have no noise, and would bend its curve at the other end too.
    """
    rows = data.rows
    if not rows.x.shape[1]:
        return False
    (first,) = np.nonzero(rows.x[:, 0] == rows.x[:, 0].min())
    n_outputs = len(np.unique(rows.output[first]))
    n_values = len(distinct_rows(np.column_stack([rows.output[first], data.y[first]]))[0])
    return 2 * n_values < 3 * n_outputs < len(first)


def _noise_follows(features: Array, squares: Array, used: Array, rows: Rows) -> bool:
    """Score tests on the squared residuals: for all outputs together, and for each by itself."""
    means = np.bincount(rows.output, squares * used) / np.bincount(rows.output, used).clip(1)
    excess = (squares / means[rows.output].clip(1e-100)).clip(max=20) - 1
    features = features * used[:, None]
    scores = features * excess[:, None]
    totals, chance = scores.sum(axis=0), np.sum(scores**2, axis=0)
    is_clear = totals**2 > _CLEAR**2 * chance
    if (is_clear & (np.abs(totals) > _NOTABLE * np.sum(features**2, axis=0))).any():
        return True
    each, chances = (np.bincount(rows.output, scores[:, 0] ** power) for power in (1, 2))
    beyond = np.sum(each**2 / chances.clip(1e-100)) - np.count_nonzero(chances)
    least = max(_CLEAR * np.sqrt(2 * len(each)), _NOTABLE**2 * np.sum(features[:, 0] ** 2) / 2)
    return bool(beyond > least + _CLEAR**2)


def _deviations(model: Model, rows: Rows, heights: Array, deviations: Array) -> Deviations | None:
    """A gamma regression of the squared deviations, if it clearly differs from the model's.

    A slope in the height must hold across outputs, and a group's factor across replicas. So those
    are the observations that its errors count.
    """
    if not rows.replica.size or not deviations.any():
        return None
    counts = rows.group.max(axis=0, initial=0) + 1
    labels = [np.eye(count)[codes] for count, codes in zip(counts, rows.group.T, strict=True)]
    features = np.hstack([heights, *(each - each.mean(axis=0) for each in labels)])
    old = model.deviations or Deviations(np.zeros(2), tuple(map(np.zeros, counts)))
    # An output's deviations are also smaller or larger throughout, and at first or at last.
    nuisance = model.basis.axis(rows.x) - 0.5
    design, values = np.hstack([features, nuisance]), np.zeros(features.shape[1] + rows.x.shape[1])
    curve = distinct_rows(np.column_stack([rows.output, rows.replica[:, -1]]))[1]
    inverse = np.linalg.inv(design.T @ design + len(rows) / (curve.max() + 1) * np.eye(len(values)))
    for _ in range(10):
        ratios = deviations**2 * np.exp(-design @ values)
        ratios /= (np.bincount(rows.output, ratios) / np.bincount(rows.output)).clip(1e-100)[
            rows.output
        ]
        scores = design * (ratios - 1)[:, None]
        values += (inverse @ scores.sum(axis=0)).clip(-1, 1)
    count, influences = features.shape[1], (scores @ inverse).T
    units = [rows.output] * 2 + [rows.replica[:, -1]] * (count - 2)
    errors = np.array([_error(*pair) for pair in zip(influences, units, strict=False)])
    values = values[:count] * (np.abs(values[:count]) > _CLEAR * errors)
    values[1] *= values[0] != 0  # a bend alone is the mark of shifted curves, and not of sizes
    values[:2] /= max(np.linalg.norm(values[:2]) / _STEEPEST, 1)
    change = np.abs(values - np.concatenate([old.of_heights, *old.of_groups]))
    if not ((change > _CLEAR * errors) & (change * features.std(axis=0) > _NOTABLE)).any():
        return None
    of_heights, *of_groups = np.split(values, np.cumsum([2, *counts])[:-1])
    centred = (
        each - each[codes].mean() for each, codes in zip(of_groups, rows.group.T, strict=True)
    )
    return Deviations(of_heights, tuple(centred))


def _error(influences: Array, units: Array) -> float:
    """The sandwich's standard error, widened as Student's t is for so many units."""
    sums = np.bincount(units, influences)
    widening = stdtrit(len(sums) - 1, ndtr(_CLEAR)) / _CLEAR if len(sums) > 2 else np.inf
    return float(widening * (np.linalg.norm(sums) + 1e-9))
