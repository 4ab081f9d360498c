"""The grid of curves: a row for each output, a column for each replica."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.types import Array
from .._regressor import HMOGPLVRegressor
from .._table import Codebook, read_more
from .._table.rows import stack_rows
from ..analysis._inputs import cycle_of
from ..analysis._model import regressor_in
from ..analysis.inside._axis import choose_input
from . import _grid, _panels
from ._canvas import CENSORED, GREY, LITERAL, RED, import_pyplot, label_text
from ._groups import group_colours, group_name
from ._panels import Curve, Layout, Panel, Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_curves(
    model: Any,
    *,
    outputs: Any = None,
    replicas: Any = None,
    along: int | str | None = None,
    X_test: Any = None,
    y_test: ArrayLike | None = None,
    axes: Any = None,
    fold: bool = False,
    log: bool | None = None,
) -> Array:
    """Draw a grid of curves, with a row for each output and a column for each replica.

    A panel shows the predicted mean, the band that should hold 95% of new measurements, the
    output's trend, and the training and test points. Groups have their own colours, and
    censored points are triangles. For a yes/no output the band is that of the probability.

    Where each replica was measured once, as with one animal for each sample, the columns are the
    groups. A panel then holds all their points, with the mean and the band of a new replica.

    Covariates are held at each curve's median, and points with other values are faint. Counts
    are drawn at each output's median exposure, and the points are scaled to it.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
        With a pipeline, labels and units are those that reach its last step.
    outputs : label or list of labels, optional
        The rows. By default the first 6, preferring those with test points.
    replicas : label or list of labels, optional
        The columns; tuples where levels are nested. By default the 8 with the most points,
        preferring those with test points, and shared among the groups.
    along : str or int, optional
        The input on the horizontal axis, by name or position in X. By default the first that
        varies within a curve. Other inputs are held at each curve's median, and points with
        other values of them are faint.
    X_test : data frame or array of shape (n_rows, n_columns), optional
    y_test : array of shape (n_rows,), optional
        Further measurements to show. Their outputs and replicas may be new to the model.
    axes : matplotlib Axes or array of them, optional
        Where to draw, one for each panel. By default in a new figure, which also gets a legend.
    fold : bool, default=False
        Whether to fold the points onto one cycle of the model's `period`. The curves are then
        the mean of up to 8 cycles, and the band covers all of theirs.
    log : bool, optional
        Whether the vertical axis is logarithmic. By default it is for counts and lognormal values.

    Returns
    -------
    ndarray of matplotlib Axes, of shape (rows, columns)

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.plotting import plot_curves
    >>> X, y = make_hierarchical(n_outputs=3, random_state=0)
    >>> model = HMOGPLVRegressor().fit(X[::2], y[::2])
    >>> plot_curves(model, outputs=[0, 2], X_test=X[1::2], y_test=y[1::2]).shape
    (2, 3)
    """
    import_pyplot()
    if (X_test is None) != (y_test is None):
        given, missing = ("y_test", "X_test") if X_test is None else ("X_test", "y_test")
        raise ValueError(f"{given} was given, but {missing} is None. Pass both, or neither.")
    regressor, X_test = regressor_in(model, X_test)
    points = _read_points(regressor, X_test, y_test)
    fitted, codebook = regressor._fitted, points.codebook
    input_index = choose_input(codebook, points.rows, along)
    folding = _grid.folding(fitted, input_index, fold)
    rows = _panels.choose_outputs(points, outputs)
    columns = _panels.choose_replicas(points, replicas, rows)
    # Whoever brings an Axes for each replica gets the replicas.
    pooled = replicas is None and _panels.are_single_samples(points, input_index)
    if pooled := pooled and (axes is None or np.size(axes) != len(rows) * len(columns)):
        columns = _panels.choose_groups(points)
    shape = len(rows), len(columns)
    _check_size(shape)
    grid = None if axes is None else _as_grid(axes, shape)
    x, owner = points.rows.x[:, input_index], points.group if pooled else points.replica
    members = [np.flatnonzero(owner == column) for column in columns]
    ranges = _panels.input_ranges(x, members)
    layout = Layout(members, ranges, input_index, pooled, cycle_of(fitted, input_index), fold)
    panels = _panels.predict_panels(fitted, points, rows, layout)

    grid = _new_grid(shape) if grid is None else grid
    coding = codebook.inputs[input_index]
    to_axis, x_title = _grid.horizontal_axis(coding, np.ptp(panels[0].curves[0].x), folding)
    drawn = np.array([curve.group for panel in panels for curve in panel.curves])
    colours = group_colours(drawn, points.group.max() + 1)
    for ax, panel in zip(grid.flat, panels, strict=True):
        band = "95% band of the probability" if panel.is_probability else "95% band"
        for curve in panel.curves:
            _draw_curve(ax, to_axis(curve.x), curve, colours[curve.group], band, codebook, pooled)
        _draw_points(ax, to_axis(_grid.folded(x[panel.points], folding)), panel, points, colours)
        _grid.mark_input(ax, coding, folding)
    for line, output, start in zip(grid, rows, range(0, len(panels), shape[1]), strict=True):
        mine = panels[start : start + shape[1]]
        if _grid.is_logarithmic(fitted, output, log):
            values = [each for panel in mine for each in (panel.y, *(c.low for c in panel.curves))]
            for ax in line:
                _grid.log_axis(ax, np.concatenate(values))
    for ax in grid[-1]:
        ax.set_xlabel(x_title, **LITERAL)
    _name_rows(grid, codebook, rows)
    if not pooled:
        _name_replicas(grid, codebook, columns)
    elif codebook.groups:
        for ax, member in zip(grid[0], members, strict=True):
            name = group_name(codebook, points.rows.group[member[0]]).replace(", ", "\n")
            ax.set_title(name, size="medium", **LITERAL)
    if axes is None:
        _add_legend(grid, points, colours, _what_is_left_out(points, shape, layout))
    return grid


def _read_points(regressor: HMOGPLVRegressor, X_test: Any, y_test: Any) -> Points:
    codebook = regressor._fitted.codebook
    rows, y = regressor._fitted.training_rows()
    n_training = len(y)
    if X_test is not None:
        test = read_more(regressor, codebook, X_test, y_test)
        codebook, rows, y = test.codebook, stack_rows([rows, test.rows]), np.r_[y, test.y]
    return Points(codebook, rows, y, np.arange(len(y)) >= n_training)


def _check_size(shape: tuple[int, int]) -> None:
    if shape[0] * shape[1] > _grid.MOST_PANELS:
        raise ValueError(
            f"outputs and replicas ask for {shape[0]:,} × {shape[1]:,} panels, but a figure holds "
            f"at most {_grid.MOST_PANELS}. Draw fewer at a time."
        )


def _as_grid(axes: Any, shape: tuple[int, int]) -> Array:
    grid = _grid.as_axes(axes)
    if grid.size != shape[0] * shape[1] or (
        min(shape) > 1 and grid.shape[1:] not in ((), shape[1:])
    ):
        raise ValueError(
            f"axes has the shape {grid.shape}, but {shape[0]} output(s) in {shape[1]} replica(s) "
            f"need {shape}. Pass that many, or choose outputs and replicas to match."
        )
    return grid.reshape(shape)


def _new_grid(shape: tuple[int, int]) -> Array:
    rows, columns = shape
    size = max(7.5, 0.8 + 1.8 * columns), max(3.2, 1.1 + 1.5 * rows)
    return import_pyplot().subplots(
        rows, columns, figsize=size, sharex="col", sharey="row", squeeze=False, layout="constrained"
    )[1]


def _draw_curve(
    ax: Axes, x: Array, curve: Curve, colour: str, band: str, codebook: Codebook, pooled: bool
) -> None:
    ax.plot(x, curve.mean, color=colour, linewidth=1.4, label="mean")
    ax.fill_between(x, curve.low, curve.high, color=colour, alpha=0.2, linewidth=0, label=band)
    if codebook.n_replicas and not pooled:
        colour = colour if codebook.groups else GREY
        ax.plot(x, curve.trend, color=colour, linewidth=1, linestyle="--", label="trend")
    ax.tick_params(labelsize="small")


def _draw_points(ax: Axes, x: Array, panel: Panel, points: Points, palette: dict[int, str]) -> None:
    from matplotlib.colors import to_rgba_array

    is_test, censored = points.is_test[panel.points], points.rows.censored[panel.points]
    grouped = bool(points.codebook.groups)
    if grouped:
        names = np.array([palette.get(group, GREY) for group in points.group[panel.points]])
    else:
        names = np.where(is_test, RED, "black")
    opacity = np.where(panel.on_slice, 1.0, 0.25)
    size = np.clip(300 / max(len(x), 1), 3, 16)
    for tested, exact in (False, ("training", "o")), (True, ("test", "D")):
        for code, (label, marker) in ({0: exact} | CENSORED).items():
            if (kept := (is_test == tested) & (censored == code)).any():
                colours = to_rgba_array(names[kept].tolist(), opacity[kept])
                # Where colour tells the groups apart, test points are hollow.
                hollow = grouped and tested
                ax.scatter(
                    x[kept],
                    panel.y[kept],
                    s=size * (1.5 if code else 1),
                    marker=marker,
                    facecolors="white" if hollow else colours,
                    edgecolors=colours.tolist(),
                    linewidths=0.9 if hollow else 0,
                    label=label,
                    zorder=3,
                )


def _name_rows(grid: Array, codebook: Codebook, rows: Array) -> None:
    if codebook.roles.output is not None:
        for ax, label in zip(grid[:, 0], codebook.output_labels[rows], strict=True):
            ax.set_ylabel(_grid.caption(codebook.output_name, label), **LITERAL)


def _name_replicas(grid: Array, codebook: Codebook, columns: Array) -> None:
    if names := codebook.replica_names:
        for ax, label in zip(grid[0], codebook.replica_labels[columns], strict=True):
            path = label if len(names) > 1 else (label,)
            ax.set_title("\n".join(map(_grid.caption, names, path)), size="medium", **LITERAL)


def _what_is_left_out(points: Points, shape: tuple[int, int], layout: Layout) -> list[str]:
    codebook, along = points.codebook, layout.along
    totals = {"outputs": codebook.n_outputs}
    if layout.pooled:
        totals["groups"] = points.group.max() + 1
    else:
        totals["replicas"] = (1, *codebook.n_replicas)[-1]
    notes = [
        f"{shown} of {total:,} {name}"
        for shown, (name, total) in zip(shape, totals.items(), strict=True)
        if shown < total
    ]
    held = [name for index, name in enumerate(codebook.input_names) if index != along]
    if held := held + [coding.name for coding in codebook.covariates]:
        names = ", ".join(map(label_text, held)) if len(held) <= 2 else f"{len(held)} other columns"
        notes.append(f"{names} held at each curve's median")
    if codebook.roles.exposure is not None:
        notes.append("counts scaled to each output's median exposure")
    return notes


def _add_legend(grid: Array, points: Points, colours: dict[int, str], notes: list[str]) -> None:
    from matplotlib.collections import PathCollection
    from matplotlib.patches import Patch

    codebook, artists = points.codebook, _grid.labelled_artists(grid)
    n_kinds = len(artists)
    for group, colour in colours.items() if codebook.groups else ():
        name = group_name(codebook, points.rows.group[np.argmax(points.group == group)])
        artists[name] = Patch(color=colour)
    legend = _grid.add_legend(grid, artists, notes)
    for label, handle in zip(list(artists)[:n_kinds], legend.legend_handles, strict=False):
        if isinstance(handle, PathCollection):
            handle.set(sizes=[24], alpha=1.0)
        if codebook.groups or label in dict(CENSORED.values()):
            handle.set_color(GREY if codebook.groups else "black")
        if label.startswith("95%"):
            handle.set(alpha=0.2)
        if codebook.groups and label == "test":
            handle.set_facecolor("white")
