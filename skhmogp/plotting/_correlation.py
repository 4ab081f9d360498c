"""The outputs' correlation as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from .._numerics.types import Array
from ..analysis._model import regressor_in
from ..analysis.inside._labels import positions_of
from ._canvas import LITERAL, axes_or_new, check_ax, name_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WITH_NUMBERS = 10
# The best order of a tree's leaves takes cubic time.
_MOST_IN_BEST_ORDER = 300


def plot_output_correlation(model: Any, *, outputs: Any = None, ax: Axes | None = None) -> Axes:
    """Draw ``output_correlation()`` as a heat map.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    outputs : label or list of labels, optional
        The outputs to show, in this order. By default all, with correlated ones side by side.
        Of more than 30, evenly spaced ones are named.
    ax : matplotlib Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.plotting import plot_output_correlation
    >>> model = HMOGPLVRegressor().fit(*make_hierarchical(n_outputs=3, random_state=0))
    >>> plot_output_correlation(model, outputs=[2, 0]).images[0].get_array().shape
    (2, 2)
    """
    check_ax(ax)
    regressor, _ = regressor_in(model)
    chosen = None if outputs is None else positions_of("outputs", outputs, regressor.outputs_)
    correlation = regressor.output_correlation().astype(np.float32)
    order = _clustered_order(correlation) if chosen is None else chosen
    correlation = correlation[np.ix_(order, order)]

    ax = axes_or_new(ax, (7.0, 6.0))
    # Shrinking the numbers, not their colours, takes a quarter of the memory.
    image = ax.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1, interpolation_stage="data")
    ax.figure.colorbar(image, ax=ax, label="correlation", shrink=0.8)
    name_ticks(ax.xaxis, regressor.outputs_[order], rotation=90)
    name_ticks(ax.yaxis, regressor.outputs_[order])
    name = f"{regressor._fitted.codebook.output_name} ({len(order):,} shown)"
    ax.set_xlabel(name, **LITERAL)
    if len(order) <= _MOST_WITH_NUMBERS:
        for (row, column), value in np.ndenumerate(correlation):
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:z.2f}", ha="center", va="center", c=colour, size="small")
    return ax


def _clustered_order(correlation: Array) -> Array:
    if len(correlation) < 3:
        return np.arange(len(correlation))
    distances = 1 - squareform(correlation, checks=False)
    best_order = len(correlation) <= _MOST_IN_BEST_ORDER
    return leaves_list(linkage(distances, "average", optimal_ordering=best_order))
