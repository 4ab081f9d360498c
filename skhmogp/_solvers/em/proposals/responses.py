"""Let each replica have its own size of the trend's response, as in a random-coefficient model.

A sharp response that differs between subjects is no stationary curve. Without this term it passes
for noise, or the replicas' kernels shorten to follow it and take the noise along.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model.terms.groupings import Replicas
from ...._model.terms.shapes import Constant
from ...._numerics.types import Array
from ...._table.rows import Rows, distinct_curves
from ..model.heights import Heights, Responses
from ..model.model import Model
from ..start import LOOSE
from ..training import Trained
from .fit import Fit
from .spread import fitted_heights

# It is worth a run if the scatter about each curve's parabola is so many times larger without it.
_SHARP = 1.3


def with_responses(fit: Fit) -> Fit | None:
    """Without groups, patterns do this better, unless the noise was wrong by a factor of two."""
    run, model, rows = fit.run, fit.trained.model, fit.run.data.rows
    innermost = Replicas(rows.replica.shape[1] - 1)
    levels = [t for t in model.terms if t.grouping == innermost and isinstance(t.shape, Constant)]
    is_periodic = any(term.grouping.periods for term in model.terms)
    if not levels or rows.x.shape[1] != 1 or is_periodic or model.wishart:
        return None
    heights = fitted_heights(fit.trained, run.data)
    ends = np.array([rows.x.min(), rows.x.max()])
    grouping = Responses(innermost.column, heights=_without_replicas(heights), ends=ends)
    deviations = model.sites.value - heights.trends(rows)
    if _sharpness(rows, deviations, grouping.multiplier(rows)) < _SHARP:
        return None
    # It starts with responses that differ by about their own size.
    level, scale = levels[0], 0.5 / (levels[0].shared + levels[0].own)
    term = replace(level, grouping=grouping, shared=scale * level.shared, own=scale * level.own)
    run = replace(run, extra_terms=(*run.extra_terms, term), earlier=None)
    trained = run.from_scratch(_with_trends_of(fit.trained, run.first_model(model.sizes)))
    changes = np.log((trained.model.sites.precision + 1e-9) / (model.sites.precision + 1e-9))
    is_needed = rows.group.any() or np.sqrt(np.mean(changes**2)) > np.log(2)
    # The trend was fitted to these rows, which the objective does not count.
    return Fit(run, trained, np.log(len(rows)) if is_needed else np.inf)


def _with_trends_of(old: Trained, model: Model) -> Model:
    """The trends' priors are held loose, or the replicas' sizes would take the mean response."""
    squares, terms = old.latent_mean**2 + old.latent_variance, list(model.terms)
    variances = old.model.own.of(np.arange(len(squares))) + squares @ old.model.shared_variances
    variances = LOOSE * variances
    thetas, offsets = list(model.thetas), model.own.offsets.copy()
    for index, term in enumerate(old.model.terms):
        if not (term.grouping.level or term.floor or term.shape.is_white):
            floor = float(variances[:, index].mean()) + 1e-12
            terms[index] = replace(term, floor=floor, looseness=LOOSE)
            thetas[index] = old.model.thetas[index]
            offsets[:, index] = np.log(variances[:, index] / floor + 1e-12)
    own = replace(model.own, offsets=offsets)
    return replace(model, terms=tuple(terms), thetas=tuple(thetas), own=own)


def _without_replicas(heights: Heights) -> Heights:
    """Less the curves of the outer levels of replicas."""
    head = heights.layer
    grids = tuple(grid for grid in head.grids if not grid.grouping.level)
    weights = np.hstack([heights.weights[:, head.columns(grid.grouping)[1]] for grid in grids])
    return replace(heights, layer=replace(head, grids=grids), weights=weights)


def _sharpness(rows: Rows, deviations: Array, response: Array) -> float:
    """The mean square about each curve's parabola, over that with the response beside it."""
    curve = distinct_curves(rows)[1]
    lengths = np.bincount(curve)
    # Short curves keep a degree of freedom for the scatter.
    degree = int(np.clip(np.median(lengths) - 3, 0, 2))
    columns = [*np.vander(rows.x[:, 0], degree + 1, increasing=True).T, response, deviations]
    dof, scatters = len(rows), []
    while len(columns) > 1:  # Gram and Schmidt's sweep, in every curve at once
        first = columns.pop(0)
        squares = np.bincount(curve, first**2)
        is_left = squares > 1e-12 * lengths
        unit = first * (is_left / np.sqrt(squares.clip(1e-100)))[curve]
        columns = [each - unit * np.bincount(curve, unit * each)[curve] for each in columns]
        dof -= int(is_left.sum())
        scatters.append(columns[-1] @ columns[-1] / max(dof, 1) + 1e-100)
    return scatters[-2] / scatters[-1] if dof else 0.0
