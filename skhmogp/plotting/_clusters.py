"""Families of outputs whose trends have one shape."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._numerics.types import Array
from .._prediction.fitted import Fitted
from ..analysis import cluster_outputs
from ..analysis._inputs import Grid
from ..analysis._model import regressor_in
from ..analysis._questions.clusters import cluster_grid
from ..analysis._trends import average_trends
from . import _grid, _panels
from ._canvas import BLUE, LITERAL, import_pyplot, label_text

_MOST_DRAWN, _MOST_NAMED = 60, 3


def plot_clusters(
    model: Any,
    n_clusters: int | str = "auto",
    random_state: int | np.random.RandomState | None = 0,
    *,
    along: int | str | None = None,
    axes: Any = None,
) -> Array:
    """Draw each cluster's shape over the trends of its outputs, in a panel for each cluster.

    Trends are on the link's scale, each with mean 0 and deviation 1. An output is the fainter,
    the less surely it belongs. Of a large cluster 60 are drawn, from the surest to the least sure.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    n_clusters, random_state : default="auto", 0
        As in :func:`skhmogp.analysis.cluster_outputs`, which numbers the clusters alike.
    along : str or int, optional
        The input on the horizontal axis, as in :func:`plot_curves`. Others are at their median,
        and a cluster's shape is then the average of the trends that are drawn.
    axes : matplotlib Axes or array of them, optional
        Where to draw, one for each cluster. By default in a new figure, which also gets a legend.

    Returns
    -------
    ndarray of matplotlib Axes, of shape (clusters,)

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.plotting import plot_clusters
    >>> model = HMOGPLVRegressor().fit(*make_hierarchical(n_outputs=8, random_state=0))
    >>> plot_clusters(model, n_clusters=2).shape
    (2,)
    """
    import_pyplot()
    regressor, _ = regressor_in(model)
    fitted, codebook = regressor._fitted, regressor._fitted.codebook
    index, x = _panels.input_grid(fitted, along)
    clusters = cluster_outputs(regressor, n_clusters, random_state)
    _grid.check_panels(axes, len(clusters.centres), "clusters")
    one_input = x.shape[1] == 1
    grid = cluster_grid(fitted) if one_input else Grid(x, x[:, None])
    x = grid.points
    sureness = clusters.probabilities.max(axis=1)
    by_sureness = np.argsort(-sureness, kind="stable")
    members = [by_sureness[clusters.labels[by_sureness] == k] for k in range(len(clusters.centres))]
    drawn = [each[:: -(-len(each) // _MOST_DRAWN) or 1] for each in members]
    shapes = _shapes(fitted, codebook.output_order[np.concatenate(drawn)], grid)
    shapes_by_cluster = np.split(shapes, np.cumsum(list(map(len, drawn)))[:-1])

    panels = _grid.panels_or_new(axes, len(members), sharey=True)
    coding = codebook.inputs[index]
    to_axis, x_title = _grid.horizontal_axis(coding, np.ptp(x[:, index]))
    positions = to_axis(x[:, index])
    for k, (ax, trends) in enumerate(zip(panels, shapes_by_cluster, strict=True)):
        opacities = sureness[drawn[k]] ** 2 * min(0.7, 2 / np.sqrt(len(trends) + 1))
        for trend, opacity in zip(trends, opacities, strict=True):
            ax.plot(positions, trend, color=BLUE, linewidth=0.8, alpha=opacity, label="trend")
        if one_input or len(trends):
            centre = clusters.centres[k] if one_input else trends.mean(axis=0)
            ax.plot(positions, centre, color="black", linewidth=1.8, label="cluster's shape")
        ax.set_title(_title(k, regressor.outputs_[members[k]]), size="small", **LITERAL)
        _grid.shorten_dates(ax, coding)
    titles = ["standardised trend"] * len(panels)
    _grid.title_axes(panels, x_title, titles, all_of_them=axes is not None)
    if axes is None:
        notes = _grid.held_note(codebook)
        if len(shapes) < codebook.n_outputs:
            notes.append(f"{len(shapes):,} of {codebook.n_outputs:,} outputs drawn")
        legend = _grid.add_legend(panels, _grid.labelled_artists(panels), notes)
        for handle in legend.legend_handles:
            handle.set_alpha(1.0)
    return panels


def _shapes(fitted: Fitted, outputs: Array, grid: Grid) -> Array:
    """(outputs, grid) trends with mean 0 and deviation 1, or all 0 where they are flat."""
    trends = average_trends(fitted, outputs, grid)
    trends /= np.abs(trends).max(axis=1, keepdims=True).clip(1e-300)
    spread = trends.std(axis=1, keepdims=True)
    return (trends - trends.mean(axis=1, keepdims=True)) / np.where(spread > 1e-12, spread, np.inf)


def _title(cluster: int, labels: Array) -> str:
    """The cluster's size, and as many of its surest outputs as fit a line."""
    names = list(map(label_text, labels[:_MOST_NAMED]))
    while len(names) > 1 and len(", ".join(names)) > 26:
        names.pop()
    listed = ", ".join(names + ["…"] * (len(names) < len(labels)))
    return f"cluster {cluster}: {len(labels):,} output{'s' * (len(labels) != 1)}\n{listed}"
