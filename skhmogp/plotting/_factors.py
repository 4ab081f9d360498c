"""The factors that the outputs share: each one's course, and the outputs that it moves."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics.types import Array
from .._parameters import check_integer
from .._prediction.fitted import Fitted
from ..analysis._inputs import Cycle, cycle_of
from ..analysis._model import regressor_in
from ..analysis.inside._axis import choose_input, cycle_grid, cycle_runs
from ..analysis.inside._factors import Factors, find_factors
from . import _dots, _grid, _panels
from ._canvas import GREY, LITERAL, import_pyplot, label_text
from ._groups import combine_groups, group_name, group_styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_FACTORS = 6


def plot_factors(
    model: Any,
    n_factors: int | str = "auto",
    *,
    n_outputs: int = 8,
    along: int | str | None = None,
    fold: bool = False,
    axes: Any = None,
) -> Array:
    """Draw a row for each factor: its scores under its trend, and its leading outputs' loadings.

    Each dot is a sample, and each group has a trend of its own. So a factor is seen to follow the
    input, the groups, or neither, as a batch or a poor extraction does.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    n_factors : int or "auto", default="auto"
        As in :func:`skhmogp.analysis.factors`, which numbers them alike. Of those that "auto"
        finds, the largest 6 are drawn.
    n_outputs : int, default=8
        How many outputs to name for each factor.
    along : str or int, optional
        The input on the horizontal axis, as in :func:`plot_curves`. Others are at their median.
    fold : bool, default=False
        Whether to fold the samples onto one cycle of the model's `period`.
    axes : array of matplotlib Axes, optional
        Where to draw, two for each factor. By default in a new figure, which also gets a legend.

    Returns
    -------
    ndarray of matplotlib Axes, of shape (factors, 2)

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.plotting import plot_factors
    >>> model = HMOGPLVRegressor().fit(*make_hierarchical(n_outputs=12, random_state=0))
    >>> plot_factors(model, n_factors=2).shape
    (2, 2)
    """
    pyplot = import_pyplot()
    fitted = regressor_in(model)[0]._fitted
    codebook = fitted.codebook
    check_integer("n_outputs", n_outputs, 1)
    index = choose_input(codebook, fitted.posterior.data.rows, along)
    cycle, found = _grid.folding(fitted, index, fold), find_factors(fitted, n_factors)
    total = len(found.share)
    count = min(total, _DEFAULT_FACTORS) if isinstance(n_factors, str) else total
    _grid.check_panels(axes, 2 * count, "panels, two for each factor,")
    x, codes, trends = _trends(fitted, found, index, cycle)

    if axes is None:
        height = max(1.7, 0.4 + 0.16 * min(n_outputs, codebook.n_outputs))
        _, grid = pyplot.subplots(
            count,
            2,
            figsize=(7.5, 0.9 + height * count),
            width_ratios=(2.4, 1),
            sharex="col",
            squeeze=False,
            layout="constrained",
        )
    else:
        grid = _grid.as_axes(axes).reshape(count, 2)
    coding, styles = codebook.inputs[index], group_styles(len(codes))
    to_axis, x_title = _grid.horizontal_axis(coding, np.ptp(x), cycle)
    samples = replace(found.samples, censored=0 * found.samples.censored)
    colours = np.array([style["color"] for style in styles])[
        combine_groups(codebook, samples.group)
    ]
    for factor, (left, right) in enumerate(grid):
        _dots.draw_rows(left, samples, found.scores[:, factor], colours, index, to_axis, cycle)
        for place, style in zip(np.argsort(combine_groups(codebook, codes)), styles, strict=True):
            name = group_name(codebook, codes[place]) or "trend"
            left.plot(to_axis(x), trends[place, factor], lw=1.8, label=name, zorder=4, **style)
        left.set_ylabel(f"factor {factor}\n{found.share[factor]:.0%} of the variance")
        _grid.mark_input(left, coding, cycle)
        _draw_loadings(right, found.loadings[:, factor], codebook.output_labels, n_outputs)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
    grid[-1, 0].set_xlabel(x_title, **LITERAL)
    grid[-1, 1].set_xlabel("loading")
    if axes is None:
        artists = {line.get_label(): line for line in grid[0, 0].lines}
        artists |= _dots.legend_entries(grid, codebook)
        notes = [f"the largest {count} of {total} factors"] * (count < total)
        _grid.add_legend(grid, artists, notes + _grid.held_note(codebook))
    return grid


def _trends(
    fitted: Fitted, found: Factors, along: int, cycle: Cycle | None
) -> tuple[Array, Array, Array]:
    """A grid, the groups' codes, and the (groups, factors, points) trends."""
    x = found.samples.x[:, along]
    if cycle is None:
        count = _panels.points_over(np.ptp(x), cycle_of(fitted, along))
        grid = np.linspace(x.min(), x.max(), count // 2)
        return grid, *found.trends(fitted, along, grid)
    grid = cycle_grid(cycle, _panels.points_over(cycle.period, cycle) // 2)
    runs = cycle_runs(cycle, grid, x.min(), np.ptp(x))
    codes, trends = found.trends(fitted, along, runs.ravel())
    return grid, codes, trends.reshape(*trends.shape[:2], *runs.shape).mean(axis=2)


def _draw_loadings(ax: Axes, loadings: Array, labels: Array, count: int) -> None:
    leading = np.argsort(-np.abs(loadings), kind="stable")[:count]
    places = np.arange(len(leading))
    ax.barh(places, loadings[leading], color=GREY, height=0.7)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(places, list(map(label_text, labels[leading])), **LITERAL)
    ax.set_ylim(len(leading) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
