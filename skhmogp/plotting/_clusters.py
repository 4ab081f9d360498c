"""Families of outputs whose trends have one shape."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._numerics.types import Array
from .._prediction.fitted import Fitted
from ..analysis import cluster_outputs
from ..analysis._inputs import Grid
from ..analysis._model import regressor_in
from ..analysis._questions.clusters import cluster_grid, measured_cells
from ..analysis._trends import cell_trends
from ..analysis.inside._labels import chosen_outputs
from . import _grid, _panels
from ._canvas import LITERAL, import_pyplot, label_text, name_ticks
from ._groups import group_name, group_styles

_MOST_DRAWN, _MOST_NAMED, _MOST_ROWS_NAMED = 60, 3, 50


def plot_clusters(
    model: Any,
    n_clusters: int | str = "auto",
    random_state: int | np.random.RandomState | None = 0,
    *,
    outputs: Any = None,
    by_group: bool = False,
    along: int | str | None = None,
    axes: Any = None,
) -> Array:
    """Draw each cluster's shape over the trends of its outputs, in a panel for each cluster.

    Trends are on the link's scale, each with mean 0 and deviation 1. An output is the fainter,
    the less surely it belongs. Of a large cluster 60 are drawn, from the surest to the least sure.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    n_clusters, random_state, outputs, by_group
        As in :func:`skhmogp.analysis.cluster_outputs`, which numbers the clusters alike. With
        `by_group`, each group has its colour.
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
    index, grid = _grid_along(fitted, along)
    clusters = cluster_outputs(regressor, n_clusters, random_state, by_group, outputs=outputs)
    _grid.check_panels(axes, len(clusters.centres), "clusters")
    chosen, x = chosen_outputs(codebook, outputs), grid.points
    cells, names = _cells(fitted, by_group)
    sureness = clusters.probabilities.max(axis=1)
    by_sureness = np.argsort(-sureness, kind="stable")
    members = [by_sureness[clusters.labels[by_sureness] == k] for k in range(len(clusters.centres))]
    drawn = [each[:: -(-len(each) // _MOST_DRAWN) or 1] for each in members]
    shapes = _shapes(fitted, chosen[np.concatenate(drawn)], grid, cells)
    shapes_by_cluster = np.split(shapes, np.cumsum(list(map(len, drawn)))[:-1])

    panels = _grid.panels_or_new(axes, len(members), sharey=True)
    coding = codebook.inputs[index]
    to_axis, x_title = _grid.horizontal_axis(coding, np.ptp(x[:, index]))
    positions = to_axis(x[:, index])
    for k, (ax, trends) in enumerate(zip(panels, shapes_by_cluster, strict=True)):
        opacities = sureness[drawn[k]] ** 2 * min(0.7, 2 / np.sqrt(len(trends) + 1))
        for cell, (name, style) in enumerate(zip(names, group_styles(len(cells)), strict=True)):
            for trend, opacity in zip(trends[:, cell], opacities, strict=True):
                thin = {"linewidth": 0.8, "alpha": opacity / len(cells) ** 0.5}
                ax.plot(positions, trend, **style, **thin, label=None if by_group else "trend")
            if by_group and len(trends):
                ax.plot(
                    positions, trends[:, cell].mean(axis=0), **style, lw=2.2, zorder=3, label=name
                )
        if not by_group and (x.shape[1] == 1 or len(trends)):
            centre = clusters.centres[k] if x.shape[1] == 1 else trends[:, 0].mean(axis=0)
            ax.plot(positions, centre, color="black", linewidth=1.8, label="cluster's shape")
        ax.set_title(_title(k, codebook.output_labels[chosen[members[k]]]), size="small", **LITERAL)
        _grid.shorten_dates(ax, coding)
    titles = ["standardised trend"] * len(panels)
    _grid.title_axes(panels, x_title, titles, all_of_them=axes is not None)
    if axes is None:
        notes = _grid.held_note(codebook)
        if len(shapes) < len(chosen):
            notes.append(f"{len(shapes):,} of {len(chosen):,} outputs drawn")
        legend = _grid.add_legend(panels, _grid.labelled_artists(panels), notes)
        for handle in legend.legend_handles:
            handle.set_alpha(1.0)
    return panels


def plot_heatmap(
    model: Any,
    outputs: Any = None,
    *,
    n_clusters: int | str = "auto",
    random_state: int | np.random.RandomState | None = 0,
    along: int | str | None = None,
    axes: Any = None,
) -> Array:
    """Draw standardised trends as a heat map: a row for each output, a panel for each group.

    A row has mean 0 and deviation 1 over all panels together, on the link's scale. Rows are
    ordered by their cluster, and within it by the time of their peak.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    outputs : list of labels, optional
        Such as a test's hits. By default all. Up to 50 are named.
    n_clusters, random_state : default="auto", 0
        As in :func:`skhmogp.analysis.cluster_outputs`, with ``by_group=True`` if there are groups.
    along : str or int, optional
        The input on the horizontal axis, as in :func:`plot_curves`. Others are at their median.
    axes : matplotlib Axes or array of them, optional
        Where to draw, one for each group. By default in a new figure.

    Returns
    -------
    ndarray of matplotlib Axes, of shape (groups,)

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.plotting import plot_heatmap
    >>> model = HMOGPLVRegressor().fit(*make_hierarchical(n_outputs=8, random_state=0))
    >>> plot_heatmap(model, outputs=[0, 2, 5]).shape
    (1,)
    """
    pyplot, regressor = import_pyplot(), regressor_in(model)[0]
    fitted, codebook = regressor._fitted, regressor._fitted.codebook
    (index, grid), by_group = _grid_along(fitted, along), bool(codebook.groups)
    chosen, (cells, names) = chosen_outputs(codebook, outputs), _cells(fitted, by_group)
    _grid.check_panels(axes, len(cells), "groups")
    labels = cluster_outputs(regressor, n_clusters, random_state, by_group, outputs=outputs).labels
    shapes = _shapes(fitted, chosen, grid, cells)
    average = shapes.mean(axis=1)
    usual = (labels == np.arange(labels.max() + 1)[:, None]) @ average
    order = np.lexsort((average.argmax(axis=1), labels, usual.argmax(axis=1)[labels]))
    labels, is_named = labels[order], len(order) <= _MOST_ROWS_NAMED
    if axes is None:
        size = 2.6 + min(2.6 * len(cells), 10), 1.4 + 0.15 * len(order) if is_named else 6.5
        axes = pyplot.subplots(1, len(cells), figsize=size, sharey=True, layout="constrained")[1]
    panels, coding = _grid.as_axes(axes).ravel(), codebook.inputs[index]
    to_axis, x_title = _grid.horizontal_axis(coding, np.ptp(grid.points[:, index]))
    x, (breaks,) = grid.points[:, index], np.nonzero(np.diff(labels))
    edges = to_axis(np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]]), np.arange(len(order) + 1) - 0.5
    for ax, name, values in zip(panels, names, shapes[order].swapaxes(0, 1), strict=True):
        mesh = ax.pcolormesh(*edges, values, cmap="RdBu_r", vmin=-2.5, vmax=2.5, rasterized=True)
        ax.hlines(breaks + 0.5, 0, 1, "black", linewidth=0.6, transform=ax.get_yaxis_transform())
        ax.set_ylim(len(order) - 0.5, -0.5)
        ax.set_title(name, size="medium", **LITERAL)
        ax.set_xlabel(x_title, **LITERAL)
        ax.tick_params(labelsize="small", left=False, labelleft=ax is panels[0])
        _grid.shorten_dates(ax, coding)
    if is_named:
        name_ticks(panels[0].yaxis, codebook.output_labels[chosen[order]], _MOST_ROWS_NAMED)
    else:
        starts, ends = np.r_[0, breaks + 1], np.r_[breaks, len(order) - 1]
        sizes = np.bincount(labels)
        ticks = [f"cluster {each} ({sizes[each]:,})" for each in labels[starts]]
        panels[0].set_yticks((starts + ends) / 2, ticks)
    panels[0].set_ylabel(f"{label_text(codebook.output_name)} ({len(order):,} shown)", **LITERAL)
    panels[0].figure.colorbar(
        mesh, ax=panels, label="standardised trend", shrink=0.7, extend="both"
    )
    return panels


def _grid_along(fitted: Fitted, along: int | str | None) -> tuple[int, Grid]:
    index, x = _panels.input_grid(fitted, along)
    return index, cluster_grid(fitted) if x.shape[1] == 1 else Grid(x, x[:, None])


def _cells(fitted: Fitted, by_group: bool) -> tuple[list[dict[int, Array]], list[str]]:
    cells = measured_cells(fitted) if by_group else [{}]
    return cells, [
        group_name(fitted.codebook, np.concatenate(list(cell.values()))) if cell else ""
        for cell in cells
    ]


def _shapes(fitted: Fitted, outputs: Array, grid: Grid, cells: list[dict[int, Array]]) -> Array:
    """(outputs, cells, grid) trends with mean 0 and deviation 1, or all 0 where they are flat."""
    trends, axes = cell_trends(fitted, outputs, grid, cells), (1, 2)
    trends /= np.abs(trends).max(axis=axes, keepdims=True).clip(1e-300)
    trends -= trends.mean(axis=axes, keepdims=True)
    spread = trends.std(axis=axes, keepdims=True)
    return trends / np.where(spread > 1e-12, spread, np.inf)


def _title(cluster: int, labels: Array) -> str:
    """The cluster's size, and as many of its surest outputs as fit a line."""
    names = list(map(label_text, labels[:_MOST_NAMED]))
    while len(names) > 1 and len(", ".join(names)) > 26:
        names.pop()
    listed = ", ".join(names + ["…"] * (len(names) < len(labels)))
    return f"cluster {cluster}: {len(labels):,} output{'s' * (len(labels) != 1)}\n{listed}"
