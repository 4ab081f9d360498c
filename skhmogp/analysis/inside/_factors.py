"""A few sparse factors that sum up what the outputs share."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from sklearn.utils import Bunch

from ..._numerics.indexing import distinct_rows
from ..._numerics.resources import one_blas_thread
from ..._numerics.types import Array
from ..._prediction.fitted import Fitted
from ..._table.rows import Rows, sample_keys
from .._inputs import user_values
from .._model import regressor_in
from ._axis import choose_input, grid_over, points_for
from ._curves import of_all_outputs
from ._labels import label_order, replica_labels

# The most values, and samples, from which the loadings are found.
_MOST_VALUES, _MOST_SAMPLES = 4_000_000, 2000
# Factors end where the variance drops by this ratio, if those above hold this much of it.
_CLIFF, _ABOVE_CLIFF = 2.0, 2 / 3
# Without such a drop, they end once they hold this much of what the fit takes to be shared.
_ENOUGH = 0.9
_MOST_FACTORS = 20
_MANY_OUTPUTS, _POINTS_IN_A_GAP = 1000, 4
_MOST_ROUNDS, _LEAST_ANGLE = 100, 1e-8


def factors(model: Any, n_factors: int | str = "auto") -> Bunch:
    """Sum up what the outputs share in a few factors, each of which moves few outputs.

    The latent dimensions that a fit uses can be many, and have no meaning one by one. Here the
    fitted curves' leading principal components are rotated by varimax, which recovers factors
    that are sparse (Rohe and Zeng, 2023). An output's curve, less its mean and over its standard
    deviation, is about ``scores @ loadings[output]``. All is on the link's scale.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    n_factors : int or "auto", default="auto"
        "auto" keeps the components that are larger than noise could make them. It stops at the
        last clear drop in their size, or else at 90% of the shared variance, and gives 1 to 20.

    Returns
    -------
    Bunch, with the factors sorted by their share
        loadings : ndarray of shape (n_outputs, n_factors)
            In the order of ``outputs_``, and in each output's standard deviations, so that they
            can be compared whatever the units. A factor's largest loading is positive.
        share : ndarray of shape (n_factors,)
            Of an output's variance, noise included, on average over the outputs.
        x : ndarray of shape (n_points,)
            A grid on the first input that varies within a curve. Others are at their median.
        trends : ndarray of shape (n_factors, n_points)
            Each factor's course, on the scale of its scores, and averaged over any groups.
        scores : ndarray of shape (n_samples, n_factors)
            Each factor in each sample, with mean 0 and standard deviation 1. Factors may correlate.
        sample_replica, sample_x : ndarrays of shape (n_samples,)
            Each sample's replica, and its value of that input.

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor, analysis
    >>> from skhmogp.datasets import make_hierarchical
    >>> X, y = make_hierarchical(n_outputs=12, random_state=0)
    >>> result = analysis.factors(HMOGPLVRegressor().fit(X, y), n_factors=2)
    >>> result.loadings.shape
    (12, 2)
    """
    fitted = regressor_in(model)[0]._fitted
    codebook, found = fitted.codebook, find_factors(fitted, n_factors)
    x, sample_x = np.zeros(0), np.full(len(found.samples), None)
    trends = np.zeros((len(found.share), 0))
    if codebook.inputs:
        along = choose_input(codebook, fitted.posterior.data.rows, None)
        coding, seen = codebook.inputs[along], found.samples.x[:, along]
        grid = (
            grid_over(seen.min(), seen.max(), seen, points_for(len(set(seen))))
            if np.ptp(seen)
            else seen[:1]
        )
        x, sample_x = user_values(coding, grid), user_values(coding, seen)
        trends = found.trends(fitted, along, grid)[1].mean(axis=0)
    return Bunch(
        loadings=found.loadings[codebook.output_order],
        share=found.share,
        x=x,
        trends=trends,
        scores=found.scores,
        sample_replica=replica_labels(codebook, found.samples),
        sample_x=sample_x,
    )


@dataclass(frozen=True)
class Factors:
    """By the outputs' codes. Scaled curves times `weights`, less `centre`, give scores."""

    samples: Rows
    loadings: Array
    scores: Array
    weights: Array
    centre: Array

    @property
    def share(self) -> Array:
        return np.mean(self.loadings**2, axis=0)

    def trends(self, fitted: Fitted, along: int, grid: Array) -> tuple[Array, Array]:
        """The groups' codes, and the (groups, factors, points) trends."""
        samples = self.samples
        # Each point costs a prediction of every output, so of many, few are made and interpolated.
        needed = _POINTS_IN_A_GAP * len(np.unique(samples.x[:, along]))
        if needed < len(grid) and len(self.weights) > _MANY_OUTPUTS and np.ptp(grid):
            knots = grid_over(grid.min(), grid.max(), samples.x[:, along], needed)
            groups, trends = self.trends(fitted, along, knots)
            return groups, CubicSpline(knots, trends, axis=2)(grid)
        groups = samples.group[distinct_rows(samples.group)[0]]
        x = np.tile(np.quantile(samples.x, 0.5, axis=0, method="lower"), (len(grid), 1))
        x[:, along] = grid
        count = len(groups) * len(grid)
        rows = Rows(
            np.zeros(count, dtype=np.intp),
            np.full((count, samples.replica.shape[1]), -1),
            np.tile(x, (len(groups), 1)),
            groups.repeat(len(grid), axis=0),
            np.zeros((count, samples.covariate.shape[1])),
        )
        scores = _project(fitted, rows, self.weights, trend=True) - self.centre
        return groups, scores.reshape(len(groups), len(grid), -1).swapaxes(1, 2)


