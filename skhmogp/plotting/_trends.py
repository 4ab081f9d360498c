"""Each group's trend and band over the rows: the main figure of an analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics.types import Array
from .._prediction.fitted import Fitted
from .._table import Codebook
from ..analysis._inputs import Cycle, cycle_of
from ..analysis._model import group_column, regressor_in
from ..analysis.inside._axis import choose_input, cycle_grid
from ..analysis.inside._curves import Curves
from ..analysis.inside._labels import positions_of
from . import _dots, _grid, _panels
from ._canvas import GREY, LITERAL, import_pyplot, label_text
from ._groups import combine_groups, group_name, group_styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_OUTPUTS, _RANKING_POINTS = 6, 9
_BAND = 0.025, 0.975


def plot_groups(
    model: Any,
    outputs: Any = None,
    *,
    column: int | str | None = None,
    along: int | str | None = None,
    fold: bool = False,
    log: bool | None = None,
    axes: Any = None,
) -> Array:
    """Draw every row under each group's trend and its 95% band, in a panel for each output.

    The trends are those of ``predict_trend``, at the mean covariates. A band shows how well its
    trend is known at each x, and is not meant to hold the rows. Thin lines join the rows of each
    replica, and censored rows are triangles. Counts are divided by their exposure.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
        Without a `group_col`, all rows are one group.
    outputs : label or list of labels, optional
        By default the 6 whose groups lie farthest apart for the scatter of their rows; without
        groups, those whose trend changes most.
    column : int or str, optional
        The group column to tell apart, by its name or position in X. The others are averaged
        over. By default each combination of them is a group.
    along : str or int, optional
        The input on the horizontal axis, as in :func:`plot_curves`. Others are averaged over.
    fold : bool, default=False
        Whether to fold the rows onto one cycle of the model's `period`, under the average cycle.
    log : bool, optional
        Whether the vertical axis is logarithmic. By default it is for counts and lognormal
        values. Where there are zeros, it turns linear just above them.
    axes : matplotlib Axes or array of them, optional
        Where to draw, one for each output. By default in a new figure, which also gets a legend.

    Returns
    -------
    ndarray of matplotlib Axes, of shape (outputs,)

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.plotting import plot_groups
    >>> X, y = make_hierarchical(n_outputs=3, n_replicas=4, as_frame=True, random_state=0)
    >>> X["diet"] = ["fat" if replica < 2 else "lean" for replica in X["replica"]]
    >>> plot_groups(HMOGPLVRegressor(group_col="diet").fit(X, y), outputs=[0, 2]).shape
    (2,)
    """
    import_pyplot()
    fitted = regressor_in(model)[0]._fitted
    codebook, (rows, y) = fitted.codebook, fitted.training_rows()
    place = None if column is None else group_column(codebook, column)
    index = choose_input(codebook, rows, along)
    cycle, chosen = (
        _grid.folding(fitted, index, fold),
        _choose_outputs(fitted, outputs, index, place),
    )
    _grid.check_panels(axes, len(chosen), "outputs")
    # A panel keeps to the range of its own output's rows.
    grids = [
        _curves(fitted, rows.x[rows.output == at, index], index, place, cycle) for at in chosen
    ]
    trends = [own[0].trends(fitted, output) for own, output in zip(grids, chosen, strict=True)]
    curves, width = grids[0][0], max(np.ptp(own[1]) for own in grids)

    panels = _grid.panels_or_new(axes, len(chosen), sharey=False)
    coding, styles = codebook.inputs[index], group_styles(len(curves))
    to_axis, x_title = _grid.horizontal_axis(coding, width, cycle)
    group = combine_groups(codebook, rows.group)
    if place is not None:
        group = codebook.groups[place].label_ranks()[rows.group[:, place]]
    colours = np.array([style["color"] for style in styles])[group]
    names = [group_name(codebook, codes, place) or "trend" for codes in curves.leaders.group]
    y = np.where(fitted.likelihoods.have("takes_exposure", rows.output), y / rows.exposure, y)
    for ax, output, trend, (_, positions, order) in zip(panels, chosen, trends, grids, strict=True):
        spans = [_span(positions, rows.x[group == at, index], cycle) for at in range(len(curves))]
        mine = np.flatnonzero(rows.output == output)
        _dots.draw_rows(ax, rows.take(mine), y[mine], colours[mine], index, to_axis, cycle)
        lines = np.array([trend.mean(), *(trend.quantile(edge, False) for edge in _BAND)])
        lines = lines.reshape(3, len(curves), -1).swapaxes(0, 1)[..., order]
        for line, span, name, style in zip(lines, spans, names, styles, strict=True):
            _draw_trend(ax, to_axis(positions[span]), line[:, span], name, style)
        if _grid.is_logarithmic(fitted, output, log):
            _grid.log_axis(ax, y[mine])
        if codebook.roles.output is not None:
            label = codebook.output_labels[output]
            ax.set_title(_title(codebook, label), size="medium", **LITERAL)
        ax.spines[["top", "right"]].set_visible(False)
        _grid.mark_input(ax, coding, cycle)
    titles = [_vertical_title(fitted, output) for output in chosen]
    _grid.title_axes(panels, x_title, titles, all_of_them=axes is not None)
    if axes is None:
        _add_legend(panels, codebook, dict(zip(names, styles, strict=True)), outputs, place)
    return panels


def _choose_outputs(fitted: Fitted, outputs: Any, along: int, column: int | None) -> Array:
    codebook = fitted.codebook
    if outputs is not None:
        return positions_of("outputs", outputs, codebook.output_labels)
    order = codebook.output_order
    if len(order) <= _DEFAULT_OUTPUTS:
        return order
    x, parts = fitted.posterior.data.rows.x[:, along], fitted.posterior.variance_components()
    grid = np.quantile(x, np.linspace(0, 1, _RANKING_POINTS))
    scatter = parts["noise"] + parts["own_replica"] + parts["shared_replica"]
    clarity = Curves.of(fitted, along, grid, column=column).contrasts(fitted) / scatter
    return order[np.argsort(-clarity[order], kind="stable")[:_DEFAULT_OUTPUTS]]


def _curves(
    fitted: Fitted, x: Array, along: int, column: int | None, cycle: Cycle | None
) -> tuple[Curves, Array, Array]:
    """The groups' trends, the inputs at which they are drawn, and the grid's point for each."""
    low, high = (x.min(), x.max()) if np.ptp(x) else (x[0] - 0.5, x[0] + 0.5)
    if cycle is None:
        grid = np.linspace(low, high, _panels.points_over(high - low, cycle_of(fitted, along)))
        return Curves.of(fitted, along, grid, column=column), grid, np.arange(len(grid))
    # The curves start where the rows do, and the axis where the cycle does.
    positions = cycle_grid(cycle, _panels.points_over(cycle.period, cycle))
    steps = len(positions) - 1
    skipped = round((low - cycle.start) / cycle.period * steps)
    grid = positions + skipped * cycle.period / steps
    order = np.arange(steps + 1)
    order = (order - skipped) % steps if skipped % steps else order
    return Curves.of(fitted, along, grid, column=column, until=high), positions, order


def _span(grid: Array, x: Array, cycle: Cycle | None) -> slice:
    """A group's trend is drawn as far as its rows reach."""
    if cycle:
        return slice(None)
    first, last = np.abs(grid - [[x.min()], [x.max()]]).argmin(axis=1)
    return slice(first, last + 1)


