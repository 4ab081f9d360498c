"""The outputs' latent positions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics.types import Array
from ..analysis._model import regressor_in
from ..analysis.inside._labels import positions_of
from ._canvas import BLUE, LITERAL, RED, axes_or_new, check_ax, label_text, name_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

_MOST_ALL_NAMED = 30
_NAMED_OF_MANY = 12
_MOST_WITH_BARS = 100
# Where a name may stand, in points from its marker, the nearest first.
_OFFSETS = [(side * 5, up * rise) for rise in (7, 18, 29, 40) for up in (1, -1) for side in (1, -1)]


def plot_latent(model: Any, *, outputs: Any = None, ax: Axes | None = None) -> Axes:
    """Draw each output at its latent position. Outputs that lie close have similar curves.

    Of more than two dimensions, the two that best tell the outputs apart are shown. With one,
    the outputs are ranked along it. Bars span one standard deviation each way; among more than
    100 outputs, only the named ones have them.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    outputs : label or list of labels, optional
        The outputs to name and highlight; the others are still drawn. By default all are named
        up to 30, and otherwise 12 that lie far apart.
    ax : matplotlib Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.plotting import plot_latent
    >>> model = HMOGPLVRegressor().fit(*make_hierarchical(n_outputs=3, random_state=0))
    >>> [text.get_text() for text in plot_latent(model, outputs=[0, 2]).texts]
    ['0', '2']
    """
    check_ax(ax)
    regressor, _ = regressor_in(model)
    labels, mean, variance = regressor.outputs_, regressor.latent_mean_, regressor.latent_variance_
    chosen = None if outputs is None else positions_of("outputs", outputs, labels)
    n_outputs, n_dimensions = mean.shape
    # The prior gives every dimension the same spread; what differs is how sharply it is known.
    dimensions = np.argsort(-mean.var(axis=0) / variance.mean(axis=0), kind="stable")[:2]
    points, spread = mean[:, dimensions], np.sqrt(variance[:, dimensions])
    if n_dimensions == 1:
        order = np.argsort(points[:, 0], kind="stable")
        points = np.column_stack([points, np.argsort(order)])
        spread = np.column_stack([spread, np.zeros(n_outputs)])
    named = _far_apart(points) if chosen is None else chosen

    ax = axes_or_new(ax, (6.4, 5.4))
    size = np.clip(6000 / n_outputs, 4, 24)
    ax.scatter(points[:, 0], points[:, 1], s=size, color=BLUE, alpha=0.7, linewidths=0)
    barred = np.arange(n_outputs) if n_outputs <= _MOST_WITH_BARS else named
    (x, y), (x_spread, y_spread) = points[barred].T, spread[barred].T
    ax.errorbar(x, y, y_spread, x_spread, fmt="none", color=BLUE, alpha=0.35, linewidth=1)
    if len(named) < n_outputs:
        ax.scatter(points[named, 0], points[named, 1], s=24, color=RED, linewidths=0, zorder=3)
    ax.margins(0.08)
    titles = [f"latent dimension {dimension + 1} of {n_dimensions}" for dimension in dimensions]
    ax.set_xlabel(titles[0])
    name = regressor._fitted.codebook.output_name
    ax.set_ylabel(titles[1] if n_dimensions > 1 else f"{name}, by rank", **LITERAL)
    if n_dimensions == 1 and chosen is None:
        name_ticks(ax.yaxis, labels[order])
    if n_dimensions > 1 or chosen is not None:
        _write_names(ax, points[named], [label_text(label) for label in labels[named]])
    return ax


def _far_apart(points: Array) -> Array:
    """All of a few points; of many, those that each lie farthest from the ones before."""
    if len(points) <= _MOST_ALL_NAMED:
        return np.arange(len(points))
    scaled = (points - points.mean(axis=0)) / np.ptp(points, axis=0).clip(1e-12)
    distance, taken = np.linalg.norm(scaled, axis=1), []
    for _ in range(_NAMED_OF_MANY):
        taken.append(np.argmax(distance))
        distance = np.minimum(distance, np.linalg.norm(scaled - scaled[taken[-1]], axis=1))
    return np.unique(taken)


def _write_names(ax: Axes, points: Array, names: list[str]) -> None:
    """Put each name at the nearest place inside the axes where it covers no other."""
    ax.autoscale_view()
    frame = ax.get_window_extent()
    taken: list[Bbox] = []
    for point, name in zip(points, names, strict=True):
        text = ax.annotate(
            name,
            tuple(point),
            _OFFSETS[0],
            textcoords="offset points",
            size="small",
            va="center",
            in_layout=False,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            **LITERAL,
        )
        for offset in (*_OFFSETS, _OFFSETS[0]):
            text.set(position=offset, horizontalalignment="left" if offset[0] > 0 else "right")
            box = text.get_window_extent()
            if frame.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                break
        taken.append(box)
        if abs(offset[1]) > _OFFSETS[0][1]:
            leader = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0}
            ax.annotate("", tuple(point), offset, textcoords="offset points", arrowprops=leader)
