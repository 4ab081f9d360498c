"""Families of outputs whose trends have one shape."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from ..._numerics.indexing import distinct_rows
from ..._numerics.resources import one_blas_thread
from ..._numerics.types import Array
from ..._parameters import random_generator
from ..._prediction.fitted import Fitted
from ..._table.labels import label_array
from .._design.layout import spread_over
from .._engine.study import study_of
from .._inputs import Grid, grid_of, user_inputs
from .._model import group_column, regressor_in, require_varying_input
from .._trends import trends_with_covariances
from ..inside._labels import chosen_outputs
from .mixture import Mixture, Points

_MOST_CLUSTERS, _MOST_AXES, _MOST_POINTS = 20, 10, 100
# The clusters are fitted to the shapes that are known nearly as well as the best, up to this
# many, and then take in the others.
_CLEAR, _FITTED_OUTPUTS = 0.75, 3000


def cluster_outputs(
    model: Any,
    n_clusters: int | str = "auto",
    random_state: int | np.random.RandomState | None = 0,
    by_group: bool = False,
    *,
    outputs: Any = None,
) -> Bunch:
    """Group the outputs by the shape of their trends, whatever their level and scale.

    An output whose shape is poorly known, a flat one for example, has little say in the
    clusters, and its probabilities are spread over them. Under a `period`, the shape is that
    of the whole cycle.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    n_clusters : int or "auto", default="auto"
        "auto" chooses between 1 and 20.
    random_state : int, RandomState or None, default=0
        Seeds the starting points.
    by_group : bool, default=False
        Whether an output's shape is its trends in all groups, side by side, and not their average.
        Outputs then also part by how the groups differ.
    outputs : list of labels, optional
        The outputs to cluster, such as a test's hits. By default all of ``outputs_``.

    Returns
    -------
    result : Bunch
        labels : ndarray of shape (n_outputs,)
            The likeliest cluster of each output, in their order. Cluster 0 is the largest.
        probabilities : ndarray of shape (n_outputs, n_clusters)
            Each row sums to 1.
        x : ndarray of shape (n_points,)
            Inputs, in the table's units. With several inputs, each is a tuple.
        centres : ndarray of shape (n_clusters, n_points)
            Each cluster's shape at `x`, on the link's scale, with mean 0 and deviation 1.
        group : ndarray of shape (n_points,), with `by_group`
            The group that each point belongs to: `x` then runs through its range once for each.
            With several group columns, each is a tuple.
    """
    fitted = regressor_in(model)[0]._fitted
    codebook = fitted.codebook
    chosen = chosen_outputs(codebook, outputs)
    automatic = isinstance(n_clusters, str) and n_clusters == "auto"
    whole = isinstance(n_clusters, int | np.integer) and not isinstance(n_clusters, bool)
    if not (automatic or (whole and 1 <= int(n_clusters) <= len(chosen))):
        raise ValueError(
            f"n_clusters must be 'auto' or a whole number from 1 to the {len(chosen)} "
            f"outputs to cluster. Got {n_clusters!r} instead."
        )
    seed = random_generator(random_state).randint(2**31 - 1)
    if not isinstance(by_group, bool | np.bool_):
        raise ValueError(f"by_group must be True or False. Got {by_group!r} instead.")
    grid, cells = cluster_grid(fitted), measured_cells(fitted) if by_group else [{}]
    if len(cells) > 2:
        some = spread_over(np.arange(len(grid.x)), max(_MOST_POINTS // len(cells), 4))
        grid = Grid(grid.points[some], grid.x[some])
    # They are kept, since a plot or another count of clusters is likely to follow.
    mean, covariance = study_of(fitted).remember(
        ("shapes", by_group, chosen.tobytes()),
        lambda: trends_with_covariances(fitted, chosen, grid, cells),
    )
    with one_blas_thread():
        probabilities, centres = cluster_shapes(
            mean, covariance, None if automatic else int(n_clusters), seed
        )
    result = Bunch(
        labels=probabilities.argmax(axis=1),
        probabilities=probabilities,
        x=np.tile(user_inputs(codebook, grid.points), len(cells)),
        centres=centres,
    )
    if by_group:
        labels = [
            tuple(codebook.groups[at].labels[c[0]] for at, c in cell.items()) for cell in cells
        ]
        labels = labels if len(codebook.groups) > 1 else [label for (label,) in labels]
        result.group = label_array(labels).repeat(len(grid.points))
    return result


def cluster_grid(fitted: Fitted) -> Grid:
    x = fitted.posterior.data.rows.x
    require_varying_input(x, "cluster_outputs")
    grid = grid_of(fitted, x, 0 if x.shape[1] == 1 else None, part="cycle")
    order = np.argsort(grid.points[:, 0], kind="stable")
    order = spread_over(order, _MOST_POINTS) if len(order) > _MOST_POINTS else order
    # The trends' covariance grows with the square of the inputs that they are averaged over.
    return Grid(grid.points[order], grid.x[order][:, spread_over(np.arange(grid.x.shape[1]), 3)])


def measured_cells(fitted: Fitted) -> list[dict[int, Array]]:
    """The measured combinations of groups, in the order of their labels."""
    levels, group = fitted.codebook.groups, fitted.posterior.data.rows.group
    if not levels:
        group_column(fitted.codebook, None)
    ranks = np.column_stack(
        [level.label_ranks()[own] for level, own in zip(levels, group.T, strict=True)]
    )
    return [dict(enumerate(cell[:, None])) for cell in group[distinct_rows(ranks)[0]]]


def cluster_shapes(
    mean: Array, covariance: Array, count: int | None, seed: int
) -> tuple[Array, Array]:
    """The probabilities and centres, for curves that are known up to these covariances."""
    shapes = mean - mean.mean(axis=1, keepdims=True)
    variance = (np.trace(covariance, axis1=1, axis2=2) - covariance.mean(axis=1).sum(axis=1)).clip(
        0
    )
    squares = (shapes**2).sum(axis=1)
    # The floor keeps the rounding in a flat curve from being blown up into a shape.
    length = np.sqrt(squares + 1e-6 * variance + 1e-20 * (mean**2).sum(axis=1) + 1e-300)
    shapes /= length[:, None]
    known = squares / (length**2 + variance)
    centring = np.eye(mean.shape[1]) - 1 / mean.shape[1]
    variances, axes = np.linalg.eigh((shapes.T * known) @ shapes + 1e-9 * centring)
    axes = axes[:, variances > 1e-3 * variances[-1]][:, -_MOST_AXES:]
    # A shape is as sure as the part of its size that its error can't account for.
    sure = np.maximum(length**2 - variance, 0.05 * length**2)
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