def _draw_trend(ax: Axes, x: Array, lines: Array, name: str, style: dict[str, Any]) -> None:
    mean, low, high = lines
    if len(x) == 1:
        ax.plot(x, mean, marker="_", markersize=12, label=name, zorder=4, **style)
        ax.vlines(x, low, high, color=style["color"], alpha=0.25, linewidth=8, label="95% band")
        return
    ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0, label="95% band")
    ax.plot(x, mean, linewidth=1.8, label=name, zorder=4, **style)


def _title(codebook: Codebook, label: Any) -> str:
    """A name speaks for itself, and a number needs its column's."""
    return (
        label_text(label) if isinstance(label, str) else _grid.caption(codebook.output_name, label)
    )


def _vertical_title(fitted: Fitted, output: Array) -> str:
    def has(attribute: str) -> bool:
        return bool(fitted.likelihoods.have(attribute, output))

    if has("is_count"):
        return "count" if fitted.codebook.roles.exposure is None else "count / exposure"
    if has("is_binary") or has("takes_exposure"):
        return "share"
    return "grade" if has("takes_categories") else "value"


def _add_legend(
    panels: Array, codebook: Codebook, styles: dict[str, Any], outputs: Any, column: int | None
) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    artists: dict[str, Any] = {
        name: Line2D([], [], linewidth=1.8, **style) for name, style in styles.items()
    }
    artists["95% band"] = Patch(color=GREY, alpha=0.2, linewidth=0)
    artists |= _dots.legend_entries(panels, codebook)
    notes = []
    if outputs is None and len(panels) < codebook.n_outputs:
        notes.append(f"the {len(panels)} clearest of {codebook.n_outputs:,} outputs")
    if len(codebook.inputs) > 1 or (column is not None and len(codebook.groups) > 1):
        notes.append("trends averaged over the other columns")
    _grid.add_legend(panels, artists, notes)
