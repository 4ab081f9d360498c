"""Families of outputs whose trends have one shape."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._numerics.resources import one_blas_thread
from .._numerics.types import Array
from .._parameters import random_generator
from ._mixture import Mixture, Points
from ._model import grid_of, regressor_in, require_varying_input, user_inputs
from ._trends import average_trends_with_covariances

_MOST_CLUSTERS, _MOST_AXES = 20, 10
# The clusters are fitted to the shapes that are known nearly as well as the best, up to this
# many, and then take in the others.
_CLEAR, _FITTED_OUTPUTS = 0.75, 3000


def cluster_outputs(
    model: Any,
    n_clusters: int | str = "auto",
    random_state: int | np.random.RandomState | None = 0,
) -> Bunch:
    """Group the outputs by the shape of their trends, whatever their level and scale.

    An output whose shape is poorly known, a flat one for example, has little say in the
    clusters, and its probabilities are spread over them. With groups, the trend is their average.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    n_clusters : int or "auto", default="auto"
        "auto" chooses between 1 and 20.
    random_state : int, RandomState or None, default=0
        Seeds the starting points.

    Returns
    -------
    result : Bunch
        labels : ndarray of shape (n_outputs,)
            The likeliest cluster of each of ``outputs_``. Cluster 0 is the largest.
        probabilities : ndarray of shape (n_outputs, n_clusters)
            Each row sums to 1.
        x : ndarray of shape (n_points,)
            Inputs, in the table's units. With several inputs, each is a tuple.
        centres : ndarray of shape (n_clusters, n_points)
            Each cluster's shape at `x`, on the link's scale, with mean 0 and deviation 1.
    """
    fitted = regressor_in(model)[0]._fitted
    codebook = fitted.codebook
    automatic = isinstance(n_clusters, str) and n_clusters == "auto"
    whole = isinstance(n_clusters, int | np.integer) and not isinstance(n_clusters, bool)
    if not (automatic or (whole and 1 <= int(n_clusters) <= codebook.n_outputs)):
        raise ValueError(
            f"n_clusters must be 'auto' or a whole number from 1 to the {codebook.n_outputs} "
            f"outputs of the model. Got {n_clusters!r} instead."
        )
    seed = random_generator(random_state).randint(2**31 - 1)
    rows = fitted.training_rows()[0]
    require_varying_input(rows, "cluster_outputs")
    grid, order = grid_of(rows, codebook.n_outputs), codebook.output_order
    mean, covariance = average_trends_with_covariances(fitted, grid)
    with one_blas_thread():
        probabilities, centres = cluster_shapes(
            mean[order], covariance[order], None if automatic else int(n_clusters), seed
        )
    return Bunch(
        labels=probabilities.argmax(axis=1),
        probabilities=probabilities,
        x=user_inputs(codebook, grid),
        centres=centres,
    )


def cluster_shapes(
    mean: Array, covariance: Array, count: int | None, seed: int
) -> tuple[Array, Array]:
    """The probabilities and centres, for curves that are known up to these covariances."""
    shapes = mean - mean.mean(axis=1, keepdims=True)
    doubt = (np.trace(covariance, axis1=1, axis2=2) - covariance.mean(axis=1).sum(axis=1)).clip(0)
    squares = (shapes**2).sum(axis=1)
    # The floor keeps the rounding in a flat curve from being blown up into a shape.
    length = np.sqrt(squares + 1e-6 * doubt + 1e-20 * (mean**2).sum(axis=1) + 1e-300)
    shapes /= length[:, None]
    known = squares / (length**2 + doubt)
    centring = np.eye(mean.shape[1]) - 1 / mean.shape[1]
    variances, axes = np.linalg.eigh((shapes.T * known) @ shapes + 1e-9 * centring)
    axes = axes[:, variances > 1e-3 * variances[-1]][:, -_MOST_AXES:]
    # A shape is as sure as the part of its size that its error can't account for.
    sure = np.maximum(length**2 - doubt, 0.05 * length**2)
    errors = axes.T @ covariance @ axes / sure[:, None, None]
    flat = (squares < 0.5 * length**2)[:, None, None] * 1e6 * np.eye(axes.shape[1])
    points = Points.of(shapes @ axes, errors + flat)
    clear = min(_FITTED_OUTPUTS, int(np.sum(known >= _CLEAR * known.max())))
    best_known = np.argsort(-known, kind="stable")[: max(clear, 2 * (count or 1))]
    sample = points.take(np.sort(best_known))
    mixture = Mixture.fit(sample, count, seed) if count else _best_mixture(sample, seed)
    chances = mixture.assign(points)[0]
    sizes = np.bincount(chances.argmax(axis=1), minlength=chances.shape[1]) + mixture.shares
    order = np.argsort(-sizes, kind="stable")
    centres = mixture.centres[order] @ axes.T
    return chances[:, order], centres / centres.std(axis=1, keepdims=True).clip(1e-12)


def _best_mixture(points: Points, seed: int) -> Mixture:
    mixtures, merits = [], []
    for count in range(1, min(_MOST_CLUSTERS, len(points.values)) + 1):
        mixtures.append(Mixture.fit(points, count, seed))
        merits.append(mixtures[-1].merit(points))
        if count - np.argmax(merits) > 3:
            break
    return mixtures[int(np.argmax(merits))]