def find_factors(fitted: Fitted, n_factors: Any) -> Factors:
    rows, n_outputs = fitted.posterior.data.rows, fitted.codebook.n_outputs
    samples = rows.take(distinct_rows(sample_keys(rows))[0])
    most = min(n_outputs, len(samples) - 1)
    is_count = isinstance(n_factors, Integral) and not isinstance(n_factors, bool)
    if not most:
        raise ValueError("The model has one sample, and factors need several. Fit it on more.")
    if not (
        1 <= n_factors <= most if is_count else isinstance(n_factors, str) and n_factors == "auto"
    ):
        raise ValueError(
            f"n_factors must be 'auto' or a whole number from 1 to {most}, for {n_outputs:,} "
            f"outputs in {len(samples):,} samples; got {n_factors!r}."
        )
    count = min(len(samples), _MOST_SAMPLES, max(_MOST_VALUES // n_outputs, 100))
    count = max(count, n_factors + 1) if is_count else count
    some = samples.take(np.linspace(0, len(samples) - 1, count).round().astype(int))
    curves = np.concatenate([part for _, part in of_all_outputs(fitted, some, trend=False)])
    centred = curves - curves.mean(axis=1, keepdims=True)

    parts = fitted.posterior.variance_components()
    signal, noise = curves.var(axis=1), parts["noise"]
    deviation = np.sqrt(signal + noise)
    with one_blas_thread():
        axes, sizes, _ = np.linalg.svd(centred / deviation[:, None], full_matrices=False)
        if not is_count:
            smooth = sum(part for name, part in parts.items() if name != "noise")
            own = signal * (parts["own_trend"] + parts["own_replica"]) / np.maximum(smooth, 1e-300)
            shared, unique = (signal - own) / deviation**2, (own + noise) / deviation**2
            n_factors = _how_many(axes, sizes**2 / count, shared, unique, count)
        axes = _varimax(axes[:, :n_factors])

    weights, by_label = axes / deviation[:, None], label_order(fitted.codebook, samples)
    is_whole = count == len(samples)
    scores = curves.T @ weights if is_whole else _project(fitted, samples, weights, trend=False)
    samples, scores = samples.take(by_label), scores[by_label]
    spread = scores.std(axis=0).clip(1e-300)
    order = np.argsort(-spread, kind="stable")
    sign = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(n_factors)])
    axes, scores, spread = (
        (axes * sign)[:, order],
        (scores * sign / spread)[:, order],
        spread[order],
    )
    centre = scores.mean(axis=0)
    return Factors(
        samples, axes * spread, scores - centre, axes / spread / deviation[:, None], centre
    )


def _how_many(axes: Array, variances: Array, shared: Array, unique: Array, n_samples: int) -> int:
    """`shared` and `unique` are each output's shares of its variance."""
    # The largest variance that independent outputs give by chance: the Marchenko–Pastur edge.
    edge = (np.sqrt(unique @ axes**2) + np.sqrt(unique.sum() / n_samples)) ** 2
    count = int(np.clip(np.cumprod(variances > edge).sum(), 1, _MOST_FACTORS))
    held, following = np.cumsum(variances[:count]), np.r_[variances[1:], 0]
    # Outputs' own smooth curves pass that edge too, but as a slope of small components.
    is_cliff = (variances + edge > _CLIFF * (following + edge))[:count]
    if (cliffs := np.flatnonzero(is_cliff & (held > _ABOVE_CLIFF * held[-1]))).size:
        return int(cliffs[-1]) + 1
    return min(int(np.searchsorted(held, _ENOUGH * shared.sum())) + 1, count)


def _varimax(axes: Array) -> Array:
    """Kaiser's (1958) rotation, by the best angle in one plane after another."""
    axes = axes.copy()
    for _ in range(_MOST_ROUNDS):
        largest = 0.0
        for first, second in itertools.combinations(range(axes.shape[1]), 2):
            plane = axes[:, first] + 1j * axes[:, second]
            squares = plane**2
            angle = np.angle(np.sum((squares - squares.mean()) ** 2)) / 4
            plane *= np.exp(-1j * angle)
            axes[:, first], axes[:, second] = plane.real, plane.imag
            largest = max(largest, abs(angle))
        if largest < _LEAST_ANGLE:
            break
    return axes


def _project(fitted: Fitted, samples: Rows, weights: Array, trend: bool) -> Array:
    parts = (curves.T @ weights[batch] for batch, curves in of_all_outputs(fitted, samples, trend))
    return sum(parts, np.zeros((len(samples), weights.shape[1])))
